"""Recognising a table whose cells are strings of letters, each letter a token: `MKVL,CHHC`, or `北京,B-LOC I-LOC`."""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import pairwise

from chaintag.corpora.cutting.rules import FOR_LETTERS
from chaintag.corpora.formats.base import is_blank
from chaintag.corpora.formats.cells import Dialect
from chaintag.corpora.formats.sentence_rows import SentenceRows, items
from chaintag.corpora.reading.headers import TITLE_LINES, are_like_names
from chaintag.corpora.reading.options import Known
from chaintag.corpora.reading.profile import Profile
from chaintag.corpora.reading.shape import ROWS_TO_JUDGE, WIDEST
from chaintag.corpora.shares import most, nearly_all, the_bulk

_SEQUENCE = re.compile(r"(\w+_)?seq(uences?)?|protein|peptide|[dr]na|chars|characters|letters", re.IGNORECASE)
_LONGER_THAN_WORDS = 8  # letters, on average
_MOST_TAG_LETTERS = 20


def table_of_letters(head: list[str], known: Known) -> SentenceRows | None:
    """The file's format if one column has a tag for each letter of another, or if the model's words are letters."""
    lines = [(number, line) for number, line in enumerate(head, 1) if not is_blank(line)][:ROWS_TO_JUDGE]
    tables = (_table_of(lines[titles:], known, needs_header=titles > 0) for titles in range(TITLE_LINES))
    return next(filter(None, tables), None)


def _table_of(numbered: list[tuple[int, str]], known: Known, needs_header: bool) -> SentenceRows | None:
    separator = next((mark for mark in "\t,;" if numbered and mark in numbered[0][1]), None)
    dialect = Dialect(separator or "\t", quoted=separator in (",", ";"))
    rows = [dialect.try_split(line) for _, line in numbered]
    if not rows or not 0 < (width := len(rows[0])) <= WIDEST:
        return None
    has_header = _is_header_of_letters(rows, known)
    if needs_header and not has_header:
        return None
    header = rows[0] if has_header else []
    columns = [[row[column] if column < len(row) else "" for row in rows[has_header:]] for column in range(width)]

    def claim_to_be_words(column: int) -> tuple[bool, int]:
        is_plainly_named = bool(header and _SEQUENCE.fullmatch(header[column]) and "_" not in header[column])
        return is_plainly_named, len(set("".join(columns[column])))

    for column in sorted(range(width), key=claim_to_be_words, reverse=True):
        cells = columns[column]
        name = header[column] if header else None
        if not nearly_all(cells, lambda cell: " " not in cell and not cell.isdigit()):
            continue
        others = [other for other in range(width) if other != column]
        of_letters = [other for other in others if _are_letter_tags(columns[other], cells, name)]
        has_lists = any(_are_listed_tags(columns[other], cells) for other in others)
        if of_letters or has_lists or _is_what_the_model_reads(cells, name, known):
            table = SentenceRows(dialect, width, column, numbered[0][0] if header else 0, header)
            table.of_letters = {column, *of_letters}
            return table
    return None


def _is_header_of_letters(rows: Sequence[list[str]], known: Known) -> bool:
    """Whether the first row has names, and some letter that the others of its column lack."""
    first, *others = rows
    if known.layout.word_name in first:
        return True
    below = ["".join(row[column] for row in others if column < len(row)) for column in range(len(first))]
    is_unlike = any(_is_in_other_case(name, cells) for name, cells in zip(first, below, strict=True))
    return bool(others) and are_like_names(first) and (is_unlike or any(map(_SEQUENCE.fullmatch, first)))


def _is_in_other_case(name: str, cells: str) -> bool:
    return any(map(str.islower, name)) and cells.isupper()


def _are_letter_tags(cells: list[str], sequences: list[str], name: str | None) -> bool:
    pairs = [(cell, sequence) for cell, sequence in zip(cells, sequences, strict=True) if cell]
    as_long = nearly_all(pairs, lambda pair: len(pair[0]) == len(pair[1]) and " " not in pair[0])
    is_a_copy = most(pairs, lambda pair: pair[0].lower() == pair[1].lower())
    repeats = most(pairwise(sequences), lambda pair: pair[0] == pair[1])
    are_long = sum(len(cell) for cell, _ in pairs) >= _LONGER_THAN_WORDS * len(pairs)
    is_named = bool(name and _SEQUENCE.fullmatch(name))
    are_few = len(set("".join(cells))) <= _MOST_TAG_LETTERS
    return as_long and are_few and not is_a_copy and (is_named or (are_long and not repeats))


def _are_listed_tags(cells: list[str], sequences: list[str]) -> bool:
    lists = [items(cell) for cell in cells]
    as_long = the_bulk(zip(lists, sequences, strict=True), lambda pair: len(pair[0]) == len(pair[1]) > 1)
    return as_long and Profile(lists).is_written_like_tags


def _is_what_the_model_reads(cells: list[str], name: str | None, known: Known) -> bool:
    if known.layout.rules != FOR_LETTERS or not most(cells, lambda cell: len(cell) > 1):
        return False
    return name == known.layout.word_name or nearly_all("".join(cells), known.frequency)
