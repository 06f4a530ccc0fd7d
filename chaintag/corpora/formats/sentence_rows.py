"""A spreadsheet with a sentence in each row, and in each cell a list: `The dog`, `['The', 'dog']` or `GATC`."""

from __future__ import annotations

import ast
import json
import re
import warnings
from collections.abc import Collection, Iterator, Sequence

from chaintag.corpora.formats.base import BadLine, Format, Lines, Record, Tagged, is_blank, tokens
from chaintag.corpora.formats.cells import Dialect
from chaintag.corpora.origin import id_among

# Python, JSON and numpy each print a list in their own way; numpy leaves out the commas.
_ITEM = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"|-?\d+(?:\.\d+)?(?![\d.])|None|null"""
_LIST = re.compile(rf"\[\s*(?:(?:{_ITEM})(?:\s*,\s*|\s+|(?=\])))*\]")
_MOST_LINES = 10_000  # in one quoted row


def is_list(cell: str) -> bool:
    return bool(_LIST.fullmatch(cell))


def items(cell: str) -> list[str]:
    """The items of a cell: a list as a program prints it, or words with spaces between them."""
    if not is_list(cell):
        return tokens(cell.replace("\n", " "))
    return [_value(item) for item in re.findall(_ITEM, cell)]


def _value(item: str) -> str:
    if item[0] not in "'\"":
        return "" if item in ("None", "null") else item
    if "\\" not in item:
        return item[1:-1]
    for parse in (json.loads, ast.literal_eval):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # of an odd escape
                return parse(item)
        except (SyntaxError, ValueError):
            continue
    return item[1:-1]


def whole_rows(lines: Lines, dialect: Dialect, line_end: str = "\n") -> Iterator[tuple[int, str]]:
    """Join the lines of each row, since a quoted cell may hold line ends, as numpy's long lists do."""
    held: list[str] = []
    quotes = number = 0
    for number, line in lines:
        held.append(line)
        quotes += line.count('"') if dialect.quoted else 0
        if quotes % 2 == 0 or len(held) > _MOST_LINES:
            yield number - len(held) + 1, line_end.join(held)
            held, quotes = [], 0
    if held:
        yield number - len(held) + 1, line_end.join(held)


class SentenceRows(Format):
    """A table with a sentence in each row. A cell with one value, such as an id, is that for every token.

    A record's `source` is its row.
    """

    name = "columns"

    def __init__(self, dialect: Dialect, width: int, sentence_column: int, header: int, names: Sequence[str]) -> None:
        self.dialect = dialect
        self.width = width
        self.header = header
        self.names = list(names)
        self.sentence_column = sentence_column  # one that has a list as long as the sentence
        self.of_letters: Collection[int] = ()  # the columns in which each character is an item

    def cut(self, lines: Lines) -> Iterator[Record]:
        for number, row in whole_rows(lines, self.dialect):
            columns = [] if number <= self.header or is_blank(row) else self._columns(row, number)
            yield Record(line=number, columns=columns, source=row)

    def _columns(self, row: str, number: int) -> list[list[str]]:
        cells = self._cells(row, number)
        lists = [list(cell) if i in self.of_letters else items(cell) for i, cell in enumerate(cells)]
        length = len(lists[self.roles.word if self.roles else self.sentence_column])
        if not length or cells == self.names:
            return []
        if self.roles and not all(lists[self.roles.word]):
            raise BadLine(number, "one of the words is empty")
        for role in self.roles.tags if self.roles else ():
            if role.column < self.width and len(lists[role.column]) not in (0, length):
                raise BadLine(number, f"the sentence has {length} words but {len(lists[role.column])} tags")
        return [values if len(values) == length else [cell] * length for cell, values in zip(cells, lists, strict=True)]

    def _cells(self, row: str, number: int) -> list[str]:
        cells = self.dialect.split(row, number)
        if any(cells[self.width :]):
            raise BadLine(number, f"expected {self.width} columns with {self.dialect} between them, found {len(cells)}")
        return (cells + [""] * self.width)[: self.width]

    def id_of(self, record: Record) -> str | int | None:
        return id_among(dict(zip(self.names, self._cells(record.source, record.line), strict=False)))

    def writes(self, name: str) -> bool:
        return name == "same"

    def is_frame(self, record: Record) -> bool:
        return record.line <= self.header

    def rewrite(self, record: Record, tagged: Tagged) -> str:
        assert self.roles
        added = [role for role in self.roles.tags if role.column >= self.width]
        if record.line == self.header and added:
            return self.dialect.join([*self.names, *map(self.name_for, added)]) + "\n"
        if not record.words:
            return record.source + "\n"
        cells = self._cells(record.source, record.line)
        as_list = is_list(cells[self.roles.word])
        for role, column in zip(self.roles.tags, tagged.columns, strict=True):
            for word, tag in zip(record.words, column.tags, strict=True):
                if not as_list and tag and " " in tag:
                    raise self.refuse(word, tag)
            cell = _cell(column.tags, as_list)
            is_of_letters = self.of_letters and (role.column in self.of_letters or role.column >= self.width)
            if is_of_letters and all(len(tag or "") == 1 for tag in column.tags):
                cell = cell.replace(" ", "")
            cells[role.column : role.column + 1] = [cell]
        for column in tagged.columns:
            if column.confidence is not None:
                cells.append(_cell([f"{p:.4f}" for p in column.confidence], as_list))
        return self.dialect.join(cells) + "\n"


def _cell(values: Sequence[str | None], as_list: bool) -> str:
    if as_list:
        return "[" + ", ".join(value if _is_number(value) else repr(value) for value in values) + "]"  # type: ignore[misc]
    return " ".join(value or "" for value in values) if all(values) else ""


def _is_number(value: str | None) -> bool:
    return bool(value and re.fullmatch(r"(0|[1-9]\d*)(\.\d+)?", value, re.ASCII))
