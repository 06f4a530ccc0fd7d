"""Detecting a table with a token on each line, with its separator, its width and its header.

A header that names a word and a tag settles the matter. Otherwise `_TableShape` tries each separator in turn. Tabs
nearly always mean columns. Commas and spaces also occur in sentences, so they need more proof. Such a table may still
have a header, which is then found by how it differs from the other rows.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Sequence
from itertools import pairwise

from chaintag.formats.base import (
    HALF,
    NEARLY_ALL,
    ROWS_TO_JUDGE,
    WELL_OVER_HALF,
    is_blank,
    large_majority,
    most,
    nearly_all,
    split_at_spaces,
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
from chaintag.formats.slash import is_slashed
from chaintag.formats.table import (
    DOCSTART,
    Dialect,
    TableFormat,
    ends_sentence,
    has_width_by_sentence,
    may_be_non_token,
)

WIDEST = 100  # columns, unless tabs separate them
NARROW = 4  # columns, as in CoNLL-2003; few sentences are so short
TITLE_LINES = 8  # how far down a spreadsheet's header may be

_ENOUGH_ROWS = 10  # to tell what kind of values a column has
_WIDEST_SPACED = 16  # columns; more cells than that, in rows that are not all alike, are the words of sentences
_NARROWEST_RAGGED = 6  # PropBank's layouts have these, and then a column for each predicate of the sentence
_FEWEST_BARE_ROWS = 4  # of `a,b`, where nothing looks like a tag
_FEWEST_ROWS_IN_RUNS = 6  # of `a b`, likewise
_FEWEST_TO_COMPARE = 3  # values below a cell
_MOST_CATEGORIES = 100  # in a column of labels, as against one of words

_LIKE_A_NAME = re.compile(r"[^\W\d][\w #./-]*|")
_SURE_TAG_NAMES = [*TAG_NAMES[:-1], *GOLD_NAMES, *PREDICTED_NAMES]  # without loose ones such as `class`

Row = list[str]


def detect_table_by_header(head: list[str]) -> TableFormat | None:
    """Return the table whose header names a word and a tag, or None if the file has no such header."""
    filled = [(number, line) for number, line in enumerate(head[:ROWS_TO_JUDGE], 1) if line.strip(" \t,;")]
    for number, line in filled[:TITLE_LINES]:
        for separator in "\t,;|":
            dialect = Dialect(separator, quoted=True)
            cells = dialect.try_split(line)
            if column_named_like(WORD_NAMES, cells) is None or column_named_like(_SURE_TAG_NAMES, cells) is None:
                continue
            # "word<TAB>POS" deep in a plain file is a token, not a header: a title fills one cell.
            above = [earlier for n, earlier in filled if n < number and not may_be_non_token(earlier)]
            if separator == "\t" and any(len(dialect.try_split(earlier)) > 1 for earlier in above):
                continue
            quoted = separator != "\t" or line.startswith('"') or any('""""' in row for row in head)
            return TableFormat(Dialect(separator, quoted), len(cells), head, number, cells)
    return None


def detect_table_by_shape(
    head: list[str], read_options: ReadOptions, known_tags: Collection[str], has_inline_tags: bool
) -> TableFormat | None:
    """Return the table made by the first separator that splits the lines into plausible columns, or else None."""
    lines = [line for line in head if not may_be_non_token(line)]
    lines = lines or [line for line in head if not is_blank(line) and not line.startswith(("# ", DOCSTART))]
    forced = read_options.format == "columns"
    only_tabs = nearly_all(lines, lambda line: "\t" in line.strip(" ")) if forced else has_inline_tags
    for separator in "\t" if only_tabs else "\t,; ":
        quoted = separator in ",;" or (separator == "\t" and _is_all_quoted(lines))
        shape = _TableShape(head, lines, Dialect(separator, quoted), known_tags)
        if shape.width and shape.is_table(forced):
            header = _guess_header(head, shape, read_options, known_tags)
            cells = shape.dialect.split(head[header - 1])[: shape.width] if header else []
            table = TableFormat(shape.dialect, shape.width, head, header, cells, shape.is_ragged)
            table.header_is_a_guess = bool(header) and not _has_known_name(cells, read_options)
            return table
    return None


