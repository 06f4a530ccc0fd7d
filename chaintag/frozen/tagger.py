"""The public face of a frozen model."""

from __future__ import annotations

from chaintag.frozen.column import FrozenColumn
from chaintag.tagging.methods import TableFace
from chaintag.tagging.table_model import TableModel


class FrozenTagger(TableFace):
    """A finished model that cannot be changed, and needs only numpy. `chaintag.load(path, frozen=True)` gives one.

    It owns its arrays, so it may be pickled, and shared among threads and processes.
    """

    def __init__(self, model: TableModel[FrozenColumn]) -> None:
        vars(self)["_model"] = model

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"a frozen model cannot be changed; to set {name}, load it without frozen=True")

    def __delattr__(self, name: str) -> None:
        raise AttributeError("a frozen model cannot be changed")

    def __repr__(self) -> str:
        return f"<frozen {self.kind} model of {', '.join(self.columns)}>"
