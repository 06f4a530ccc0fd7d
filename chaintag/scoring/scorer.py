"""All the scores of one model on one text (section I)."""

from __future__ import annotations

import logging
import math
from dataclasses import replace
from typing import Any

import numpy as np

from chaintag.corpora.tagsets import some_of
from chaintag.corpora.text import Text
from chaintag.corpora.word_counts import OOV
from chaintag.scoring.accuracy import KNOWN, NOVEL, SEEN, Confusion
from chaintag.scoring.matching import one_to_one, v_measure
from chaintag.scoring.spans import SpanCounts, span_lines
from chaintag.tagging.column_model import ColumnModel
from chaintag.tagging.results import Tagging

log = logging.getLogger(__name__)

_LARGEST_ENTROPY = 700  # beyond this, the perplexity is too large for a float


class Scorer:
    """Running totals of one model's scores, over as many pieces of text as are added."""

    def __init__(self, model: ColumnModel) -> None:
        self.model = model
        self.tokens = 0
        self.sentences = 0
        self.confusion = Confusion(model.induces_tags)
        self.spans = SpanCounts()
        self._log_prob: float | None = None

    @classmethod
    def of(cls, gold: Text, tagging: Tagging, model: ColumnModel) -> Scorer:
        scorer = cls(model)
        scorer.add_tagging(gold, tagging)
        return scorer

    def add_tagging(self, gold: Text, tagging: Tagging) -> None:
        """Compare the model's tags with the text's own, where it has them."""
        self.tokens += len(gold.words)
        self.sentences += len(gold)
        if not gold.has_tags:
            return
        counts = self.model.counts
        words = counts.word_ids(gold.forms)
        categories = np.select([words == OOV, counts.times_tagged[words] == 0], [NOVEL, SEEN], KNOWN)
        self.confusion.add(gold, categories, tagging.tags, tagging.tagset)
        if counts.span_rules:
            self.spans.add(gold, tagging.as_text())

    def add_probability(self, text: Text) -> None:
        """Count toward the cross-entropy, which for a CRF needs tags."""
        if self.model.generative or text.has_tags:
            self._log_prob = (self._log_prob or 0.0) + self.model.log_prob_of(text)

    def renaming(self) -> dict[str | None, str]:
        """The gold tag that each induced tag is scored as, which is the one that it meets most often."""
        return self.confusion.renaming()

    def as_scored(self, tagging: Tagging) -> Text:
        """The tagged words, with any induced tags renamed."""
        renaming = self.renaming()
        return replace(tagging.as_text(), tag_names=[renaming.get(tag, tag) for tag in tagging.tagset])

    def accuracy(self) -> dict[str, float | None]:
        return self.confusion.accuracy()

    def headline(self) -> tuple[str, float]:
        """The one score that matters most, and its name."""
        if self.spans:
            return "F1", self.spans.scores()["f1"]
        return "accuracy", self.accuracy()["all"] or 0.0

    def cross_entropy(self) -> float | None:
        if self._log_prob is None or not self.sentences:
            return None
        return max(0.0, -self._log_prob / (self.tokens + self.sentences))

    def metrics(self) -> dict[str, Any]:
        """The dictionary that --metrics writes. JSON has no infinity, so an impossible text's cross-entropy is None."""
        entropy = self.cross_entropy()
        if entropy is not None and entropy >= _LARGEST_ENTROPY:
            entropy = None
        metrics: dict[str, Any] = {
            "tokens": self.tokens,
            "sentences": self.sentences,
            "accuracy": self.accuracy(),
            "cross_entropy": entropy,
            "perplexity": None if entropy is None else math.exp(entropy),
        }
        if self._scores_induction:
            table = self.confusion.table()
            metrics["induction"] = {
                "many_to_one": self.accuracy()["all"],
                "one_to_one": one_to_one(table),
                "v_measure": v_measure(table),
            }
        if self._scores_spans:
            metrics["spans"] = self.spans.scores()
        return metrics

    def lines(self) -> list[str]:
        """The results, in the starter's words."""
        lines = []
        if (entropy := self.cross_entropy()) is not None:
            lines.append(cross_entropy_line(entropy))
        if self.confusion:
            lines.append(self.confusion.line())
        if self._scores_induction:
            lines.append(
                "One-to-one: {one_to_one:.3%}, V-measure: {v_measure:.3%}".format(**self.metrics()["induction"])
            )
        if self._scores_spans:
            lines += span_lines(self.spans.scores())
        return lines

    def warn_of_foreign_tags(self) -> None:
        gold_tags = {gold for gold, _ in self.confusion.pairs()}
        foreign = sorted(gold_tags - set(self.model.counts.tags))
        if foreign and not self.model.induces_tags:
            log.warning(
                "Gold tags that the model lacks count as errors, and as missing in the cross-entropy: "
                + some_of(foreign)
            )

    @property
    def _scores_induction(self) -> bool:
        return self.model.induces_tags and bool(self.confusion)

    @property
    def _scores_spans(self) -> bool:
        return bool(self.model.counts.span_rules and self.confusion)


def cross_entropy_line(entropy: float) -> str:
    perplexity = math.exp(entropy) if entropy < _LARGEST_ENTROPY else math.inf
    return f"Cross-entropy: {entropy:.4f} nats (= perplexity {perplexity:.3f})"
