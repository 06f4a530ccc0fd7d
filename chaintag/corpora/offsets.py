"""Character offsets: where a sentence's words lie in running text, and how labelled spans of it become tags.

The text is tokenised first, and no label ever changes the tokens.
"""

from __future__ import annotations

import re
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator, Sequence
from itertools import accumulate, groupby, islice, pairwise
from typing import Any, NamedTuple

from chaintag.corpora.characters import INVISIBLE, ZERO_WIDTH_SPACE

Bounds = tuple[int, int]  # a start, and an end that is excluded

OUTSIDE = "O"
_TOUCHING = re.compile(rf"[{INVISIBLE.replace(ZERO_WIDTH_SPACE, '')}]*[^\s{INVISIBLE}]")


class Label(NamedTuple):
    """A labelled span of characters."""

    start: int
    end: int
    type: str
    has_gaps: bool = False  # whether some of what lies between its ends is no part of it
    confidence: float | None = None


class GivenSpan(NamedTuple):
    """A gold `Label`, as the range of tokens that it touches in one sentence."""

    start: int
    end: int
    type: str
    misfit: Bounds | None  # its characters, if the tokens do not match them exactly. Then no tagging can find it


class BoundsOfParts(Sequence[Bounds]):
    """The bounds of the tokens among a text's `parts`, which are a gap, a token, a gap and so on, from `start`.

    They are worked out only if they are asked for. Most sentences need none, or only those of a few names.
    """

    __slots__ = ("_edges", "_parts", "_start")

    def __init__(self, parts: Sequence[str], start: int) -> None:
        self._parts, self._start = parts, start
        self._edges: list[int] = []

    def _all_edges(self) -> list[int]:
        """The start and the end of each token in turn."""
        self._edges = self._edges or list(accumulate(map(len, self._parts), initial=self._start))[1:-1]
        return self._edges

    def __len__(self) -> int:
        return len(self._parts) // 2

    def __iter__(self) -> Iterator[Bounds]:
        edges = iter(self._all_edges())
        return zip(edges, edges, strict=True)

    def __getitem__(self, token: Any) -> Any:
        if isinstance(token, slice):
            return list(self)[token]
        edges = self._all_edges()
        return edges[2 * token], edges[2 * token + 1]


class Passage(NamedTuple):
    """A sentence in the running text that it came from."""

    text: str  # a part of the whole text that holds the sentence
    start: int  # where `text` begins in the whole
    words: Sequence[str]  # as the training data would spell them
    bounds: Sequence[Bounds]  # of each word, in the whole. The words of a contraction all have the token's
    multiword: Sequence[Bounds] = ()  # the ranges of words that are written as one token
    spans: Sequence[GivenSpan] | None = None  # None unless it was labelled by offsets
    opens_paragraph: bool = False  # if a treebank says so
    shows_spacing: bool = False  # whether its file gave the tokens, and shows where they touch

    @classmethod
    def locate(cls, words: Sequence[str], text: str) -> Passage | None:
        """Find the words in the text. Return None unless it consists of just those words and spaces."""
        bounds, position = [], 0
        for word in words:
            start = text.find(word, position)
            if start < 0 or text[position:start].strip():
                return None
            position = start + len(word)
            bounds.append((start, position))
        return None if text[position:].strip() else cls(text, 0, words, bounds)

    @classmethod
    def of_words(cls, words: Sequence[str]) -> Passage:
        """Make a passage by joining the words with spaces."""
        ends = accumulate(len(word) + 1 for word in words)
        bounds = [(end - 1 - len(word), end - 1) for word, end in zip(words, ends, strict=True)]
        return cls(" ".join(words), 0, words, bounds)

    @classmethod
    def join(cls, passages: Sequence[Passage]) -> Passage:
        """Make one sentence of several that follow each other in a paragraph."""
        words: list[str] = []
        multiword: list[Bounds] = []
        for passage in passages:
            multiword += [(len(words) + first, len(words) + stop) for first, stop in passage.multiword]
            words += passage.words
        bounds = [each for passage in passages for each in passage.bounds]
        return passages[0]._replace(words=words, bounds=bounds, multiword=multiword)

    def slice(self, start: int, end: int) -> str:
        return self.text[start - self.start : end - self.start]

    def characters(self, first: int, stop: int) -> Bounds:
        """Return the range of characters that the words from `first` up to `stop` cover."""
        return self.bounds[first][0], self.bounds[stop - 1][1]

    def tokens(self) -> Iterator[Bounds]:
        """Yield the range of words in each written token."""
        stops = dict(self.multiword)
        first = 0
        while first < len(self.words):
            stop = stops.get(first, first + 1)
            yield first, stop
            first = stop

    def touches_next(self, word: int) -> bool:
        """Whether more text follows this word with no space between."""
        _, end = self.bounds[word]
        return bool(_TOUCHING.match(self.text, end - self.start))

    @property
    def needs_cutting(self) -> bool:
        """Whether splitting at spaces would not give its words: two touch, or one holds a space."""
        return " " in "".join(self.words) or any(end >= start for (_, end), (start, _) in pairwise(self.bounds))


