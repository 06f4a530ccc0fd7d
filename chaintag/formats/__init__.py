"""Bytes to sentences and back. Nothing outside this package knows how a format looks."""

from __future__ import annotations

from collections.abc import Callable

from .base import MOST_TAGS, Format, Record, Tagged
from .columns import Columns
from .conllu import COLUMNS, Conllu
from .jsonl import Jsonl
from .reader import Reader, Reading
from .slash import Slash
from .source import Source
from .vectors import read_vectors

__all__ = ["MOST_TAGS", "Reader", "Reading", "Record", "Source", "Tagged", "read_vectors", "writer"]


def writer(name: str, reader: Reader | None = None) -> Callable[[Record, Tagged], str]:
    """A function that gives a tagged record's text in the output format `name`, or `same` as `reader`'s."""
    if reader and name in ("same", reader.format.name):
        return reader.format.rewrite
    column = COLUMNS.get(reader.reading.column or "", COLUMNS["upos"]) if reader else COLUMNS["upos"]
    formats: list[Format] = [Slash(), Columns(), Conllu(column), Jsonl()]
    (chosen,) = (candidate for candidate in formats if candidate.name == name)
    return lambda record, tagged: chosen.write(record.words, tagged) if record.words else ""
