"""A file's first sentences, cut into columns. They are the evidence for each column's role."""

from __future__ import annotations

from collections.abc import Sequence

from chaintag.corpora.formats.base import BadLine, Format, Record
from chaintag.corpora.formats.conllu import Conllu
from chaintag.corpora.layout import Layout
from chaintag.corpora.reading.profile import Profile

_MOST_KEYS = 12  # of MISC that are looked into


class Sample:
    """A file's first sentences. `sample[column]` is a column's profile, and `warnings` gathers what to say."""

    def __init__(self, format: Format, records: Sequence[Record], file: str) -> None:
        self.format = format
        self.records = records
        self.file = file
        self.is_fixed = format.roles is not None  # the format leaves no choice
        self.warnings: list[str] = []
        self._profiles: dict[int, Profile] = {}
        if isinstance(format, Conllu):
            keys = dict.fromkeys(key for record in records for key in format.keys_in(record))
            for key in list(keys)[:_MOST_KEYS]:
                format.add_key(key)
        self.columns = range(max(format.width, len(format.names)))

    def __getitem__(self, column: int) -> Profile:
        if column not in self._profiles:
            sentences = [self.format.column(r, column) or [""] * len(r.columns[0]) for r in self.records]
            self._profiles[column] = Profile(sentences)
        return self._profiles[column]

    def name(self, column: int) -> str | None:
        return self.format.names[column] or None if column < len(self.format.names) else None

    def flag_for(self, column: int) -> str:
        """A column's name or number, as --column would give it."""
        return self.name(column) or str(column + 1)

    def shown(self, column: int) -> str:
        """Where a column is, with its first value, for a message."""
        place = self.format.place_of(column)
        values = self[column].values
        return f"{place} ({values[0][:30]})" if values else place

    def remembered(self, layout: Layout) -> tuple[int, int] | tuple[None, None]:
        """The training files' columns for the word and the tag, if this file has as many."""
        if layout.table is None or isinstance(self.format, Conllu):
            return None, None
        word, tag, width = layout.table
        return (word, tag) if width == self.format.width else (None, None)

    def error(self, cause: str) -> BadLine:
        return BadLine(self.records[0].line_of(0) if self.records else 1, cause)
