"""Whether lines that are cut at one separator make a table.

Tabs nearly always mean columns. Commas and spaces also occur in sentences, so they need more proof.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Sequence
from itertools import groupby, pairwise

from chaintag.formats.base import (
    HALF,
    NEARLY_ALL,
    WELL_OVER_HALF,
    are_several,
    large_majority,
    most,
    nearly_all,
    tokens,
)
from chaintag.formats.column_stats import (
    GOLD_NAMES,
    PREDICTED_NAMES,
    TAG_NAMES,
    TEXT_NAMES,
    WORD_NAMES,
    ColumnStats,
    column_named_like,
    is_written_like_tag,
)
from chaintag.formats.options import ALL, ReadOptions
from chaintag.formats.table import DOCSTART, Columns, Dialect, ends_sentence, may_be_no_token

# Whether lines that are cut at one separator make a table.
#
# Tabs nearly always mean columns. Commas and spaces also occur in sentences, so they need more proof.


ROWS_TO_JUDGE = 200
ENOUGH_ROWS = 10  # to tell what kind of values a column has
WIDEST = 100  # table that is not one of tabs
NARROW = 4  # columns, as in CoNLL-2003; few sentences are so short

_WIDEST_SPACED = 16  # columns; more cells than that, in rows that are not all alike, are the words of sentences
_NARROWEST_RAGGED = 6  # PropBank's layouts have these, and then a column for each predicate of the sentence
_FEWEST_BARE_ROWS = 4  # of `a,b`, where nothing looks like a tag
_FEWEST_ROWS_IN_RUNS = 6  # of `a b`, likewise

Row = list[str]


class TableShape:
    """How the `lines` that may be tokens look when they are cut in one way."""

    def __init__(self, head: list[str], lines: list[str], dialect: Dialect, known_tags: Collection[str]) -> None:
        self.dialect = dialect
        self._head = head
        self._lines = lines
        self._known_tags = known_tags
        self._rows = _rows(lines, dialect)
        widths = Counter(len(row) for row in self._rows if len(row) > 1)
        is_wide = len(widths) > 1 and min(widths) >= _NARROWEST_RAGGED
        self.is_ragged = is_wide and has_width_by_sentence(head, dialect)
        if self.is_ragged:
            widths = Counter({min(widths): widths.total()})
        self.width, of_that_width = widths.most_common(1)[0] if widths else (0, 0)
        self.full = [row[: self.width] for row in self._rows if len(row) == self.width or self.is_ragged]

        evenness = of_that_width / max(1, widths.total())
        self._is_roughly_even = evenness >= WELL_OVER_HALF
        self._is_even = evenness >= NEARLY_ALL
        self._is_wholly_even = evenness == 1
        self._covers_most_lines = of_that_width >= HALF * len(self._rows)
        self._breaks = sum(not ends_sentence(a) and ends_sentence(b) for a, b in pairwise(head))

    def is_table(self, forced: bool) -> bool:
        """Whether the cuts are columns. If `forced`, the user has said that the file is some table."""
        if self.dialect.separator == "\t":
            return self._has_tabs_throughout() and (forced or (self._is_roughly_even and not self._are_sentences()))
        if self.width > WIDEST and not forced:
            return False
        if self.dialect.separator == " ":
            return forced or (self._covers_most_lines and self._are_spaced_columns())
        return self._covers_most_lines and self._is_roughly_even and self._are_separated_values(forced)

    # Tabs

    def _has_tabs_throughout(self) -> bool:
        separated_otherwise = [row for row in self._rows if len(row) == 1 and re.search(r".[ ,;].", row[0])]
        return sum(len(row) > 1 for row in self._rows) >= len(separated_otherwise)

    def _are_sentences(self) -> bool:
        """Whether these lines are sentences after all: of word/TAG tokens, or with spaces where a tag would be."""
        if nearly_all((token for row in self._rows for token in tokens(" ".join(row))), is_slashed):
            return True
        last = [_last_filled(row) for row in self._rows]
        are_labels = self._look_like_tags(last) or len(set(last)) < HALF * len(last)
        return most(last, lambda cell: " " in cell) and not are_labels

    # Commas and semicolons

    def _are_separated_values(self, forced: bool) -> bool:
        """Whether these are rows such as `ferry,NOUN`, and not clauses such as `It left, and so did we`."""
        if self._marks_spans():
            return True
        ends_are_single_words = large_majority(self.full, lambda row: " " not in row[0] + row[-1])
        if not ends_are_single_words:
            return False
        if self._look_like_tags(list(map(_last_filled, self.full))):
            return True
        has_no_spaces = nearly_all(self._lines, lambda line: " " not in line.strip(" "))
        return self._is_even and has_no_spaces and (forced or len(self.full) >= _FEWEST_BARE_ROWS)

    # Spaces

    def _are_spaced_columns(self) -> bool:
        """Whether these are rows such as `ferry NN B-NP`, and not sentences that happen to be of one length."""
        rows = len(self.full)
        if self._has_conll_marks():
            return rows > 1 or self._is_even
        if not self._is_even:
            return False
        if self._look_like_tags(self._column(-1)):
            return rows > 1 and (self._come_in_runs() or self.width <= NARROW)
        has_tags = any(self._look_like_tags(self._column(index)) for index in range(self.width))
        if rows >= ENOUGH_ROWS and (has_tags or self._numbers_its_rows()):
            return True
        has_several_runs = self._come_in_runs() and self._breaks > 1 and rows >= _FEWEST_ROWS_IN_RUNS
        return has_several_runs and not most(self._column(-1), _is_punctuation)  # as short sentences end

    def _has_conll_marks(self) -> bool:
        has_documents = any(line.startswith(DOCSTART) for line in self._head)
        return has_documents or (self._is_roughly_even and self._marks_spans())

    def _come_in_runs(self) -> bool:
        """Whether blank lines part the rows into groups, as they part tokens into sentences."""
        could_be_rows = self.width <= _WIDEST_SPACED or self.is_ragged or self._is_wholly_even
        return could_be_rows and 0 < self._breaks <= HALF * len(self.full)

    def _numbers_its_rows(self) -> bool:
        columns = [ColumnStats([self._column(index)[1:]]) for index in range(self.width)]  # the first may be a header
        has_room = self.width > 2  # beside the word and the tag
        return has_room and any(column.counts_up or column.numbers_sentences for column in columns)

    # What the columns hold

    def _column(self, index: int) -> list[str]:
        return [row[index] for row in self.full]

    def _look_like_tags(self, cells: list[str]) -> bool:
        def is_like_tag(cell: str) -> bool:
            return is_written_like_tag(cell) or (cell in self._known_tags and any(map(str.isalpha, cell)))

        return most(cells, is_like_tag)

    def _marks_spans(self) -> bool:
        return any(ColumnStats([self._column(index)]).marks_spans for index in range(self.width))


def is_slashed(token: str) -> bool:
    return 0 < token.rfind("/") < len(token) - 1


def has_width_by_sentence(head: list[str], dialect: Dialect) -> bool:
    """Whether the number of columns changes, but only from one sentence to the next."""
    sentences = [list(lines) for is_gap, lines in groupby(head, may_be_no_token) if not is_gap]
    widths = [{len(dialect.try_split(line)) for line in lines} for lines in sentences]
    has_long_sentences = are_several([line for lines in sentences for line in lines], sentences)
    return has_long_sentences and all(len(each) == 1 for each in widths) and len(set().union(*widths)) > 1


def is_all_quoted(lines: list[str]) -> bool:
    """Whether a spreadsheet has quoted every cell. Otherwise, in a file of tabs, a quotation mark is a word."""
    rows = [line.strip(" \t") for line in lines[:ROWS_TO_JUDGE]]
    return len(rows) > 1 and all(re.fullmatch(r'"(.+"\t".*|"\t")"', row) for row in rows)


def _rows(lines: list[str], dialect: Dialect) -> list[Row]:
    """The cells of each line. If all have as many separators, empty cells at the end are cells too."""
    rows = [(line, row) for line in lines if (row := dialect.try_split(line))]
    has_constant_width = len({len(dialect.split(line)) for line, _ in rows}) == 1
    has_two_filled = any(len(row) > 1 for _, row in rows)
    return [dialect.split(line) if has_constant_width and has_two_filled else row for line, row in rows]


def _is_punctuation(cell: str) -> bool:
    return re.fullmatch(r"[.!?…。,;:\"”')]+", cell) is not None


def _last_filled(row: Row) -> str:
    return next(filter(None, reversed(row)))


# Finding the row that names a table's columns: by names that we know, or else by how it differs from the rest.


TITLE_LINES = 8  # how far down a spreadsheet's header may be

_LIKE_A_NAME = re.compile(r"[^\W\d][\w #./-]*|")
_FEWEST_TO_COMPARE = 3  # values below a cell
_MOST_CATEGORIES = 100  # in a column of labels, as against one of words


def are_like_names(cells: Row) -> bool:
    return all(map(_LIKE_A_NAME.fullmatch, cells))


def has_known_name(cells: Row, read_options: ReadOptions) -> bool:
    """Whether a flag names one of these cells, or one is a usual name for words or tags."""
    is_flagged = bool({*read_options.columns, read_options.word_column} & set(cells))
    return is_flagged or column_named_like([*WORD_NAMES, *TEXT_NAMES, *TAG_NAMES], cells) is not None


def table_with_named_header(head: list[str]) -> Columns | None:
    """The table whose header names a word and a tag, if the file has such a header."""
    filled = [(number, line) for number, line in enumerate(head[:ROWS_TO_JUDGE], 1) if line.strip(" \t,;")]
    for number, line in filled[:TITLE_LINES]:
        for separator in "\t,;|":
            dialect = Dialect(separator, quoted=True)
            cells = dialect.try_split(line)
            if (
                column_named_like(WORD_NAMES, cells) is None
                or column_named_like([*TAG_NAMES[:-1], *GOLD_NAMES, *PREDICTED_NAMES], cells) is None
            ):
                continue
            # "word<TAB>POS" deep in a plain file is a token, not a header: a title fills one cell.
            above = [earlier for n, earlier in filled if n < number and not may_be_no_token(earlier)]
            if separator == "\t" and any(len(dialect.try_split(earlier)) > 1 for earlier in above):
                continue
            quoted = separator != "\t" or line.startswith('"') or any('""""' in row for row in head)
            return Columns(Dialect(separator, quoted), len(cells), head, number, cells)
    return None


