"""Finding the separator, the width and the header of a table."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Sequence
from itertools import groupby, islice, pairwise

from chaintag.corpora.formats.base import Format, is_blank, tokens
from chaintag.corpora.formats.cells import Dialect
from chaintag.corpora.formats.columns import Columns
from chaintag.corpora.formats.comments import DOCSTART, ends_sentence, may_be_no_token
from chaintag.corpora.formats.sentence_rows import SentenceRows, is_list, items, whole_rows
from chaintag.corpora.formats.slash import SENTENCE_MARKS
from chaintag.corpora.reading import names
from chaintag.corpora.reading.options import ALL, Known, Reading
from chaintag.corpora.reading.profile import Profile, is_written_like_tag, share

_LINES = 2000  # that a table is judged from
_LONGEST_LINE = 20_000  # characters of each
_WIDEST = 100  # table that is not one of tabs
_TITLE_LINES = 8  # how far down a spreadsheet's header may be
_LIKE_A_NAME = re.compile(r"[^\W\d][\w #./-]*|")

Row = list[str]


def find_table(head: list[str], reading: Reading, known: Known, has_inline_tags: bool) -> Format | None:
    head = [line[:_LONGEST_LINE] for line in head[:_LINES]]
    return (
        _sentence_rows(head, reading)
        or _with_named_header(head)
        or _by_shape(head, reading, known.tags, has_inline_tags)
    )


def is_slashed(token: str) -> bool:
    return 0 < token.rfind("/") < len(token) - 1


def is_vertical(head: list[str]) -> bool:
    """One token a line, with breaks. With no breaks, those are sentences of one word."""
    is_break = [is_blank(line) or line.strip(" \t") in SENTENCE_MARKS or _closes(line) for line in head]
    has_break = any(line.strip(" \t") in SENTENCE_MARKS for line in head) or (False, True) in pairwise(is_break)
    rows = [line for line in head if not may_be_no_token(line)] or [line for line in head if not is_blank(line)]
    return has_break and share(rows, lambda line: len(tokens(line)) == 1) > 0.95


def has_width_by_sentence(head: list[str], dialect: Dialect) -> bool:
    """Whether the number of columns changes, but only from one sentence to the next."""
    sentences = [list(lines) for is_gap, lines in groupby(head, may_be_no_token) if not is_gap]
    widths = [{len(dialect.try_split(line)) for line in lines} for lines in sentences]
    has_long_sentences = sum(map(len, sentences)) >= 2 * len(sentences)
    return has_long_sentences and all(len(each) == 1 for each in widths) and len(set().union(*widths)) > 1


def _closes(line: str) -> bool:
    return line.startswith("</") and ends_sentence(line)


# A sentence in each row


def _sentence_rows(head: list[str], reading: Reading) -> SentenceRows | None:
    has_quoted_lists = any(re.search(r'(^|\t)"\[', line) for line in head[:50])
    for dialect in (Dialect("\t", has_quoted_lists), Dialect(",", True), Dialect(";", True)):
        rows = islice(whole_rows(enumerate(head, 1), dialect), 200)
        numbered = [(number, cells) for number, row in rows if (cells := dialect.try_split(row))]
        named = [
            (n, cells) for n, cells in numbered[:-1][:_TITLE_LINES] if _names_sentences(head[n - 1], cells, reading)
        ]
        header, header_cells = named[0] if named else (0, [])
        body = [cells for number, cells in numbered if number > header]
        width = len(header_cells or (body[0] if body else []))
        if 1 < width <= _WIDEST and (column := _column_of_sentences(body, width, header_cells)) is not None:
            return SentenceRows(dialect, width, column, header, header_cells)
    return None


def _names_sentences(line: str, cells: Row, reading: Reading) -> bool:
    is_named = names.find([*names.WORD, *names.TEXT], cells) is not None or reading.word_column in cells
    is_prose = re.search(r"[,;] ", line) and names.find([*names.TAG, *names.ROW_ID], cells) is None  # "Hello, text"
    return is_named and not is_prose and len(cells) > 1 and all(map(_LIKE_A_NAME.fullmatch, cells))


def _column_of_sentences(rows: list[Row], width: int, header: Row) -> int | None:
    """One that holds lists: written as such, or with a list of as many tags beside it, or named as the words."""
    columns = [[row[column] if column < len(row) else "" for row in rows] for column in range(width)]
    named = names.find([*names.WORD, *names.TEXT], header)
    for column in ([] if named is None else [named]) + list(range(width)):
        cells = columns[column]
        if share(cells, lambda cell: is_list(cell) and cell[1:2] in "'\"") > 0.8:
            return column
        lists = [items(cell) for cell in cells]
        if share(lists, lambda words: len(words) > 1) < 0.5 or _repeats_down_the_rows(cells):
            continue
        if column == named or any(_are_its_tags(other, lists) for other in columns if other is not cells):
            return column
    return None


def _repeats_down_the_rows(cells: list[str]) -> bool:
    """As a sentence does that is written beside each of its tokens."""
    return share(pairwise(cells), lambda pair: pair[0] == pair[1]) > 0.5


def _are_its_tags(cells: list[str], sentences: list[list[str]]) -> bool:
    lists = [items(cell) for cell in cells]
    as_long = share(zip(lists, sentences, strict=True), lambda pair: len(pair[0]) == len(pair[1])) > 0.8
    return as_long and Profile(lists).is_written_like_tags and not Profile(sentences).is_numeric


# A token in each row


def _with_named_header(head: list[str]) -> Columns | None:
    filled = [(number, line) for number, line in enumerate(head[:200], 1) if line.strip(" \t,;")]
    for number, line in filled[:_TITLE_LINES]:
        for separator in "\t,;|":
            dialect = Dialect(separator, quoted=True)
            cells = dialect.try_split(line)
            if names.find(names.WORD, cells) is None or names.find(names.TAG[:-1], cells) is None:
                continue
            # "word<TAB>POS" deep in a plain file is a token, not a header: a title fills one cell.
            above = [earlier for n, earlier in filled if n < number and not may_be_no_token(earlier)]
            if separator == "\t" and any(len(dialect.try_split(earlier)) > 1 for earlier in above):
                continue
            quoted = separator != "\t" or line.startswith('"') or any('""""' in row for row in head)
            return Columns(Dialect(separator, quoted), len(cells), head, number, cells)
    return None


