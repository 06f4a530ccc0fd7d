"""Sequence taggers: HMMs, CRFs and neural CRFs on one trellis.

    model = chaintag.train("train.conllu")
    model.tag([["The", "ferry", "left", "."]])

Only the names in `__all__` are public. Each is imported when it is first used, so a frozen model never imports torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from chaintag import old_pickles as _old_pickles
from chaintag.errors import ChaintagError
from chaintag.errors import require_torch as _require_torch

if TYPE_CHECKING:
    from chaintag.api import evaluate, load, sample_path, score, suspects
    from chaintag.inference.frozen import FrozenTagger
    from chaintag.models.tagger import Annotator, Tagger
    from chaintag.training.train import train

__all__ = [
    "Annotator",
    "ChaintagError",
    "FrozenTagger",
    "Tagger",
    "__version__",
    "evaluate",
    "load",
    "sample_path",
    "score",
    "suspects",
    "train",
]
__version__ = "0.4.0"

_WITH_NUMPY = dict.fromkeys(["load", "evaluate", "sample_path", "score", "suspects"], "api")
_WITH_NUMPY["FrozenTagger"] = "inference.frozen"
_WITH_TORCH = {"train": "training.train", "Tagger": "models.tagger", "Annotator": "models.tagger"}

_old_pickles.install()


def __getattr__(name: str) -> object:
    if name in ("nn", "sklearn"):
        return import_module(f"chaintag.{name}")
    if name in _WITH_TORCH:
        _require_torch(f"chaintag.{name}")
    if module := _WITH_NUMPY.get(name) or _WITH_TORCH.get(name):
        return getattr(import_module(f"chaintag.{module}"), name)
    raise AttributeError(f"module 'chaintag' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)


def _unpickle(data: bytes, device: str | None = None, subclass: type | None = None) -> object:
    """The model whose file is `data`, which is frozen if it has no `device`. Pickles name this, so it never moves."""
    from chaintag.api import unpickled

    return unpickled(data, device, subclass)
