"""What a reader is told about a file before it looks."""

from __future__ import annotations

import codecs
from dataclasses import dataclass, field

from chaintag.corpora.formats.conllu import COLUMNS
from chaintag.corpora.text import Layout
from chaintag.errors import ChaintagError

FORMATS = ("auto", "slash", "columns", "conllu", "text")


@dataclass(frozen=True)
class Reading:
    format: str = "auto"
    column: str | None = None
    encoding: str | None = None
    learned: Layout = field(default_factory=Layout)  # where the model's training files had their tags
    to_tag: bool = False  # whether a table that lacks the model's tags may get a new column for them

    def __post_init__(self) -> None:
        if self.format not in FORMATS:
            raise ChaintagError(f"the format of an input file is one of {', '.join(FORMATS)}, not {self.format!r}")
        if not (self.column is None or self.column in COLUMNS or (self.column.isdecimal() and int(self.column))):
            raise ChaintagError(f"the column is upos, xpos, feats or a number from 1, not {self.column!r}")
        try:
            codecs.getincrementaldecoder(self.encoding or "utf-8")
        except LookupError:
            raise ChaintagError(f"unknown encoding {self.encoding!r}") from None

    @classmethod
    def from_python(
        cls,
        format: str = "auto",
        column: str | int | None = None,
        encoding: str | None = None,
        learned: Layout | None = None,
    ) -> Reading:
        return cls(format, None if column is None else str(column).lower(), encoding, learned or Layout())

    @property
    def conllu(self) -> str:
        """The name or number of the tag column, for a file in CoNLL-U."""
        return self.column if self.column in COLUMNS else self.learned.conllu or "upos"
