"""The public face of a frozen model."""

from __future__ import annotations

from chaintag.frozen.column import FrozenColumn
from chaintag.tagging.methods import TaggingMethods, public_names
from chaintag.tagging.table_model import TableModel


class FrozenTagger(TaggingMethods):
    """A finished model that cannot be changed, and needs only numpy. `chaintag.load(path, frozen=True)` gives one.

    It owns its arrays, so it may be pickled, and shared among threads and processes.
    """

    _model: TableModel[FrozenColumn]

    def __init__(self, model: TableModel[FrozenColumn]) -> None:
        vars(self)["_model"] = model

    @property
    def _table(self) -> TableModel[FrozenColumn]:
        return self._model

    @property
    def kind(self) -> str:
        """`hmm`, `crf` or `crf-awesome`."""
        return self._model.kind

    @property
    def columns(self) -> list[str]:
        """The names of the columns that it fills, as `annotate` gives them."""
        return public_names(self._model)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"a frozen model cannot be changed; to set {name}, load it without frozen=True")

    def __delattr__(self, name: str) -> None:
        raise AttributeError("a frozen model cannot be changed")

    def __repr__(self) -> str:
        return f"<frozen {self.kind} model of {', '.join(self.columns)}>"
