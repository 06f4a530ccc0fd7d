"""Which column of a file holds the tags, judging by the flags, by what a model remembers, and by the content."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace

from chaintag.corpora.formats.base import BadLine, TokenPerLine
from chaintag.corpora.formats.columns import Columns
from chaintag.corpora.formats.conllu import COLUMNS, Conllu
from chaintag.corpora.formats.reading import Reading
from chaintag.corpora.tagsets import come_from

_PLACEHOLDERS = {"_", "-", "?", "*"}


def choose_in_conllu(head: Sequence[str], reading: Reading, known_tags: Collection[str]) -> Conllu:
    usual = Conllu.named(reading.conllu)
    if reading.column is not None:
        return Conllu.named(reading.column)
    for candidate in [usual, *map(Conllu.named, COLUMNS)]:
        tags = _tags(replace(candidate), head)
        if come_from(tags, known_tags) or (candidate is usual and not tags):
            return candidate
    return usual


def choose_in_table(table: Columns, head: Sequence[str], reading: Reading, known_tags: Collection[str]) -> Columns:
    if reading.column is not None and reading.column.isdigit():
        return _numbered(table, int(reading.column), reading.to_tag)

    usual = table.tag
    if reading.learned.table and reading.learned.table[1] == table.width:
        usual = reading.learned.table[0] - 1
    others = [column for column in reversed(range(table.width)) if column != table.sentence]
    columns = [column for column in [usual, *others] if column != table.word]
    tags = {column: _tags(replace(table, tag=column), head) for column in columns}
    if known_tags and set(tags[columns[0]]) <= _PLACEHOLDERS - set(known_tags):
        return replace(table, tag=columns[0], missing=frozenset(tags[columns[0]]))
    for column in columns:
        if come_from(tags[column], known_tags):
            return replace(table, tag=column)
    return replace(table, tag=table.width if reading.to_tag and known_tags else columns[0])


def _numbered(table: Columns, number: int, may_add: bool) -> Columns:
    if number - 1 == table.word:
        raise BadLine(table.header or 1, f"--column {number} cannot be the tag: that is the word")
    if number > table.width and not may_add:
        raise BadLine(table.header or 1, f"--column {number} cannot be the tag: there are only {table.width} columns")
    return replace(table, tag=min(number - 1, table.width))


def _tags(format: TokenPerLine, head: Iterable[str]) -> list[str]:
    """The tags on the first lines, as this format reads them."""
    tags: list[str] = []
    with suppress(BadLine):  # reading the file will report it
        for record in format.read(enumerate(head, 1)):
            tags += filter(None, record.tags or ())
    return tags
