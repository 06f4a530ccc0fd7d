"""A spreadsheet with a sentence in each row, and in each cell a list: `The dog`, `['The', 'dog']` or `GATC`.

`SentenceRows` reads and writes it. `detect_sentence_rows` recognises rows of words, and `detect_letter_rows` rows in
which each letter is a token.
"""

from __future__ import annotations

import ast
import json
import re
import warnings
from collections.abc import Collection, Iterator, Sequence
from itertools import islice, pairwise

from chaintag.corpora.metadata import record_id
from chaintag.corpora.rule_tokenizer import FOR_LETTERS
from chaintag.formats.base import (
    HALF,
    ROWS_TO_JUDGE,
    BadLine,
    Format,
    Lines,
    Record,
    Tagged,
    is_blank,
    large_majority,
    most,
    nearly_all,
    share,
    split_at_spaces,
)
from chaintag.formats.column_stats import (
    ROW_ID_NAMES,
    TAG_NAMES,
    TEXT_NAMES,
    WORD_NAMES,
    ColumnStats,
    column_named_like,
)
from chaintag.formats.options import ModelHints, ReadOptions
from chaintag.formats.table import Dialect
from chaintag.formats.table_sniffing import TITLE_LINES, WIDEST, Row, are_like_names

# Python, JSON and numpy each print a list in their own way; numpy leaves out the commas.
_ITEM = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"|-?\d+(?:\.\d+)?(?![\d.])|None|null"""
_LIST = re.compile(rf"\[\s*(?:(?:{_ITEM})(?:\s*,\s*|\s+|(?=\])))*\]")
_MOST_LINES = 10_000  # in one quoted row


class SentenceRows(Format):
    """A table with a sentence in each row. A cell with one value, such as an id, applies to every token.

    A record's `source` is its row.
    """

    name = "columns"

    def __init__(
        self,
        dialect: Dialect,
        width: int,
        sentence_column: int,
        header: int,
        names: Sequence[str],
        of_letters: Collection[int] = (),
    ) -> None:
        self.dialect = dialect
        self.width = width
        self.header = header
        self.names = list(names)
        self.sentence_column = sentence_column  # one that has a list as long as the sentence
        self.of_letters = of_letters  # the columns in which each character is an item
        self.column_of_letters = sentence_column if of_letters else None

    def cut(self, lines: Lines) -> Iterator[Record]:
        for number, row in _whole_rows(lines, self.dialect):
            columns = [] if number <= self.header or is_blank(row) else self._columns(row, number)
            yield Record(line=number, columns=columns, source=row)

    def _columns(self, row: str, number: int) -> list[list[str]]:
        cells = self._cells(row, number)
        lists = [list(cell) if i in self.of_letters else _parse_cell(cell) for i, cell in enumerate(cells)]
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
        return record_id(dict(zip(self.names, self._cells(record.source, record.line), strict=False)))

    def writes(self, name: str) -> bool:
        return name == "same"

    def is_header_or_footer(self, record: Record) -> bool:
        return record.line <= self.header

    def rewrite(self, record: Record, tagged: Tagged) -> str:
        assert self.roles
        added = [role for role in self.roles.tags if role.column >= self.width]
        if record.line == self.header and added:
            return self.dialect.join([*self.names, *map(self.name_for, added)]) + "\n"
        if not record.words:
            return record.source + "\n"
        cells = self._cells(record.source, record.line)
        as_list = _is_list(cells[self.roles.word])
        for role, column in zip(self.roles.tags, tagged.columns, strict=True):
            for word, tag in zip(record.words, column.tags, strict=True):
                if not as_list and tag and " " in tag:
                    raise self.refuse(word, tag)
            cell = _write_cell(column.tags, as_list)
            is_of_letters = self.of_letters and (role.column in self.of_letters or role.column >= self.width)
            if is_of_letters and all(len(tag or "") == 1 for tag in column.tags):
                cell = cell.replace(" ", "")
            cells[role.column : role.column + 1] = [cell]
        for column in tagged.columns:
            if column.confidence is not None:
                cells.append(_write_cell([f"{p:.4f}" for p in column.confidence], as_list))
        return self.dialect.join(cells) + "\n"

    def respell(self, record: Record, columns: Sequence[Sequence[str]]) -> str:
        if columns == record.columns:
            return record.source + "\n"
        cells = self._cells(record.source, record.line)
        for i, (old, new) in enumerate(zip(record.columns, columns, strict=True)):
            if old != new:
                cells[i] = "".join(new) if i in self.of_letters else _write_cell(new, _is_list(cells[i]))
        return self.dialect.join(cells) + "\n"


def _whole_rows(lines: Lines, dialect: Dialect) -> Iterator[tuple[int, str]]:
    """Join the lines of each row, since a quoted cell may hold line ends, as numpy's long lists do."""
    pending: list[str] = []
    quotes = number = 0
    for number, line in lines:
        pending.append(line)
        quotes += line.count('"') if dialect.quoted else 0
        if quotes % 2 == 0 or len(pending) > _MOST_LINES:
            yield number - len(pending) + 1, "\n".join(pending)
            pending, quotes = [], 0
    if pending:
        yield number - len(pending) + 1, "\n".join(pending)


