"""The evidence for each column's role: its values in a file's first sentences, and its name in a header.

A `Sample` holds those sentences, and gives each column's `ColumnStats`. The lists of names, with `column_named_like`,
say what people usually call their columns.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import groupby, pairwise

import numpy as np

from chaintag.corpora.spans import SpanTags
from chaintag.formats.base import (
    ALL_BUT_STRAYS,
    HALF,
    LARGE_MAJORITY,
    NEARLY_ALL,
    WELL_OVER_HALF,
    BadLine,
    Format,
    Record,
    are_several,
    most,
    share,
)

_PLACEHOLDERS = frozenset({"_", "-", "?", "*", "--"})
_NUMBER = re.compile(r"-?\d+([-.:,]\d+)?(e-?\d+)?", re.ASCII)  # also an offset such as 6-9
_LAST_DIGITS = re.compile(r"(\d{1,18})\D*$", re.ASCII)
_MOST_SPAN_TAGS = 500
_MOST_NUMBERED_CLASSES = 40  # more numbers than this measure something
_ROWS_TO_AN_ID = 1.5  # at least, on average, or the ids number tokens
_IDS_IN_ORDER = 0.85  # the share of ids that follow the last; a corpus may have had sentences taken out
_ENOUGH_TO_BE_CLOSED = 20  # values
_SURPRISES = 0.01  # the share of a closed column's values that may occur only once
_SMALL_ALPHABET = 5  # words; those of DNA are four, and written like tags
_SMALL_VOCABULARY = 12  # words, as in toy data
_STEM = 3  # characters that a word shares with its lemma


class Sample:
    """A file's first sentences. `sample[column]` is a column's statistics, and `warnings` collects messages."""

    def __init__(self, format: Format, records: Sequence[Record], file: str) -> None:
        self.format = format
        self.records = records
        self.file = file
        self.is_fixed = format.roles is not None  # the format leaves no choice
        self.warnings: list[str] = []
        self._stats: dict[int, ColumnStats] = {}
        format.add_keys_of(records)
        self.columns = range(max(format.width, len(format.names)))

    def __getitem__(self, column: int) -> ColumnStats:
        if column not in self._stats:
            sentences = [self.format.column(r, column) or [""] * len(r.columns[0]) for r in self.records]
            self._stats[column] = ColumnStats(sentences)
        return self._stats[column]

    def is_named_like(self, patterns: Sequence[re.Pattern[str]], column: int) -> bool:
        return column_named_like(patterns, [self.format.name_of(column) or ""]) is not None

    def flag_for(self, column: int) -> str:
        """A column's name or number, as --column would give it."""
        return self.format.name_of(column) or str(column + 1)

    def shown(self, column: int) -> str:
        """Where a column is, with its first value, for a message."""
        place = self.format.place_of(column)
        values = self[column].values
        return f"{place} ({values[0][:30]})" if values else place

    def error(self, cause: str) -> BadLine:
        """The error to raise about the file's columns, placed at its first token."""
        return BadLine(self.records[0].line_of(0) if self.records else 1, cause)


