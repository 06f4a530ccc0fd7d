"""Where a sentence's words lie in running text, and the spans that someone has marked there."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

Bounds = tuple[int, int]  # a start, and an end that is excluded


class Label(NamedTuple):
    """A span of characters."""

    start: int
    end: int
    type: str
    has_gaps: bool = False  # whether some of what lies between its ends is no part of it
    confidence: float | None = None


class GivenSpan(NamedTuple):
    """A label, as the tokens of one sentence that it touches."""

    start: int
    end: int
    type: str
    misfit: Bounds | None  # its characters, if those tokens do not have just those. Then no tagging can find it


class Passage(NamedTuple):
    """A sentence in the running text that it came from."""

    text: str  # some of that, which holds the sentence
    start: int  # where `text` begins in the whole
    words: Sequence[str]  # as the training data would spell them
    bounds: Sequence[Bounds]  # of each word, in the whole. The words of a contraction all have the token's
    multiword: Sequence[Bounds] = ()  # the ranges of words that are written as one token
    spans: Sequence[GivenSpan] | None = None  # None unless it was labelled by offsets
    opens_paragraph: bool = False  # if a treebank says so
    shows_spacing: bool = False  # whether its file gave the tokens, and shows where they touch

    @classmethod
    def locate(cls, words: Sequence[str], text: str) -> Passage | None:
        """The words in their places, or None if the text is not just those and spaces."""
        bounds, place = [], 0
        for word in words:
            start = text.find(word, place)
            if start < 0 or text[place:start].strip():
                return None
            place = start + len(word)
            bounds.append((start, place))
        return None if text[place:].strip() else cls(text, 0, words, bounds)

    @classmethod
    def of_words(cls, words: Sequence[str]) -> Passage:
        """The words with a space between each two."""
        ends = accumulate(len(word) + 1 for word in words)
        bounds = [(end - 1 - len(word), end - 1) for word, end in zip(words, ends, strict=True)]
        return cls(" ".join(words), 0, words, bounds)

    def slice(self, start: int, end: int) -> str:
        return self.text[start - self.start : end - self.start]

    def characters(self, first: int, stop: int) -> Bounds:
        """Where the words from `first` up to `stop` lie."""
        return self.bounds[first][0], self.bounds[stop - 1][1]

    def tokens(self) -> Iterator[Bounds]:
        """The range of words in each written token."""
        stops = dict(self.multiword)
        first = 0
        while first < len(self.words):
            stop = stops.get(first, first + 1)
            yield first, stop
            first = stop

    def touches_next(self, word: int) -> bool:
        """Whether more text follows this word with no space between."""
        _, end = self.bounds[word]
        return bool(self.slice(end, end + 1).strip())

    @property
    def has_words_that_touch(self) -> bool:
        return any(end >= start for (_, end), (start, _) in pairwise(self.bounds))
