"""Bytes to sentences and back. Nothing outside this package knows how a format looks."""

from __future__ import annotations

from collections.abc import Callable, Iterable

from chaintag.corpora.formats.base import Record, Tagged
from chaintag.corpora.formats.columns import Columns
from chaintag.corpora.formats.conllu import Conllu
from chaintag.corpora.formats.jsonl import Jsonl
from chaintag.corpora.formats.reader import Reader
from chaintag.corpora.formats.reading import Reading
from chaintag.corpora.formats.slash import Slash
from chaintag.corpora.formats.vectors import read_vectors

__all__ = ["Reader", "Reading", "Record", "Tagged", "read_vectors", "writer"]


def writer(name: str, reader: Reader | None = None) -> Callable[[Iterable[Record], Iterable[Tagged]], str]:
    """A function from records, and a result for each that has words, to text in the format `name` or `same`."""
    same = reader is not None and name in ("same", reader.format.name)
    conllu = Conllu.named((reader.reading if reader else Reading()).conllu)
    format = reader.format if reader and same else {f.name: f for f in (Slash(), Columns(), conllu, Jsonl())}[name]

    def write(records: Iterable[Record], results: Iterable[Tagged]) -> str:
        results = iter(results)
        if same:
            return "".join(
                [format.rewrite(record, next(results) if record.words else Tagged(())) for record in records]
            )
        return "".join([format.write(record.words, next(results)) for record in records if record.words])

    return write
