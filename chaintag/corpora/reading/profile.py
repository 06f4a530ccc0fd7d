"""What a column's own values say about it."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from itertools import groupby, pairwise
from typing import TypeVar

import numpy as np

from chaintag.corpora.spans import SpanTags

T = TypeVar("T")

PLACEHOLDERS = frozenset({"_", "-", "?", "*", "--"})

_NUMBER = re.compile(r"-?\d+([-.:,]\d+)?(e-?\d+)?", re.ASCII)  # also an offset such as 6-9
_LAST_DIGITS = re.compile(r"(\d{1,18})\D*$", re.ASCII)
_MOST_SPAN_TAGS = 500


def share(items: Iterable[T], test: Callable[[T], object]) -> float:
    results = [bool(test(item)) for item in items]
    return sum(results) / max(1, len(results))


def is_written_like_tag(cell: str) -> bool:
    return any(map(str.isalpha, cell)) and (cell.isupper() or cell[:2] in ("B-", "I-"))


class Profile:
    """Of one column, given its cells in each sentence of a sample."""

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
        return self._share_of_values(_NUMBER.fullmatch) > 0.9

    @cached_property
    def counts_up(self) -> bool:
        """Whether it numbers the tokens, of each sentence or of the whole file."""
        if self._share_of_values(_is_whole_number) < 0.9:
            return False
        steps = ups = fitting = 0
        for sentence in self.sentences:
            numbers = [int(cell) for cell in sentence if _is_whole_number(cell)]
            start = min(numbers, default=0)
            for before, after in pairwise(numbers):
                steps += 1
                ups += after == before + 1
                fitting += after == before + 1 or after == start
        return ups > 0.5 * steps and fitting >= 0.95 * steps

    @cached_property
    def is_constant_in_sentence(self) -> bool:
        varies = any(len(set(sentence) - {""}) > 1 for sentence in self.sentences)
        return not varies and len(self.cells) > len(self.sentences)

    @cached_property
    def numbers_sentences(self) -> bool:
        """Whether it has runs of one id after another, or an id on a run's first row."""
        ids = [value for value, _ in groupby(self.values)]
        if len(ids) < 2 or len(self.cells) < 1.5 * len(ids) or not self.cells[0] or self.marks_spans:
            return False
        numbers = [int(match[1]) for value in ids if (match := _LAST_DIGITS.search(value))]
        if len(numbers) < 0.9 * len(ids):
            return False
        goes_up = share(pairwise(numbers), lambda pair: pair[1] == pair[0] + 1) >= 0.85
        return goes_up or len(ids) == self.distinct

    @cached_property
    def marks_spans(self) -> bool:
        if not 0 < self.distinct <= _MOST_SPAN_TAGS:
            return False
        return SpanTags(list(self.counts)).mark_spans(np.array(list(self.counts.values())))

    @cached_property
    def inside_spans(self) -> int:
        """How many of its tokens are."""
        return sum(count for value, count in self.counts.items() if value != "O" and value not in PLACEHOLDERS)

    @cached_property
    def is_written_like_tags(self) -> bool:
        return self.marks_spans or self.is_numeric or self._share_of_values(is_written_like_tag) > 0.6

    @cached_property
    def says_little(self) -> bool:
        """Whether it is mostly placeholders, or only marks such as + and -."""
        mostly_blank = self._share_of_values(PLACEHOLDERS.__contains__) > 0.6 and not self.marks_spans
        return mostly_blank or not any(character.isalnum() for value in self.counts for character in value)

    @cached_property
    def measures_something(self) -> bool:
        """Whether it has numbers such as offsets, heads or probabilities, rather than the numbers of a few classes."""
        return self.is_numeric and (self.distinct > 40 or self._share_of_values(str.isdecimal) < 0.5)

    @property
    def is_filler(self) -> bool:
        return self.is_blank or self.is_constant_in_sentence

    def is_poorer_than(self, other: Profile) -> bool:
        """As a column of words. A few symbols may be words too, as in DNA, so having fewer values is not enough."""
        if self.is_written_like_tags and not other.is_written_like_tags:
            return self.distinct <= 0.8 * other.distinct and other.distinct > 5
        return self.distinct < 0.6 * other.distinct and other.distinct > 12 and not other.is_written_like_tags

    def echoes(self, words: Profile) -> bool:
        """Whether it is another spelling of the words, such as their lemmas."""
        pairs = [pair for pair in zip(self.cells, words.cells, strict=True) if any(map(str.isalpha, pair[1]))]
        alike = share(pairs, lambda pair: pair[0][:3].lower() == pair[1][:3].lower())
        return alike > 0.5 and not self.is_written_like_tags


def _is_whole_number(cell: str) -> bool:
    return cell.isascii() and cell.isdigit() and len(cell) < 18
