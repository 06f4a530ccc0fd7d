"""What a reader is told before it looks at a file."""

from __future__ import annotations

import codecs
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace

from chaintag.corpora.text import Layout
from chaintag.errors import ChaintagError

FORMATS = ("auto", "slash", "columns", "conllu", "jsonl", "text")


@dataclass(frozen=True)
class Reading:
    """The user's flags. A column is a number from 1, a header's name, or a key in CoNLL-U's MISC."""

    format: str = "auto"
    column: str | None = None
    encoding: str | None = None
    word_column: str | None = None
    to_tag: bool = False  # whether a table that lacks the model's tags may get a new column for them

    def __post_init__(self) -> None:
        if self.format not in FORMATS:
            raise ChaintagError(f"the format of an input file is one of {', '.join(FORMATS)}, not {self.format!r}")
        for column in (self.column, self.word_column):
            if column is not None and (not column or column.startswith("-") or not column.strip("0")):
                raise ChaintagError(f"the column is a name or a number from 1, not {column!r}")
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
        word_column: str | int | None = None,
    ) -> Reading:
        return cls(format, _as_text(column), encoding, _as_text(word_column))


def _as_text(column: str | int | None) -> str | None:
    return None if column is None else str(column)


@dataclass(frozen=True)
class Known:
    """What a model, or the files read so far, can tell about the next file."""

    tags: Collection[str] = ()
    frequency: Callable[[str], float] = lambda word: 0  # in training
    layout: Layout = field(default_factory=Layout)

    @property
    def features(self) -> tuple[str, ...]:
        """The columns that a file must have, besides its words."""
        return tuple(self.layout.features or ())

    def with_features(self, names: Sequence[str]) -> Known:
        usual = self.layout.features or {}
        return replace(
            self, layout=self.layout._replace(features={name: usual.get(name, ()) for name in names} or None)
        )
