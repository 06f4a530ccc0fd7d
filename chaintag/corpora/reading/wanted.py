"""The columns of tags that a file is read for: one, or those of a list in --column, or those of a model."""

from __future__ import annotations

from typing import NamedTuple

from chaintag.corpora.formats.conllu import Conllu
from chaintag.corpora.reading import names
from chaintag.corpora.reading.flagged import flagged_column
from chaintag.corpora.reading.options import ALL, TREEBANK_COLUMNS, Known, Reading
from chaintag.corpora.reading.sample import Sample


class Wanted(NamedTuple):
    name: str  # empty for the one column of a plain model
    flagged: int | None  # where --column says that it is
    known: Known


def wanted_columns(sample: Sample, reading: Reading, known: Known) -> list[Wanted]:
    """The columns of tags to read. There are none if their values must tell, as for `all` in a plain table."""
    flags = reading.columns
    if flags == (ALL,):
        if not (isinstance(sample.format, Conllu) or known.has_model or known.columns or sample.is_fixed):
            return []
        is_treebank = isinstance(sample.format, Conllu) and (known.columns or not known.has_model)
        present = [name for name in TREEBANK_COLUMNS if is_treebank and name in sample.format.names]
        flags = tuple(name for name in present if name not in known.features)

    def find(flag: str | None) -> int | None:
        return flagged_column(sample, "--column", flag, reading.to_tag)

    if known.columns:
        is_renaming = len(flags) == len(known.columns) and set(flags) != known.columns.keys() and reading.column != ALL
        given = dict(zip(known.columns if is_renaming else flags, flags, strict=True))
        return [
            Wanted(name, None if sample.is_fixed else find(given.get(name)), of) for name, of in known.columns.items()
        ]

    found = list(map(find, flags))
    columns = [column for column in dict.fromkeys(found) if column is not None]
    if columns and None in found and not reading.to_tag:
        raise sample.error(f"--column {flags[found.index(None)]} is no column of this file")
    if len(columns) > 1 and known.has_model:
        raise sample.error(f"--column {reading.column} names several columns, but the tags met so far are of one")
    if len(columns) > 1 or (columns and is_named_lemma(sample, columns[0]) and not known.has_model):
        return [Wanted(sample.flag_for(column), column, Known()) for column in columns]
    return [Wanted("", columns[0] if columns else None, known)]


def is_named_lemma(sample: Sample, column: int) -> bool:
    return names.column_named_like(names.LEMMA_NAMES, [sample.name(column) or ""]) is not None


def holds_lemmas(sample: Sample, column: int, word: int) -> bool:
    return is_named_lemma(sample, column) or sample[column].echoes(sample[word])
