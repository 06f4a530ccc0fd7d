"""The scores of each column that a model fills."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any

import numpy as np

from chaintag.corpora.numbering import NO_TAG
from chaintag.corpora.text import Text
from chaintag.scoring.accuracy import CATEGORIES, KNOWN, NOVEL, accuracy_line
from chaintag.scoring.by_column import joined_lines, joined_metrics
from chaintag.scoring.errors import ErrorList
from chaintag.scoring.report.observations import Observations
from chaintag.scoring.scorer import Scorer
from chaintag.tagging.choices import Decoding
from chaintag.tagging.results import Tagging
from chaintag.tagging.table_model import LemmaModel, TableModel

log = logging.getLogger(__name__)


class LemmaScorer:
    """Scores the tokens that have a gold lemma. A word is known if training gave it one."""

    def __init__(self, lemmatiser: LemmaModel) -> None:
        self._known_words = lemmatiser.words
        self.tokens = 0
        self.sentences = 0
        self._right = np.zeros(len(CATEGORIES))
        self._total = np.zeros(len(CATEGORIES))

    def add_tagging(self, gold: Text, tagging: Tagging) -> None:
        self.tokens += len(gold.words)
        self.sentences += len(gold)
        for token in np.flatnonzero(gold.tags != NO_TAG).tolist():
            word, lemma = gold.forms[gold.words[token]], gold.tag_names[gold.tags[token]]
            guess = tagging.tagset[tagging.tags[token]]
            category = KNOWN if word in self._known_words else NOVEL
            self._total[category] += 1
            self._right[category] += guess == lemma

    def as_scored(self, tagging: Tagging) -> Text:
        return tagging.as_text()

    def add_probability(self, text: Text) -> None:
        """Add nothing, since lemmas have no probabilities."""

    def warn_of_foreign_tags(self) -> None:
        """Say nothing, since any string may be a lemma."""

    def headline(self) -> tuple[str, float]:
        return "accuracy", self.metrics()["accuracy"]["all"] or 0.0

    def metrics(self) -> dict[str, Any]:
        right, total = [self._right.sum(), *self._right], [self._total.sum(), *self._total]
        shares = [float(part / whole) if whole else None for part, whole in zip(right, total, strict=True)]
        accuracy = dict(zip(["all", *CATEGORIES], shares, strict=True))
        return {
            "tokens": self.tokens,
            "sentences": self.sentences,
            "accuracy": accuracy,
            "cross_entropy": None,
            "perplexity": None,
        }

    def lines(self) -> list[str]:
        return [accuracy_line(self.metrics()["accuracy"])] if self._total.any() else []


def scorer_of(table: TableModel[Any], column: str, for_report: bool = False) -> Scorer | LemmaScorer:
    """A scorer for one of a model's columns."""
    if column in table.models:
        return (Observations if for_report else Scorer)(table.models[column])
    assert table.lemmatiser
    return LemmaScorer(table.lemmatiser)


class ColumnScorers:
    """The scorers of some `columns` of a model. A plain model's results carry no column's name."""

    def __init__(self, table: TableModel[Any], columns: Sequence[str], for_report: bool = False) -> None:
        if table.models and (unused := table.lead.overridden_methods):
            log.warning(
                f"These scores do not use your {', '.join(unused)}: all models share one trellis, "
                "which asks them only for potentials and log_likelihood; see docs/homework.md"
            )
        self.kind = table.kind
        self._table = table
        self.by_column = {name: scorer_of(table, name, for_report) for name in columns}
        self.first = self.by_column[columns[0]]
        with_spans = [name for name, model in table.models.items() if model.counts.span_rules]
        self.errors = {name: ErrorList(name in with_spans) for name in columns if for_report}

    def tag_and_score(self, text: Text, how: Decoding) -> dict[str, Tagging]:
        """Tag a piece of text, and add its scores. Tags that are kept are no achievement, and are left out."""
        with self._table.rereading() if text.has_tags else nullcontext():
            taggings = self._table.annotate(text, how)
            for name, scorer in self.by_column.items():
                gold, tagging = text.of_column(name), taggings[name]
                scored = gold.untagged() if how.keep_tags else gold
                scorer.add_tagging(scored, tagging)
                scorer.add_probability(gold)
                if self.errors:
                    self.errors[name].add(
                        scored, scorer.as_scored(tagging), tagging.confidence, tagging.span_confidence
                    )
        return taggings

    def warn_of_foreign_tags(self) -> None:
        for scorer in self.by_column.values():
            scorer.warn_of_foreign_tags()

    def metrics(self) -> dict[str, Any]:
        return joined_metrics({name: scorer.metrics() for name, scorer in self.by_column.items()})

    def lines(self) -> list[str]:
        return joined_lines({name: scorer.lines() for name, scorer in self.by_column.items()})


def evaluate(table: TableModel[Any], text: Text, decoder: str) -> dict[str, Any]:
    """All the figures of --metrics."""
    scorers = ColumnScorers(table, table.columns)
    scorers.tag_and_score(text, Decoding(decoder))
    scorers.warn_of_foreign_tags()
    return scorers.metrics()
