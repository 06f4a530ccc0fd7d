"""Precision, recall and F1 over spans, as conlleval counts them: the type and both ends must be right.

The ends of a span that was given by offsets are its characters, whatever the tokens are.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from chaintag.corpora.numbering import NO_TAG
from chaintag.corpora.spans import Span, SpanTags
from chaintag.corpora.text import Text


class GoldSpans(NamedTuple):
    findable: set[Span]
    inexpressible: list[Span]  # the tokens touched by each span of characters that no tokens have exactly

    @classmethod
    def of(cls, gold: Text) -> GoldSpans:
        """The spans that were given by offsets, or in a sentence that had none of those, that its tags mark."""
        by_offsets = {i: each.spans for i, each in enumerate(gold.passages) if each and each.spans is not None}
        tags = gold.tags
        if by_offsets:
            tags = np.where(gold.per_token(np.isin(np.arange(len(gold)), list(by_offsets))), NO_TAG, tags)
        found = cls(SpanTags(gold.tag_names).find(tags, gold.lengths), [])
        for sentence, spans in by_offsets.items():
            offset = int(gold.offsets[sentence])
            for start, end, type, is_exact in spans:
                add = found.findable.add if is_exact else found.inexpressible.append
                add(Span(offset + start, offset + end, type))
        return found


class SpanCounts:
    """How many spans of each type are gold, predicted, and both."""

    def __init__(self) -> None:
        self._gold: Counter[str] = Counter()
        self._predicted: Counter[str] = Counter()
        self._correct: Counter[str] = Counter()
        self._inexpressible = 0

    def __bool__(self) -> bool:
        return bool(self._gold or self._predicted)

    def add(self, gold: Text, predicted: np.ndarray, tagset: Sequence[str]) -> None:
        """Count a text, given the `predicted` (N,) indices into `tagset`. A partly tagged sentence is left out."""
        predicted = predicted[gold.per_token(gold.fully_tagged)]
        gold = gold.select(gold.fully_tagged)
        wanted, inexpressible = GoldSpans.of(gold)
        self._inexpressible += len(inexpressible)
        found = SpanTags(tagset).find(predicted, gold.lengths)
        self._gold.update(span.type for span in (*wanted, *inexpressible))
        self._predicted.update(span.type for span in found)
        self._correct.update(span.type for span in wanted & found)

    def scores(self) -> dict[str, Any]:
        """Precision, recall and F1, overall and `by_type`."""
        types = sorted(self._gold | self._predicted)
        scores = self._scores_of(types) | {"by_type": {name: self._scores_of([name]) for name in types}}
        return scores | {"inexpressible": self._inexpressible} if self._inexpressible else scores

    def _scores_of(self, types: Iterable[str]) -> dict[str, Any]:
        gold = sum(self._gold[name] for name in types)
        predicted = sum(self._predicted[name] for name in types)
        correct = sum(self._correct[name] for name in types)
        return {
            "precision": correct / max(1, predicted),
            "recall": correct / max(1, gold),
            "f1": 2 * correct / max(1, gold + predicted),
        }


def span_lines(scores: dict[str, Any]) -> list[str]:
    line = "{}: precision: {precision:.3%}, recall: {recall:.3%}, F1: {f1:.3%}".format
    lines = [line("Spans", **scores), *(line(f"  {name}", **of_type) for name, of_type in scores["by_type"].items())]
    if lost := scores.get("inexpressible"):
        lines.append(f"Gold spans that our tokens and sentences cannot express, which count as missed: {lost:,}")
    return lines