# The shape of the rows


class _TableShape:
    """How the `lines` that may be tokens look when they are split by one dialect."""

    def __init__(self, head: list[str], lines: list[str], dialect: Dialect, known_tags: Collection[str]) -> None:
        self.dialect = dialect
        self._head = head
        self._lines = lines
        self._known_tags = known_tags
        self._rows = _split_rows(lines, dialect)
        widths = Counter(len(row) for row in self._rows if len(row) > 1)
        is_wide = len(widths) > 1 and min(widths) >= _NARROWEST_RAGGED
        self.is_ragged = is_wide and has_width_by_sentence(head, dialect)
        if self.is_ragged:
            widths = Counter({min(widths): widths.total()})
        self.width, of_that_width = widths.most_common(1)[0] if widths else (0, 0)
        self.full_rows = [row[: self.width] for row in self._rows if len(row) == self.width or self.is_ragged]

        evenness = of_that_width / max(1, widths.total())
        self._is_roughly_even = evenness >= WELL_OVER_HALF
        self._is_even = evenness >= NEARLY_ALL
        self._is_wholly_even = evenness == 1
        self._covers_most_lines = of_that_width >= HALF * len(self._rows)
        self._breaks = sum(not ends_sentence(a) and ends_sentence(b) for a, b in pairwise(head))

    def is_table(self, forced: bool) -> bool:
        """Whether the cells form columns. If `forced`, the user has said that the file is a table."""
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
        if nearly_all((token for row in self._rows for token in split_at_spaces(" ".join(row))), is_slashed):
            return True
        last = [_last_filled(row) for row in self._rows]
        are_labels = self._look_like_tags(last) or len(set(last)) < HALF * len(last)
        return most(last, lambda cell: " " in cell) and not are_labels

    # Commas and semicolons

    def _are_separated_values(self, forced: bool) -> bool:
        """Whether these are rows such as `ferry,NOUN`, and not clauses such as `It left, and so did we`."""
        if self._marks_spans():
            return True
        ends_are_single_words = large_majority(self.full_rows, lambda row: " " not in row[0] + row[-1])
        if not ends_are_single_words:
            return False
        if self._look_like_tags(list(map(_last_filled, self.full_rows))):
            return True
        has_no_spaces = nearly_all(self._lines, lambda line: " " not in line.strip(" "))
        return self._is_even and has_no_spaces and (forced or len(self.full_rows) >= _FEWEST_BARE_ROWS)

    # Spaces

    def _are_spaced_columns(self) -> bool:
        """Whether these are rows such as `ferry NN B-NP`, and not sentences that happen to be of one length."""
        rows = len(self.full_rows)
        if self._has_conll_marks():
            return rows > 1 or self._is_even
        if not self._is_even:
            return False
        if self._look_like_tags(self._column(-1)):
            return rows > 1 and (self._come_in_runs() or self.width <= NARROW)
        has_tags = any(self._look_like_tags(self._column(index)) for index in range(self.width))
        if rows >= _ENOUGH_ROWS and (has_tags or self._numbers_its_rows()):
            return True
        has_several_runs = self._come_in_runs() and self._breaks > 1 and rows >= _FEWEST_ROWS_IN_RUNS
        return has_several_runs and not most(self._column(-1), _is_punctuation)  # as short sentences end

    def _has_conll_marks(self) -> bool:
        has_documents = any(line.startswith(DOCSTART) for line in self._head)
        return has_documents or (self._is_roughly_even and self._marks_spans())

    def _come_in_runs(self) -> bool:
        """Whether blank lines separate the rows into groups, as they separate tokens into sentences."""
        could_be_rows = self.width <= _WIDEST_SPACED or self.is_ragged or self._is_wholly_even
        return could_be_rows and 0 < self._breaks <= HALF * len(self.full_rows)

    def _numbers_its_rows(self) -> bool:
        columns = [ColumnStats([self._column(index)[1:]]) for index in range(self.width)]  # the first may be a header
        has_room = self.width > 2  # beside the word and the tag
        return has_room and any(column.counts_up or column.numbers_sentences for column in columns)

    # What the columns hold

    def _column(self, index: int) -> list[str]:
        return [row[index] for row in self.full_rows]

    def _look_like_tags(self, cells: list[str]) -> bool:
        def is_like_tag(cell: str) -> bool:
            return is_written_like_tag(cell) or (cell in self._known_tags and any(map(str.isalpha, cell)))

        return most(cells, is_like_tag)

    def _marks_spans(self) -> bool:
        return any(ColumnStats([self._column(index)]).marks_spans for index in range(self.width))