def _by_shape(head: list[str], reading: Reading, known_tags: Collection[str], has_inline_tags: bool) -> Columns | None:
    """Try each separator. Tabs mean columns; commas and spaces also occur in sentences, so they need more proof."""
    lines = [line for line in head if not may_be_no_token(line)]
    lines = lines or [line for line in head if not is_blank(line) and not line.startswith(("# ", DOCSTART))]
    has_tabs = share(lines, lambda line: "\t" in line.strip(" ")) > 0.9 and reading.format == "columns"
    only_tabs = has_tabs or (has_inline_tags and reading.format != "columns")
    for separator in "\t" if only_tabs else "\t,; ":
        quoted = separator in ",;" or (separator == "\t" and _all_quoted(lines))
        shape = _Shape(head, lines, Dialect(separator, quoted), known_tags)
        if shape.width and shape.is_table(forced=reading.format == "columns"):
            header = _header(head, shape, reading, known_tags)
            cells = shape.dialect.split(head[header - 1])[: shape.width] if header else []
            table = Columns(shape.dialect, shape.width, head, header, cells, shape.is_ragged)
            table.header_is_a_guess = bool(header) and not _has_known_name(cells, reading)
            return table
    return None


class _Shape:
    """How the `lines` that may be tokens look when they are cut in one way."""

    def __init__(self, head: list[str], lines: list[str], dialect: Dialect, known_tags: Collection[str]) -> None:
        self.dialect = dialect
        self._head = head
        self._lines = lines
        self._known_tags = known_tags
        self.rows = _rows(lines, dialect)
        widths = Counter(len(row) for row in self.rows if len(row) > 1)
        self.is_ragged = len(widths) > 1 and min(widths) > 5 and has_width_by_sentence(head, dialect)
        if self.is_ragged:
            widths = Counter({min(widths): widths.total()})
        self.width, count = widths.most_common(1)[0] if widths else (0, 0)
        self.full = [row[: self.width] for row in self.rows if len(row) == self.width or self.is_ragged]
        self._evenness = count / max(1, widths.total())
        self._is_most_lines = 2 * count >= len(self.rows)
        self._breaks = sum(not ends_sentence(a) and ends_sentence(b) for a, b in pairwise(head))

    def is_table(self, forced: bool) -> bool:
        if self.dialect.separator == "\t":
            return self._has_tabs_throughout() and (forced or (self._evenness >= 0.6 and not self._are_sentences()))
        if self.width > _WIDEST and not forced:
            return False
        if self.dialect.separator == " ":
            return forced or (self._is_most_lines and self._are_spaced_columns())
        return self._is_most_lines and self._evenness >= 0.6 and self._are_separated_values(forced)

    def column(self, index: int) -> list[str]:
        return [row[index] for row in self.full]

    def _has_tabs_throughout(self) -> bool:
        separated_otherwise = [row for row in self.rows if len(row) == 1 and re.search(r".[ ,;].", row[0])]
        return sum(len(row) > 1 for row in self.rows) >= len(separated_otherwise)

    def _are_sentences(self) -> bool:
        """Whether these lines, cut at tabs, are sentences after all: of word/TAG tokens, or with spaces for a tag."""
        if share((token for row in self.rows for token in tokens(" ".join(row))), is_slashed) > 0.9:
            return True
        last = [_last_filled(row) for row in self.rows]
        are_labels = self._look_like_tags(last) or len(set(last)) < 0.5 * len(last)
        return share(last, lambda cell: " " in cell) > 0.5 and not are_labels

    def _are_separated_values(self, forced: bool) -> bool:
        if share(self.full, lambda row: " " not in row[0] + row[-1]) <= 0.8 and not self._marks_spans():
            return False
        if self._look_like_tags(list(map(_last_filled, self.full))) or self._marks_spans():
            return True
        has_no_spaces = share(self._lines, lambda line: " " not in line.strip(" ")) > 0.9
        return self._evenness >= 0.9 and has_no_spaces and (forced or len(self.full) >= 4)

    def _are_spaced_columns(self) -> bool:
        """Whether lines of equal length are tokens. Their mark is to come in runs, with breaks between."""
        if any(line.startswith(DOCSTART) for line in self._head) or (self._evenness >= 0.6 and self._marks_spans()):
            return len(self.full) > 1 or self._evenness >= 0.9
        if self._evenness < 0.9:
            return False
        rows = len(self.full)
        in_runs = 0 < self._breaks <= rows / 2 and (self.width <= 16 or self.is_ragged or self._evenness == 1)
        if self._look_like_tags(self.column(-1)):
            return rows > 1 and (in_runs or self.width <= 4)
        has_tags = any(self._look_like_tags(self.column(index)) for index in range(self.width))
        if rows >= 10 and (has_tags or self._numbers_its_rows()):
            return True
        # Short sentences come in runs too, but end in punctuation.
        return in_runs and self._breaks > 1 and rows >= 6 and share(self.column(-1), _is_punctuation) <= 0.5

    def _numbers_its_rows(self) -> bool:
        columns = [Profile([self.column(index)[1:]]) for index in range(self.width)]  # the first may be a header
        return self.width > 2 and any(column.counts_up or column.numbers_sentences for column in columns)

    def _look_like_tags(self, cells: list[str]) -> bool:
        def is_like_tag(cell: str) -> bool:
            return is_written_like_tag(cell) or (cell in self._known_tags and any(map(str.isalpha, cell)))

        return share(cells, is_like_tag) > 0.5

    def _marks_spans(self) -> bool:
        return any(Profile([self.column(index)]).marks_spans for index in range(self.width))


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


