"""What a column's own values say about it."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import groupby, pairwise

import numpy as np

from chaintag.corpora.shares import (
    ALL_BUT_STRAYS,
    HALF,
    NEARLY_ALL,
    THE_BULK,
    WELL_OVER_HALF,
    are_several,
    most,
    share,
)
from chaintag.corpora.spans import SpanTags

PLACEHOLDERS = frozenset({"_", "-", "?", "*", "--"})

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


def is_written_like_tag(cell: str) -> bool:
    return any(map(str.isalpha, cell)) and (cell.isupper() or cell[:2] in ("B-", "I-"))


class Profile:
    """The evidence in one column, given its cells in each sentence of a sample."""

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
        return self.counts.keys() <= PLACEHOLDERS

    @cached_property
    def is_numeric(self) -> bool:
        return self._share_of_values(_NUMBER.fullmatch) > NEARLY_ALL

    @cached_property
    def counts_up(self) -> bool:
        """Whether it numbers the tokens, of each sentence or of the whole file."""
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
        """Whether it has runs of one id after another, or an id on a run's first row."""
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
        if not 0 < self.distinct <= _MOST_SPAN_TAGS:
            return False
        return SpanTags(list(self.counts)).mark_spans(np.array(list(self.counts.values())))

    @cached_property
    def span_types(self) -> set[str]:
        """The types of its spans, such as PER."""
        return SpanTags(list(self.counts)).types

    @cached_property
    def inside_spans(self) -> int:
        """How many of its tokens are inside a span."""
        return sum(count for value, count in self.counts.items() if value != "O" and value not in PLACEHOLDERS)

    @cached_property
    def is_written_like_tags(self) -> bool:
        return self.marks_spans or self.is_numeric or self._share_of_values(is_written_like_tag) > WELL_OVER_HALF

    @cached_property
    def says_little(self) -> bool:
        """Whether it is mostly placeholders, or only marks such as + and -."""
        mostly_blank = self._share_of_values(PLACEHOLDERS.__contains__) > WELL_OVER_HALF and not self.marks_spans
        return mostly_blank or not any(character.isalnum() for value in self.counts for character in value)

    @cached_property
    def measures_something(self) -> bool:
        """Whether it has numbers such as offsets, heads or probabilities, rather than the numbers of a few classes."""
        are_classes = self.distinct <= _MOST_NUMBERED_CLASSES and self._share_of_values(str.isdecimal) >= HALF
        return self.is_numeric and not are_classes

    @property
    def values_recur(self) -> bool:
        return are_several(self.values, self.counts)

    @property
    def is_closed(self) -> bool:
        """Whether it has so few values, each so often, that a new one would be a surprise."""
        singletons = sum(count == 1 for count in self.counts.values())
        return len(self.values) >= _ENOUGH_TO_BE_CLOSED and singletons <= _SURPRISES * len(self.values)

    @property
    def is_filler(self) -> bool:
        return self.is_blank or self.is_constant_in_sentence

    def is_poorer_than(self, other: Profile) -> bool:
        """Whether this is less like a column of words than the other is.

        A few symbols may be words too, as in DNA, so having fewer values is not enough.
        """
        if self.is_written_like_tags and not other.is_written_like_tags:
            return self.distinct <= THE_BULK * other.distinct and other.distinct > _SMALL_ALPHABET
        other_is_rich = other.distinct > _SMALL_VOCABULARY and not other.is_written_like_tags
        return other_is_rich and self.distinct < WELL_OVER_HALF * other.distinct

    def echoes(self, words: Profile) -> bool:
        """Whether it is another spelling of the words, such as their lemmas."""
        pairs = [pair for pair in zip(self.cells, words.cells, strict=True) if any(map(str.isalpha, pair[1]))]
        alike = most(pairs, lambda pair: pair[0][:_STEM].lower() == pair[1][:_STEM].lower())
        return alike and not self.is_written_like_tags


def _is_whole_number(cell: str) -> bool:
    return cell.isascii() and cell.isdigit() and len(cell) < 18
