"""From spans of characters to tags, and back. The tokens are already cut, and no span changes them."""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from itertools import groupby

from chaintag.corpora.passage import GivenSpan, Label, Passage

OUTSIDE = "O"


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
        """The spans that start in each sentence, to score against."""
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
        """Each sentence's IOB2 tags. A label takes every token that it touches, unless a longer one has any."""
        owners: list[Label | None] = [None] * len(self._starts)
        for label in self._longest_first:
            tokens = self._touched_by(label)
            if rivals := [owner for token in tokens if (owner := owners[token])]:
                self.overlaps += any(rival.start < label.end and label.start < rival.end for rival in rivals)
            else:
                owners[tokens.start : tokens.stop] = [label] * len(tokens)
        return [list(_iob2(of_sentence)) for of_sentence in self._by_sentence(owners)]

    def field_tags(self) -> list[list[str]]:
        """Each sentence's tags, which are the types of the innermost labels."""
        owners: list[Label | None] = [None] * len(self._starts)
        for label in self._longest_first:
            for token in self._touched_by(label):
                owners[token] = label
        return [[owner.type if owner else OUTSIDE for owner in each] for each in self._by_sentence(owners)]

    def _touched_by(self, label: Label) -> range:
        """The tokens that have any of the label's characters, or else the nearest one."""
        first = min(bisect_right(self._ends, label.start), len(self._ends) - 1)
        return range(first, max(first + 1, bisect_left(self._starts, label.end)))

    def _by_sentence(self, owners: list[Label | None]) -> Iterator[list[Label | None]]:
        start = 0
        for sentence in self._sentences:
            yield owners[start : start + len(sentence.words)]
            start += len(sentence.words)


def _iob2(owners: Sequence[Label | None]) -> Iterator[str]:
    for before, owner in zip([None, *owners], owners, strict=False):
        yield OUTSIDE if owner is None else f"{'I' if owner is before else 'B'}-{owner.type}"


def labels_of_tags(passage: Passage, tags: Sequence[str | None], joins_runs: bool) -> Iterator[Label]:
    """Tags that mark no spans, as a label for each token, or for each run of one tag. A contraction has its first."""
    covered_to = -1
    for (tag, _), run in groupby(range(len(tags)), lambda word: (tags[word], joins_runs or word)):
        words = list(run)
        start, end = passage.characters(words[0], words[-1] + 1)
        if tag not in (None, OUTSIDE) and start >= covered_to:
            yield Label(start, end, str(tag))
            covered_to = end