class ColumnStats:
    """Statistics of one column, given its cells in each sentence of a sample. Its `values` are the filled cells."""

    def __init__(self, sentences: Sequence[Sequence[str]]) -> None:
        self.sentences = sentences
        self.cells = [cell for sentence in sentences for cell in sentence]
        self.values = [cell for cell in self.cells if cell]
        self.counts = Counter(self.values)
        self.distinct = len(self.counts)

    def _share_of_values(self, test: Callable[[str], object]) -> float:
        return sum(count for value, count in self.counts.items() if test(value)) / max(1, len(self.values))

    @cached_property
    def is_blank(self) -> bool:
        """Whether the column has only empty cells and placeholders such as `_`."""
        return self.counts.keys() <= _PLACEHOLDERS

    @cached_property
    def is_numeric(self) -> bool:
        return self._share_of_values(_NUMBER.fullmatch) > NEARLY_ALL

    @cached_property
    def counts_up(self) -> bool:
        """Whether the column numbers the tokens, of each sentence or of the whole file."""
        if self._share_of_values(_is_whole_number) < NEARLY_ALL:
            return False
        steps = ups = fitting = 0
        for sentence in self.sentences:
            numbers = [int(cell) for cell in sentence if _is_whole_number(cell)]
            start = min(numbers, default=0)
            for before, after in pairwise(numbers):
                steps += 1
                ups += after == before + 1
                fitting += after == before + 1 or after == start
        return ups > HALF * steps and fitting >= ALL_BUT_STRAYS * steps

    @cached_property
    def is_constant_in_sentence(self) -> bool:
        varies = any(len(set(sentence) - {""}) > 1 for sentence in self.sentences)
        return not varies and len(self.cells) > len(self.sentences)

    @cached_property
    def numbers_sentences(self) -> bool:
        """Whether the column has runs of one id after another, or an id on each run's first row."""
        ids = [value for value, _ in groupby(self.values)]
        has_runs = len(ids) > 1 and len(self.cells) >= _ROWS_TO_AN_ID * len(ids)
        if not has_runs or not self.cells[0] or self.marks_spans:
            return False
        numbers = [int(match[1]) for value in ids if (match := _LAST_DIGITS.search(value))]
        if len(numbers) < NEARLY_ALL * len(ids):
            return False
        goes_up = share(pairwise(numbers), lambda pair: pair[1] == pair[0] + 1) >= _IDS_IN_ORDER
        return goes_up or len(ids) == self.distinct

    @cached_property
    def marks_spans(self) -> bool:
        """Whether the values are tags of a span scheme, such as B-PER and O."""
        if not 0 < self.distinct <= _MOST_SPAN_TAGS:
            return False
        return SpanTags(list(self.counts)).mark_spans(np.array(list(self.counts.values())))

    @cached_property
    def span_types(self) -> set[str]:
        """The types of the column's spans, such as PER."""
        return SpanTags(list(self.counts)).types

    @cached_property
    def inside_spans(self) -> int:
        """How many tokens are inside a span."""
        return sum(count for value, count in self.counts.items() if value != "O" and value not in _PLACEHOLDERS)

    @cached_property
    def is_written_like_tags(self) -> bool:
        return self.marks_spans or self.is_numeric or self._share_of_values(is_written_like_tag) > WELL_OVER_HALF

    @cached_property
    def is_uninformative(self) -> bool:
        """Whether the values are mostly placeholders, or only marks such as + and -."""
        mostly_blank = self._share_of_values(_PLACEHOLDERS.__contains__) > WELL_OVER_HALF and not self.marks_spans
        return mostly_blank or not any(character.isalnum() for value in self.counts for character in value)

    @cached_property
    def is_measurement(self) -> bool:
        """Whether the values are numbers such as offsets, heads or probabilities, and not a few numbered classes."""
        are_classes = self.distinct <= _MOST_NUMBERED_CLASSES and self._share_of_values(str.isdecimal) >= HALF
        return self.is_numeric and not are_classes

    @property
    def values_recur(self) -> bool:
        return are_several(self.values, self.counts)

    @property
    def is_closed(self) -> bool:
        """Whether there are so few values, each so frequent, that a new one would be a surprise."""
        singletons = sum(count == 1 for count in self.counts.values())
        return len(self.values) >= _ENOUGH_TO_BE_CLOSED and singletons <= _SURPRISES * len(self.values)

    @property
    def is_blank_or_constant(self) -> bool:
        return self.is_blank or self.is_constant_in_sentence

    def is_less_wordlike_than(self, other: ColumnStats) -> bool:
        """Whether this is less like a column of words than the other is.

        A few symbols may be words too, as in DNA, so having fewer values is not enough.
        """
        if self.is_written_like_tags and not other.is_written_like_tags:
            return self.distinct <= LARGE_MAJORITY * other.distinct and other.distinct > _SMALL_ALPHABET
        other_is_rich = other.distinct > _SMALL_VOCABULARY and not other.is_written_like_tags
        return other_is_rich and self.distinct < WELL_OVER_HALF * other.distinct

    def resembles(self, words: ColumnStats) -> bool:
        """Whether the column is another spelling of the words, such as their lemmas."""
        pairs = [pair for pair in zip(self.cells, words.cells, strict=True) if any(map(str.isalpha, pair[1]))]
        alike = most(pairs, lambda pair: pair[0][:_STEM].lower() == pair[1][:_STEM].lower())
        return alike and not self.is_written_like_tags


def is_written_like_tag(cell: str) -> bool:
    return any(map(str.isalpha, cell)) and (cell.isupper() or cell[:2] in ("B-", "I-"))


def _is_whole_number(cell: str) -> bool:
    return cell.isascii() and cell.isdigit() and len(cell) < 18


# What people call the columns


def _any_of(*patterns: str) -> list[re.Pattern[str]]:
    return [re.compile(pattern, re.IGNORECASE) for pattern in patterns]


# In each list, the likeliest comes first.
WORD_NAMES = _any_of(r"(word|token|form)s?", r"(word|token)[ _-]?(form|text)s?|surface|orth|tok")
TEXT_NAMES = _any_of(r"texts?|sentences?")  # the words, if nothing else is
TAG_NAMES = _any_of(
    r"(tag|label)s?",
    r"ner[ _-]?tags",
    r"([ux]?pos|ner)([ _-]?tags?)?",
    r"(\w+[ _-])?(tag|label)s?|entity|entities|ne|i?ob2?|bio|chunks?|class|category|target",
)
_OF_TAGS = r"(.*[ _-])?({})([ _-]?(tag|label|standard)s?|[ _-].*)?"
# These name the tags only in a file that also has predictions.
GOLD_NAMES = _any_of(_OF_TAGS.format("gold|true|truth|actual|reference|expected|correct|human|manual"))
PREDICTED_NAMES = _any_of(_OF_TAGS.format("pred(ict(ed|ion))?s?|guess(ed|es)?|hyp(othesis)?|sys(tem)?|output|model"))
LEMMA_NAMES = _any_of(r"lemma(s|ta)?")
ROW_ID_NAMES = _any_of(r"(\w+[ _-])?(id|index)")
DOCUMENT_ID_NAMES = _any_of(
    r"(doc(ument)?|article|file|par(agraph)?|story|post)[ _-]*(#|ids?|idx|no\.?|nr|num|number|name)?"
)
PARSE_NAMES = _any_of(r"head|dep(rel|s)?|parse|tree")
SENTENCE_ID_NAMES = _any_of(r"sent(ence)?[ _-]*(#|ids?|idx|index|no\.?|nr|num|number)?")


def column_named(name: str, names: Sequence[str]) -> int | None:
    """The column that has exactly this name, or else has it in another case."""
    if name in names:
        return names.index(name)
    return column_named_like(_any_of(re.escape(name)), names)


def column_named_like(patterns: Sequence[re.Pattern[str]], names: Sequence[str]) -> int | None:
    """The first column whose name matches the earliest pattern that any name matches."""
    for pattern in patterns:
        for column, name in enumerate(names):
            if pattern.fullmatch(name):
                return column
    return None


def column_named_as_tags(names: Sequence[str]) -> int | None:
    """The column whose name says that it has the tags. Beside predictions, those are the gold ones."""
    has_predictions = column_named_like(PREDICTED_NAMES, names) is not None
    return column_named_like([*GOLD_NAMES, *TAG_NAMES] if has_predictions else TAG_NAMES, names)