def _all_quoted(lines: list[str]) -> bool:
    """A quotation mark in a file of tabs is ordinary text, unless a spreadsheet has put them around every cell."""
    return len(lines) > 1 and all(re.fullmatch(r'"(.+"\t".*|"\t")"', line.strip(" \t")) for line in lines[:200])


def _header(head: Sequence[str], shape: _Shape, reading: Reading, known_tags: Collection[str]) -> int:
    """The number of the line that names the columns in words that we may not know, or 0."""
    number = next((number for number, line in enumerate(head, 1) if not may_be_no_token(line)), 0)
    if not number or len(shape.full) < 2:
        return 0
    first = shape.dialect.try_split(head[number - 1])
    first += [""] * (shape.width - len(first))
    if first != shape.full[0] or not all(map(_LIKE_A_NAME.fullmatch, first)) or set(first) & set(known_tags):
        return 0
    if {*reading.columns, reading.word_column} & set(first) - {ALL, "upos", "xpos", "feats"}:
        return number

    below = [Profile([[row[index] for row in shape.full[1:]]]) for index in range(shape.width)]
    has_word_name = names.find([*names.WORD, *names.TEXT], first) is not None
    has_tag_name = names.find(names.TAG, first) is not None
    if has_word_name and has_tag_name:
        return number
    if len(shape.full) < 10 and not (has_word_name or has_tag_name):  # too few rows to tell a kind by
        return 0
    cells = list(zip(first, below, strict=True))
    recurs = first in shape.full[1:] or any(_is_a_usual_value(name, column) for name, column in cells)
    return number if not recurs and any(_stands_out(name, column) for name, column in cells) else 0


def _is_a_usual_value(name: str, column: Profile) -> bool:
    return name in column.counts and column.distinct <= 100 and 2 * column.distinct <= len(column.values)


def _has_known_name(cells: Row, reading: Reading) -> bool:
    is_flagged = bool({*reading.columns, reading.word_column} & set(cells))
    return is_flagged or names.find([*names.WORD, *names.TEXT, *names.TAG], cells) is not None


def _is_closed(column: Profile) -> bool:
    """Whether it has so few values, each so often, that a new one would be a surprise."""
    return len(column.values) >= 20 and sum(count == 1 for count in column.counts.values()) <= len(column.values) / 100


def _stands_out(name: str, column: Profile) -> bool:
    """Whether a first cell is not of a kind with those below it."""
    if name in column.counts or len(column.values) < 3:
        return False
    if column.is_numeric:
        return True
    if column.marks_spans:
        return not (Profile([[name, "O"]]).marks_spans or name == "O")
    has_lower_case = name != name.upper()
    all_upper_case = column.is_written_like_tags and all(value == value.upper() for value in column.counts)
    if all_upper_case:
        return has_lower_case
    all_lower_case = 2 * column.distinct <= len(column.values) and all(
        value == value.lower() for value in column.counts
    )
    return (all_lower_case and name != name.lower()) or (_is_closed(column) and column.distinct <= 100)
