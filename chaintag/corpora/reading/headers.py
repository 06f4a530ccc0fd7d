"""Finding the row that names a table's columns: by names that we know, or else by how it differs from the rest."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence

from chaintag.corpora.formats.cells import Dialect
from chaintag.corpora.formats.columns import Columns
from chaintag.corpora.formats.comments import may_be_no_token
from chaintag.corpora.reading import names
from chaintag.corpora.reading.options import ALL, Reading
from chaintag.corpora.reading.profile import Profile
from chaintag.corpora.reading.shape import ENOUGH_ROWS, ROWS_TO_JUDGE, Row, Shape

TITLE_LINES = 8  # how far down a spreadsheet's header may be

_LIKE_A_NAME = re.compile(r"[^\W\d][\w #./-]*|")
_FEWEST_TO_COMPARE = 3  # values below a cell
_MOST_CATEGORIES = 100  # in a column of labels, as against one of words


def are_like_names(cells: Row) -> bool:
    return all(map(_LIKE_A_NAME.fullmatch, cells))


def has_known_name(cells: Row, reading: Reading) -> bool:
    """Whether a flag names one of these cells, or one is a usual name for words or tags."""
    is_flagged = bool({*reading.columns, reading.word_column} & set(cells))
    return (
        is_flagged
        or names.column_named_like([*names.WORD_NAMES, *names.TEXT_NAMES, *names.TAG_NAMES], cells) is not None
    )


def table_with_named_header(head: list[str]) -> Columns | None:
    """The table whose header names a word and a tag, if the file has such a header."""
    filled = [(number, line) for number, line in enumerate(head[:ROWS_TO_JUDGE], 1) if line.strip(" \t,;")]
    for number, line in filled[:TITLE_LINES]:
        for separator in "\t,;|":
            dialect = Dialect(separator, quoted=True)
            cells = dialect.try_split(line)
            if (
                names.column_named_like(names.WORD_NAMES, cells) is None
                or names.column_named_like([*names.TAG_NAMES[:-1], *names.GOLD_NAMES, *names.PREDICTED_NAMES], cells)
                is None
            ):
                continue
            # "word<TAB>POS" deep in a plain file is a token, not a header: a title fills one cell.
            above = [earlier for n, earlier in filled if n < number and not may_be_no_token(earlier)]
            if separator == "\t" and any(len(dialect.try_split(earlier)) > 1 for earlier in above):
                continue
            quoted = separator != "\t" or line.startswith('"') or any('""""' in row for row in head)
            return Columns(Dialect(separator, quoted), len(cells), head, number, cells)
    return None


def guess_header(head: Sequence[str], shape: Shape, reading: Reading, known_tags: Collection[str]) -> int:
    """The number of the line that names the columns in words that we may not know, or 0."""
    number = next((number for number, line in enumerate(head, 1) if not may_be_no_token(line)), 0)
    if not number or len(shape.full) <= 1:
        return 0
    first = shape.dialect.try_split(head[number - 1])
    first += [""] * (shape.width - len(first))
    if first != shape.full[0] or not are_like_names(first) or set(first) & set(known_tags):
        return 0

    is_flagged = {*reading.columns, reading.word_column} & set(first) - {ALL, "upos", "xpos", "feats"}
    has_word_name = names.column_named_like([*names.WORD_NAMES, *names.TEXT_NAMES], first) is not None
    has_tag_name = names.column_named_like(names.TAG_NAMES, first) is not None
    if is_flagged or (has_word_name and has_tag_name):
        return number
    if len(shape.full) < ENOUGH_ROWS and not (has_word_name or has_tag_name):
        return 0
    return number if _is_unlike_the_rest(first, shape.full[1:]) else 0


def _is_unlike_the_rest(first: Row, rest: list[Row]) -> bool:
    below = [Profile([[row[index] for row in rest]]) for index in range(len(first))]
    cells = list(zip(first, below, strict=True))
    recurs = first in rest or any(_is_a_usual_value(name, column) for name, column in cells)
    return not recurs and any(_stands_out(name, column) for name, column in cells)


def _is_a_usual_value(name: str, column: Profile) -> bool:
    return name in column.counts and column.distinct <= _MOST_CATEGORIES and column.values_recur


def _stands_out(name: str, column: Profile) -> bool:
    """Whether a first cell is not of a kind with those below it."""
    if name in column.counts or len(column.values) < _FEWEST_TO_COMPARE:
        return False
    if column.is_numeric:
        return True
    if column.marks_spans:
        return not (Profile([[name, "O"]]).marks_spans or name == "O")
    all_upper_case = column.is_written_like_tags and all(value == value.upper() for value in column.counts)
    if all_upper_case:
        return name != name.upper()
    all_lower_case = column.values_recur and all(value == value.lower() for value in column.counts)
    return (all_lower_case and name != name.lower()) or (column.is_closed and column.distinct <= _MOST_CATEGORIES)