def has_item_for_each_word(cells: Sequence[str], sentences: Sequence[str], is_named_as_tags: bool) -> bool:
    """Whether the filled cells of a column list a tag for each word, or each letter, of the sentence in their row."""
    pairs = [(_parse_cell(cell), sentence) for cell, sentence in zip(cells, sentences, strict=True) if cell]
    as_long = most(pairs, lambda pair: 1 < len(pair[0]) in (len(_parse_cell(pair[1])), len(pair[1])))
    return as_long and (is_named_as_tags or ColumnStats([items for items, _ in pairs]).is_written_like_tags)


def _is_list(cell: str) -> bool:
    return bool(_LIST.fullmatch(cell))


def _parse_cell(cell: str) -> list[str]:
    """The items of a cell: a list as a program prints it, or words with spaces between them."""
    if not _is_list(cell):
        return split_at_spaces(cell.replace("\n", " "))
    return [_parse_item(item) for item in re.findall(_ITEM, cell)]


def _parse_item(item: str) -> str:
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


def _write_cell(values: Sequence[str | None], as_list: bool) -> str:
    if as_list:
        return "[" + ", ".join(value if _is_number(value) else repr(value) for value in values) + "]"  # type: ignore[misc]
    return " ".join(value or "" for value in values) if all(values) else ""


def _is_number(value: str | None) -> bool:
    return bool(value and re.fullmatch(r"(0|[1-9]\d*)(\.\d+)?", value, re.ASCII))


# Detecting rows of words, such as `"['A', 'ferry']","['D', 'N']"` or `A ferry,D N`


_LINES_TO_FIND_QUOTES = 50


def detect_sentence_rows(head: list[str], read_options: ReadOptions) -> SentenceRows | None:
    """Return the file's format if one of its columns holds whole sentences, or else None."""
    has_quoted_lists = any(re.search(r'(^|\t)"\[', line) for line in head[:_LINES_TO_FIND_QUOTES])
    for dialect in (Dialect("\t", has_quoted_lists), Dialect(",", True), Dialect(";", True)):
        rows = islice(_whole_rows(enumerate(head, 1), dialect), ROWS_TO_JUDGE)
        numbered = [(number, cells) for number, row in rows if (cells := dialect.try_split(row))]
        top = numbered[:-1][:TITLE_LINES]
        headers = [(number, cells) for number, cells in top if _is_header(head[number - 1], cells, read_options)]
        header, header_cells = headers[0] if headers else (0, [])
        body = [cells for number, cells in numbered if number > header]
        width = len(header_cells or (body[0] if body else []))
        if 1 < width <= WIDEST and (column := _column_of_sentences(body, width, header_cells)) is not None:
            return SentenceRows(dialect, width, column, header, header_cells)
    return None


def _is_header(line: str, cells: Row, read_options: ReadOptions) -> bool:
    is_named = column_named_like([*WORD_NAMES, *TEXT_NAMES], cells) is not None or read_options.word_column in cells
    names_tags_or_ids = column_named_like([*TAG_NAMES, *ROW_ID_NAMES], cells) is not None
    is_prose = re.search(r"[,;] ", line) and not names_tags_or_ids  # "Hello, text"
    return is_named and not is_prose and len(cells) > 1 and are_like_names(cells)


def _column_of_sentences(rows: list[Row], width: int, header: Row) -> int | None:
    """The column of sentences: one written as lists, or beside lists of as many tags, or named as the words."""
    columns = _transpose(rows, width)
    named = column_named_like([*WORD_NAMES, *TEXT_NAMES], header)
    for column in ([] if named is None else [named]) + list(range(width)):
        cells = columns[column]
        if large_majority(cells, lambda cell: _is_list(cell) and cell[1:2] in "'\""):  # lists of strings
            return column
        lists = [_parse_cell(cell) for cell in cells]
        are_single_words = share(lists, lambda words: len(words) > 1) < HALF
        if are_single_words or _repeats_down_the_rows(cells):
            continue
        if column == named or any(_are_its_tags(other, lists) for other in columns if other is not cells):
            return column
    return None


def _transpose(rows: list[Row], width: int) -> list[list[str]]:
    """The first `width` columns, with empty cells where a row is short."""
    return [[row[column] if column < len(row) else "" for row in rows] for column in range(width)]


def _repeats_down_the_rows(cells: list[str]) -> bool:
    """Whether cells repeat, as a sentence does that is written beside each of its tokens."""
    return most(pairwise(cells), lambda pair: pair[0] == pair[1])


