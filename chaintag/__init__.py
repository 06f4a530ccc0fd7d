"""Sequence taggers: HMMs, CRFs and neural CRFs on one trellis.

    model = chaintag.train("train.conllu")
    model.tag([["The", "ferry", "left", "."]])

Only the names in `__all__` are public. Those that need torch are imported when they are first used.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from chaintag.errors import ChaintagError

if TYPE_CHECKING:
    from chaintag.api import Annotator, Tagger, evaluate, load, sample_path, train

__all__ = ["Annotator", "ChaintagError", "Tagger", "__version__", "evaluate", "load", "sample_path", "train"]
__version__ = "0.2.0"


def __getattr__(name: str) -> object:
    if name == "sklearn":
        return import_module("chaintag.sklearn")
    if name not in __all__:
        raise AttributeError(f"module 'chaintag' has no attribute {name!r}")
    import chaintag.api

    return getattr(chaintag.api, name)


def __dir__() -> list[str]:
    return sorted(__all__)
