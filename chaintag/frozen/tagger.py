"""The public face of a frozen model."""

from __future__ import annotations

from typing import Any, SupportsIndex

import chaintag
from chaintag.frozen.loading import file_info, frozen_table
from chaintag.runtime.files import StrPath
from chaintag.tagging.content import ModelFile
from chaintag.tagging.info import Info
from chaintag.tagging.methods import TaggingMethods
from chaintag.tagging.table_model import TableModel


class FrozenTagger(TaggingMethods):
    """A finished model that cannot be changed, and needs only numpy. `chaintag.load(path, frozen=True)` gives one.

    It owns its arrays, so it may be pickled, and shared among threads and processes.
    """

    _model: TableModel[Any]
    _file: bytes | None = None  # None if it was pickled by chaintag 0.3, which did not keep that

    def __init__(self, file: bytes, name: StrPath) -> None:
        vars(self).update(_model=frozen_table(ModelFile.of_bytes(name, file)), _file=file)

    @property
    def _table(self) -> TableModel[Any]:
        return self._model

    @property
    def kind(self) -> str:
        """The kind of each column's model, such as `hmm` or `crf-awesome`."""
        return self._model.kind

    @property
    def info(self) -> Info:
        """What the model is and how it was made, as a dictionary of all that `--info` prints."""
        if self._file is None:
            return {"kind": self.kind, "can_be_frozen": True, "runs": []}
        return file_info(ModelFile.of_bytes("the model", self._file))

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        """Pickle the model as its file, so that later releases can open it whatever they have moved."""
        return super().__reduce_ex__(protocol) if self._file is None else (chaintag._unpickle, (self._file,))

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"a frozen model cannot be changed; to set {name}, load it without frozen=True")

    def __delattr__(self, name: str) -> None:
        raise AttributeError("a frozen model cannot be changed")

    def __repr__(self) -> str:
        return f"<frozen {self.kind} model of {', '.join(self.columns)}>"