def _are_its_tags(cells: list[str], sentences: list[list[str]]) -> bool:
    """Whether each cell lists a tag for each word of its sentence."""
    lists = [_parse_cell(cell) for cell in cells]
    as_long = large_majority(zip(lists, sentences, strict=True), lambda pair: len(pair[0]) == len(pair[1]))
    return as_long and ColumnStats(lists).is_written_like_tags and not ColumnStats(sentences).is_numeric


# Detecting rows of letters, such as `MKVL,CHHC` or `北京,B-LOC I-LOC`


_SEQUENCE = re.compile(r"(\w+_)?seq(uences?)?|protein|peptide|[dr]na|chars|characters|letters", re.IGNORECASE)
_LONGER_THAN_WORDS = 8  # letters, on average
_MOST_TAG_LETTERS = 20


def detect_letter_rows(head: list[str], hints: ModelHints) -> SentenceRows | None:
    """Return the file's format if one column has a tag for each letter of another, or the model tags letters."""
    lines = [(number, line) for number, line in enumerate(head, 1) if not is_blank(line)][:ROWS_TO_JUDGE]
    tables = (_table_of_letters(lines[titles:], hints, needs_header=titles > 0) for titles in range(TITLE_LINES))
    return next(filter(None, tables), None)


def _table_of_letters(numbered: list[tuple[int, str]], hints: ModelHints, needs_header: bool) -> SentenceRows | None:
    """Return the table of letters that starts at the first of these numbered lines, or else None."""
    separator = next((mark for mark in "\t,;" if numbered and mark in numbered[0][1]), None)
    dialect = Dialect(separator or "\t", quoted=separator in (",", ";"))
    rows = [dialect.try_split(line) for _, line in numbered]
    if not rows or not 0 < (width := len(rows[0])) <= WIDEST:
        return None
    has_header = _is_header_of_letters(rows, hints)
    if needs_header and not has_header:
        return None
    header = rows[0] if has_header else []
    columns = _transpose(rows[has_header:], width)

    def wordlikeness(column: int) -> tuple[bool, int]:
        is_plainly_named = bool(header and _SEQUENCE.fullmatch(header[column]) and "_" not in header[column])
        return is_plainly_named, len(set("".join(columns[column])))

    for column in sorted(range(width), key=wordlikeness, reverse=True):
        cells = columns[column]
        name = header[column] if header else None
        if not nearly_all(cells, lambda cell: " " not in cell and not cell.isdigit()):
            continue
        others = [other for other in range(width) if other != column]
        of_letters = [other for other in others if _are_letter_tags(columns[other], cells, name)]
        has_lists = any(_are_listed_tags(columns[other], cells) for other in others)
        if of_letters or has_lists or _is_what_the_model_reads(cells, name, hints):
            header_line = numbered[0][0] if header else 0
            return SentenceRows(dialect, width, column, header_line, header, {column, *of_letters})
    return None


def _is_header_of_letters(rows: Sequence[list[str]], hints: ModelHints) -> bool:
    """Whether the first row has the model's name for its words, a name such as `seq`, or lower case above capitals."""
    first, *others = rows
    if hints.layout.word_name in first:
        return True
    below = ["".join(row[column] for row in others if column < len(row)) for column in range(len(first))]
    is_unlike = any(any(map(str.islower, name)) and cells.isupper() for name, cells in zip(first, below, strict=True))
    return bool(others) and are_like_names(first) and (is_unlike or any(map(_SEQUENCE.fullmatch, first)))


def _are_letter_tags(cells: list[str], sequences: list[str], name: str | None) -> bool:
    """Whether each cell has a one-letter tag for each letter of its sequence. `name` heads the sequences."""
    pairs = [(cell, sequence) for cell, sequence in zip(cells, sequences, strict=True) if cell]
    as_long = nearly_all(pairs, lambda pair: len(pair[0]) == len(pair[1]) and " " not in pair[0])
    is_a_copy = most(pairs, lambda pair: pair[0].lower() == pair[1].lower())
    are_long = sum(len(cell) for cell, _ in pairs) >= _LONGER_THAN_WORDS * len(pairs)
    is_named = bool(name and _SEQUENCE.fullmatch(name))
    are_few = len(set("".join(cells))) <= _MOST_TAG_LETTERS
    return as_long and are_few and not is_a_copy and (is_named or (are_long and not _repeats_down_the_rows(sequences)))


def _are_listed_tags(cells: list[str], sequences: list[str]) -> bool:
    """Whether each cell lists a tag for each letter of its sequence."""
    lists = [_parse_cell(cell) for cell in cells]
    as_long = large_majority(zip(lists, sequences, strict=True), lambda pair: len(pair[0]) == len(pair[1]) > 1)
    return as_long and ColumnStats(lists).is_written_like_tags


def _is_what_the_model_reads(cells: list[str], name: str | None, hints: ModelHints) -> bool:
    """Whether the model tags letters, and this column has the name or the letters that it was trained on."""
    if hints.layout.rules != FOR_LETTERS or not most(cells, lambda cell: len(cell) > 1):
        return False
    return name == hints.layout.word_name or nearly_all("".join(cells), hints.frequency)
