"""Precision, recall and F1 over spans, as conlleval counts them: the type and both ends must be right."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from chaintag.corpora.spans import SpanTags
from chaintag.corpora.text import Text


class SpanCounts:
    """How many spans of each type are gold, predicted, and both."""

    def __init__(self) -> None:
        self._gold: Counter[str] = Counter()
        self._predicted: Counter[str] = Counter()
        self._correct: Counter[str] = Counter()

    def __bool__(self) -> bool:
        return bool(self._gold or self._predicted)

    def add(self, gold: Text, predicted: np.ndarray, tagset: Sequence[str]) -> None:
        """Count a text, given the `predicted` (N,) indices into `tagset`. A partly tagged sentence is left out."""
        predicted = predicted[gold.per_token(gold.fully_tagged)]
        gold = gold.select(gold.fully_tagged)
        wanted = SpanTags(gold.tag_names).find(gold.tags, gold.lengths)
        found = SpanTags(tagset).find(predicted, gold.lengths)
        self._gold.update(span.type for span in wanted)
        self._predicted.update(span.type for span in found)
        self._correct.update(span.type for span in wanted & found)

    def scores(self) -> dict[str, Any]:
        """Precision, recall and F1, overall and `by_type`."""
        types = sorted(self._gold | self._predicted)
        return self._scores_of(types) | {"by_type": {name: self._scores_of([name]) for name in types}}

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
    return [line("Spans", **scores), *(line(f"  {name}", **of_type) for name, of_type in scores["by_type"].items())]