# From spans of characters to tags, and back


class LabelledTokens:
    """The N tokens of a document's `sentences`, laid end to end, with its `labels`."""

    def __init__(self, sentences: Sequence[Passage], labels: Sequence[Label]) -> None:
        self._sentences = sentences
        self._starts = [start for sentence in sentences for start, _ in sentence.bounds]  # (N,)
        self._ends = [end for sentence in sentences for _, end in sentence.bounds]  # (N,)
        self._sentence_of = [i for i, sentence in enumerate(sentences) for _ in sentence.words]  # (N,)
        self._longest_first = sorted(set(labels), key=lambda label: (label.start - label.end, label))
        self.overlaps = 0  # labels that got no tags, since a longer one has some of their characters

    def given_spans(self) -> list[list[GivenSpan]]:
        """Return the spans that start in each sentence, to score against."""
        spans: list[list[GivenSpan]] = [[] for _ in self._sentences]
        for label in self._longest_first:
            tokens = self._touched_by(label)
            sentence = self._sentence_of[tokens[0]]
            offset = bisect_left(self._sentence_of, sentence)
            stop = min(tokens.stop, bisect_right(self._sentence_of, sentence))
            is_exact = (self._starts[tokens[0]], self._ends[stop - 1]) == label[:2] and not label.has_gaps
            misfit = None if is_exact else (label.start, label.end)
            spans[sentence].append(GivenSpan(tokens[0] - offset, stop - offset, label.type, misfit))
        return spans

    def span_tags(self) -> list[list[str]]:
        """Return each sentence's IOB2 tags. A label takes every token that it touches, unless a longer one has any."""
        owners: list[Label | None] = [None] * len(self._starts)
        for label in self._longest_first:
            tokens = self._touched_by(label)
            if rivals := [owner for token in tokens if (owner := owners[token])]:
                self.overlaps += any(rival.start < label.end and label.start < rival.end for rival in rivals)
            else:
                owners[tokens.start : tokens.stop] = [label] * len(tokens)
        return [list(_iob2(of_sentence)) for of_sentence in self._by_sentence(owners)]

    def field_tags(self) -> list[list[str]]:
        """Return each sentence's tags, where a token's tag is the type of the innermost label around it."""
        owners: list[Label | None] = [None] * len(self._starts)
        for label in self._longest_first:
            for token in self._touched_by(label):
                owners[token] = label
        return [[owner.type if owner else OUTSIDE for owner in each] for each in self._by_sentence(owners)]

    def _touched_by(self, label: Label) -> range:
        """Return the tokens that have any of the label's characters, or else the nearest token."""
        first = min(bisect_right(self._ends, label.start), len(self._ends) - 1)
        return range(first, max(first + 1, bisect_left(self._starts, label.end)))

    def _by_sentence(self, owners: list[Label | None]) -> list[list[Label | None]]:
        remaining = iter(owners)
        return [list(islice(remaining, len(sentence.words))) for sentence in self._sentences]


def _iob2(owners: Sequence[Label | None]) -> Iterator[str]:
    for before, owner in zip([None, *owners], owners, strict=False):
        yield OUTSIDE if owner is None else f"{'I' if owner is before else 'B'}-{owner.type}"


def labels_of_tags(passage: Passage, tags: Sequence[str | None], joins_runs: bool) -> Iterator[Label]:
    """Turn tags that mark no spans into a label for each token, or with `joins_runs`, for each run of one tag.

    A contraction takes the tag of its first word.
    """
    covered_to = -1
    for (tag, _), run in groupby(range(len(tags)), lambda word: (tags[word], joins_runs or word)):
        words = list(run)
        start, end = passage.characters(words[0], words[-1] + 1)
        if tag not in (None, OUTSIDE) and start >= covered_to:
            yield Label(start, end, str(tag))
            covered_to = end


def splice(text: str, edits: Iterable[tuple[Bounds, str]]) -> str:
    """Return the text with a new string in place of each of some ranges, which are in order and do not overlap."""
    pieces, position = [], 0
    for (start, end), new in edits:
        pieces += [text[position:start], new]
        position = end
    return "".join([*pieces, text[position:]])


def placeholder(type: str) -> str:
    """Return what stands for a redacted span of this type."""
    return f"[{type}]"


def redact(text: str, labels: Iterable[Label]) -> str:
    """Return the text with a placeholder in place of each label's characters."""
    return splice(text, (((label.start, label.end), placeholder(label.type)) for label in labels))
