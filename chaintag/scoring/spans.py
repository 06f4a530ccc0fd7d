"""Precision, recall and F1 over spans, as conlleval counts them: the type and both ends must be right.

The ends of a span that was given by offsets are its characters, whatever the tokens are.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from chaintag.corpora.numbering import NO_TAG
from chaintag.corpora.passage import Bounds
from chaintag.corpora.spans import SpanTags
from chaintag.corpora.text import Text


class ScoredSpan(NamedTuple):
    start: int
    end: int
    type: str
    misfit: Bounds | None = None  # its characters, if those are not just its tokens'. Then no tagging can express it

    @property
    def tokens(self) -> range:
        return range(self.start, self.end)


def paired_spans(gold: Text, predicted: Text) -> tuple[set[ScoredSpan], set[ScoredSpan]]:
    """The gold spans and the predicted ones. A sentence whose gold tags are not all given is left out."""
    return _spans_in(gold, gold.fully_tagged), _spans_in(predicted, gold.fully_tagged)


def _spans_in(text: Text, sentences: np.ndarray) -> set[ScoredSpan]:
    """The spans of these `sentences` (S,): any that were given by offsets, and otherwise those that the tags mark."""
    spans = set()
    by_tags = sentences.copy()
    for i, passage in enumerate(text.passages):
        if sentences[i] and passage and passage.spans is not None:
            by_tags[i], offset = False, int(text.offsets[i])
            for start, end, type, misfit in passage.spans:
                spans.add(ScoredSpan(offset + start, offset + end, type, misfit))
    tags = np.where(text.per_token(by_tags), text.tags, NO_TAG)
    return spans | {ScoredSpan(*span) for span in SpanTags(text.tag_names).find(tags, text.lengths)}


class TypeCounts:
    """How many things of each type are gold, predicted, and both."""

    def __init__(self) -> None:
        self.gold: Counter[str] = Counter()
        self.predicted: Counter[str] = Counter()
        self.correct: Counter[str] = Counter()

    def __bool__(self) -> bool:
        return bool(self.gold or self.predicted)

    def scores(self) -> dict[str, Any]:
        """Precision, recall, F1 and the counts, overall and `by_type`."""
        types = sorted(self.gold | self.predicted)
        return self._scores_of(types) | {"by_type": {name: self._scores_of([name]) for name in types}}

    def _scores_of(self, types: Iterable[str]) -> dict[str, Any]:
        gold = sum(self.gold[name] for name in types)
        predicted = sum(self.predicted[name] for name in types)
        correct = sum(self.correct[name] for name in types)
        return {
            "precision": correct / max(1, predicted),
            "recall": correct / max(1, gold),
            "f1": 2 * correct / max(1, gold + predicted),
            "gold": gold,
            "predicted": predicted,
            "correct": correct,
        }


class SpanCounts(TypeCounts):
    def __init__(self) -> None:
        super().__init__()
        self._inexpressible = 0

    def add(self, gold: Text, predicted: Text) -> None:
        wanted, found = paired_spans(gold, predicted)
        self._inexpressible += sum(span.misfit is not None for span in wanted - found)
        self.gold.update(span.type for span in wanted)
        self.predicted.update(span.type for span in found)
        self.correct.update(span.type for span in wanted & found)

    def scores(self) -> dict[str, Any]:
        return super().scores() | ({"inexpressible": self._inexpressible} if self._inexpressible else {})


def score_line(name: str, scores: dict[str, Any]) -> str:
    return "{}: precision: {precision:.3%}, recall: {recall:.3%}, F1: {f1:.3%}".format(name, **scores)


def span_lines(scores: dict[str, Any]) -> list[str]:
    lines = [score_line("Spans", scores), *(score_line(f"  {name}", each) for name, each in scores["by_type"].items())]
    if lost := scores.get("inexpressible"):
        lines.append(f"Gold spans that our tokens and sentences cannot express, which count as missed: {lost:,}")
    return lines