def guess_header(head: Sequence[str], shape: TableShape, read_options: ReadOptions, known_tags: Collection[str]) -> int:
    """The number of the line that names the columns in words that we may not know, or 0."""
    number = next((number for number, line in enumerate(head, 1) if not may_be_no_token(line)), 0)
    if not number or len(shape.full) <= 1:
        return 0
    first = shape.dialect.try_split(head[number - 1])
    first += [""] * (shape.width - len(first))
    if first != shape.full[0] or not are_like_names(first) or set(first) & set(known_tags):
        return 0

    is_flagged = {*read_options.columns, read_options.word_column} & set(first) - {ALL, "upos", "xpos", "feats"}
    has_word_name = column_named_like([*WORD_NAMES, *TEXT_NAMES], first) is not None
    has_tag_name = column_named_like(TAG_NAMES, first) is not None
    if is_flagged or (has_word_name and has_tag_name):
        return number
    if len(shape.full) < ENOUGH_ROWS and not (has_word_name or has_tag_name):
        return 0
    return number if _is_unlike_the_rest(first, shape.full[1:]) else 0


def _is_unlike_the_rest(first: Row, rest: list[Row]) -> bool:
    below = [ColumnStats([[row[index] for row in rest]]) for index in range(len(first))]
    cells = list(zip(first, below, strict=True))
    recurs = first in rest or any(_is_a_usual_value(name, column) for name, column in cells)
    return not recurs and any(_stands_out(name, column) for name, column in cells)


def _is_a_usual_value(name: str, column: ColumnStats) -> bool:
    return name in column.counts and column.distinct <= _MOST_CATEGORIES and column.values_recur


def _stands_out(name: str, column: ColumnStats) -> bool:
    """Whether a first cell is not of a kind with those below it."""
    if name in column.counts or len(column.values) < _FEWEST_TO_COMPARE:
        return False
    if column.is_numeric:
        return True
    if column.marks_spans:
        return not (ColumnStats([[name, "O"]]).marks_spans or name == "O")
    all_upper_case = column.is_written_like_tags and all(value == value.upper() for value in column.counts)
    if all_upper_case:
        return name != name.upper()
    all_lower_case = column.values_recur and all(value == value.lower() for value in column.counts)
    return (all_lower_case and name != name.lower()) or (column.is_closed and column.distinct <= _MOST_CATEGORIES)
