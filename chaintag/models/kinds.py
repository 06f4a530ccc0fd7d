"""Finding a model's class from the names that a model file has for it. No name in a file is ever imported."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from chaintag.errors import ChaintagError, MissingCode
from chaintag.models.induced_hmm import InducedHMM
from chaintag.models.tagger import Tagger
from chaintag.runtime import starter


def model_class(kind: str, states: int | None = None) -> Any:
    """The class of this kind. An HMM that has `states` induces its tags."""
    if kind == "hmm" and states:
        return InducedHMM
    if kind in starter.KINDS:
        return starter.get(*starter.KINDS[kind])
    if users := [cls for cls in _subclasses(Tagger) if vars(cls).get("kind") == kind]:
        return users[-1]
    kinds = ", ".join(starter.KINDS)
    raise ChaintagError(f"there is no kind of model {kind!r}; the kinds are {kinds}")


def users_class(full_name: str, preferred: type | None = None) -> Any:
    """The user's subclass that was saved as `module:Name`, among the classes imported and the top-level files.

    A script's classes are in `__main__` when it runs, and in another module when it is imported, so the name alone
    will do if only one module has it. Of several definitions in one module, as in a notebook, the last is used.
    """
    for module_and_class in starter.HANDOUT_KINDS.values():
        starter.get(*module_and_class)
    module, _, name = full_name.partition(":")
    namesakes = [cls for cls in _subclasses(Tagger) if cls.subclass_name and cls.__qualname__ == name]
    if preferred in namesakes:
        return preferred
    found = [cls for cls in namesakes if cls.subclass_name == full_name] or namesakes
    if len({cls.subclass_name for cls in found}) != 1:
        where = "the script that saved it" if module == "__main__" else f"the module {module}"
        trouble = "several modules have imported" if found else "has not been imported"
        raise MissingCode(
            f"the model is of the class {name} from {where}, which {trouble}; "
            f"import that class and call {name}.load, or move it into hmm.py, crf.py or crf_neural.py"
        )
    return found[-1]


def _subclasses(cls: type[Tagger]) -> Iterator[type[Tagger]]:
    for subclass in cls.__subclasses__():
        yield subclass
        yield from _subclasses(subclass)
