"""Recognising a table with a sentence in each row, such as `"['A', 'ferry']","['D', 'N']"` or `A ferry,D N`."""

from __future__ import annotations

import re
from itertools import islice, pairwise

from chaintag.corpora.formats.cells import Dialect
from chaintag.corpora.formats.sentence_rows import SentenceRows, is_list, items, whole_rows
from chaintag.corpora.reading import names
from chaintag.corpora.reading.headers import TITLE_LINES, are_like_names
from chaintag.corpora.reading.options import Reading
from chaintag.corpora.reading.profile import Profile
from chaintag.corpora.reading.shape import ROWS_TO_JUDGE, WIDEST, Row
from chaintag.corpora.shares import HALF, most, share, the_bulk

_LINES_TO_FIND_QUOTES = 50


def table_of_sentences(head: list[str], reading: Reading) -> SentenceRows | None:
    """The file's format if one of its columns holds whole sentences, or else None."""
    has_quoted_lists = any(re.search(r'(^|\t)"\[', line) for line in head[:_LINES_TO_FIND_QUOTES])
    for dialect in (Dialect("\t", has_quoted_lists), Dialect(",", True), Dialect(";", True)):
        rows = islice(whole_rows(enumerate(head, 1), dialect), ROWS_TO_JUDGE)
        numbered = [(number, cells) for number, row in rows if (cells := dialect.try_split(row))]
        top = numbered[:-1][:TITLE_LINES]
        headers = [(number, cells) for number, cells in top if _is_header(head[number - 1], cells, reading)]
        header, header_cells = headers[0] if headers else (0, [])
        body = [cells for number, cells in numbered if number > header]
        width = len(header_cells or (body[0] if body else []))
        if 1 < width <= WIDEST and (column := _column_of_sentences(body, width, header_cells)) is not None:
            return SentenceRows(dialect, width, column, header, header_cells)
    return None


def _is_header(line: str, cells: Row, reading: Reading) -> bool:
    is_named = (
        names.column_named_like([*names.WORD_NAMES, *names.TEXT_NAMES], cells) is not None
        or reading.word_column in cells
    )
    is_prose = (
        re.search(r"[,;] ", line) and names.column_named_like([*names.TAG_NAMES, *names.ROW_ID_NAMES], cells) is None
    )  # "Hello, text"
    return is_named and not is_prose and len(cells) > 1 and are_like_names(cells)


def _column_of_sentences(rows: list[Row], width: int, header: Row) -> int | None:
    """A column that holds lists: written as such, or beside lists of as many tags, or named as the words."""
    columns = [[row[column] if column < len(row) else "" for row in rows] for column in range(width)]
    named = names.column_named_like([*names.WORD_NAMES, *names.TEXT_NAMES], header)
    for column in ([] if named is None else [named]) + list(range(width)):
        cells = columns[column]
        if the_bulk(cells, _is_list_of_strings):
            return column
        lists = [items(cell) for cell in cells]
        are_single_words = share(lists, lambda words: len(words) > 1) < HALF
        if are_single_words or _repeats_down_the_rows(cells):
            continue
        if column == named or any(_are_its_tags(other, lists) for other in columns if other is not cells):
            return column
    return None


def _is_list_of_strings(cell: str) -> bool:
    return is_list(cell) and cell[1:2] in "'\""


def _repeats_down_the_rows(cells: list[str]) -> bool:
    """Whether cells repeat, as a sentence does that is written beside each of its tokens."""
    return most(pairwise(cells), lambda pair: pair[0] == pair[1])


def _are_its_tags(cells: list[str], sentences: list[list[str]]) -> bool:
    lists = [items(cell) for cell in cells]
    as_long = the_bulk(zip(lists, sentences, strict=True), lambda pair: len(pair[0]) == len(pair[1]))
    return as_long and Profile(lists).is_written_like_tags and not Profile(sentences).is_numeric