def _is_all_quoted(lines: list[str]) -> bool:
    """Whether a spreadsheet has quoted every cell. Otherwise, in a file of tabs, a quotation mark is a word."""
    rows = [line.strip(" \t") for line in lines[:ROWS_TO_JUDGE]]
    return len(rows) > 1 and all(re.fullmatch(r'"(.+"\t".*|"\t")"', row) for row in rows)


def _split_rows(lines: list[str], dialect: Dialect) -> list[Row]:
    """The cells of each line. If all have as many separators, empty cells at the end are cells too."""
    rows = [(line, row) for line in lines if (row := dialect.try_split(line))]
    has_constant_width = len({len(dialect.split(line)) for line, _ in rows}) == 1
    has_two_filled = any(len(row) > 1 for _, row in rows)
    return [dialect.split(line) if has_constant_width and has_two_filled else row for line, row in rows]


def _is_punctuation(cell: str) -> bool:
    return re.fullmatch(r"[.!?…。,;:\"”')]+", cell) is not None


def _last_filled(row: Row) -> str:
    return next(filter(None, reversed(row)))


# The header


def _guess_header(
    head: Sequence[str], shape: _TableShape, read_options: ReadOptions, known_tags: Collection[str]
) -> int:
    """Return the number of the line that names the columns, perhaps by unfamiliar names, or 0 if there is none."""
    number = next((number for number, line in enumerate(head, 1) if not may_be_non_token(line)), 0)
    if not number or len(shape.full_rows) <= 1:
        return 0
    first = shape.dialect.try_split(head[number - 1])
    first += [""] * (shape.width - len(first))
    if first != shape.full_rows[0] or not are_like_names(first) or set(first) & set(known_tags):
        return 0

    is_flagged = {*read_options.columns, read_options.word_column} & set(first) - {ALL, "upos", "xpos", "feats"}
    has_word_name = column_named_like([*WORD_NAMES, *TEXT_NAMES], first) is not None
    has_tag_name = column_named_like(TAG_NAMES, first) is not None
    if is_flagged or (has_word_name and has_tag_name):
        return number
    if len(shape.full_rows) < _ENOUGH_ROWS and not (has_word_name or has_tag_name):
        return 0
    return number if _is_unlike_the_rest(first, shape.full_rows[1:]) else 0


def are_like_names(cells: Row) -> bool:
    """Whether each cell could be the name of a column."""
    return all(map(_LIKE_A_NAME.fullmatch, cells))


def _has_known_name(cells: Row, read_options: ReadOptions) -> bool:
    """Whether a flag names one of these cells, or one is a usual name for words or tags."""
    is_flagged = bool({*read_options.columns, read_options.word_column} & set(cells))
    return is_flagged or column_named_like([*WORD_NAMES, *TEXT_NAMES, *TAG_NAMES], cells) is not None


def _is_unlike_the_rest(first: Row, rest: list[Row]) -> bool:
    """Whether some cell of the first row stands out from its column, and none is a usual value there."""
    below = [ColumnStats([[row[index] for row in rest]]) for index in range(len(first))]
    cells = list(zip(first, below, strict=True))
    recurs = first in rest or any(_is_a_usual_value(name, column) for name, column in cells)
    return not recurs and any(_stands_out(name, column) for name, column in cells)


def _is_a_usual_value(name: str, column: ColumnStats) -> bool:
    return name in column.counts and column.distinct <= _MOST_CATEGORIES and column.values_recur


def _stands_out(name: str, column: ColumnStats) -> bool:
    """Whether a first cell is of a different kind from the values below it."""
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
