"""Scoring a model on a text (section I): a scorer for each column of tags or lemmas, and the joining of their results.

The one column of a plain model has the empty name.
"""

from __future__ import annotations

import logging
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np

from chaintag.corpora.counts import OOV, ngrams, tally
from chaintag.corpora.tags import NO_TAG, abbreviate_list, to_bordered
from chaintag.corpora.text import TokenTable
from chaintag.inference.base import ColumnModel
from chaintag.inference.decode import DecodeOptions, Tagging
from chaintag.inference.frozen import baseline_tagging
from chaintag.inference.pipeline import LemmaModel, Pipeline
from chaintag.scoring.errors import UNTAGGED, ErrorList
from chaintag.scoring.metrics import (
    CATEGORIES,
    KNOWN,
    NOVEL,
    SEEN,
    Confusion,
    SpanCounts,
    accuracy_line,
    one_to_one,
    span_lines,
    v_measure,
)

log = logging.getLogger(__name__)

FREQUENCY_BANDS = (0, 1, 2, 5, 20, 100)  # each band starts at words that were tagged so many times in training

_LARGEST_ENTROPY = 700  # beyond this, the perplexity is too large for a float
_LONGEST_TO_PLOT = 120  # tokens


# All the columns


def evaluate(pipeline: Pipeline[Any], text: TokenTable, decoder: str) -> dict[str, Any]:
    """Tag the text, and return all the figures of --metrics."""
    scorers = ColumnScorers(pipeline, pipeline.columns)
    scorers.tag_and_score(text, DecodeOptions(decoder))
    scorers.warn_of_foreign_tags()
    return scorers.metrics()


class ColumnScorers:
    """The scorers of some `columns` of a model. A plain model's results carry no column's name."""

    def __init__(self, pipeline: Pipeline[Any], columns: Sequence[str], for_report: bool = False) -> None:
        if pipeline.models and (unused := pipeline.first_model.overridden_methods):
            log.warning(
                f"These scores do not use your {', '.join(unused)}: all models share one trellis, "
                "which asks them only for potentials and log_likelihood; see docs/homework.md"
            )
        self.kind = pipeline.kind
        self._pipeline = pipeline
        self.by_column = {name: scorer_of(pipeline, name, for_report) for name in columns}
        self.first = self.by_column[columns[0]]
        with_spans = [name for name, model in pipeline.models.items() if model.counts.span_rules]
        self.errors = {name: ErrorList(name in with_spans) for name in columns if for_report}

    def tag_and_score(self, text: TokenTable, options: DecodeOptions) -> dict[str, Tagging]:
        """Tag a piece of text, and add its scores. With `keep_tags` the given tags are copied, so are not scored."""
        with self._pipeline.caching_encodings() if text.has_tags else nullcontext():
            taggings = self._pipeline.annotate(text, options)
            for name, scorer in self.by_column.items():
                gold, tagging = text.of_column(name), taggings[name]
                scored = gold.untagged() if options.keep_tags else gold
                scorer.add_tagging(scored, tagging)
                scorer.add_probability(gold)
                if self.errors:
                    predicted = scorer.as_scored(tagging)
                    self.errors[name].add(scored, predicted, tagging.confidence, tagging.span_confidence)
        return taggings

    def warn_of_foreign_tags(self) -> None:
        for name, scorer in self.by_column.items():
            if foreign := scorer.foreign_tags():
                log.warning(
                    f"Gold {name + ' ' if name else ''}tags that the model lacks count as errors, "
                    f"and as missing in the cross-entropy: {abbreviate_list(foreign)}"
                )

    def metrics(self) -> dict[str, Any]:
        return joined_metrics({name: scorer.metrics() for name, scorer in self.by_column.items()})

    def lines(self) -> list[str]:
        return joined_lines({name: scorer.lines() for name, scorer in self.by_column.items()})


def joined_metrics(by_column: Mapping[str, dict[str, Any]]) -> dict[str, Any]:
    """Return the first column's metrics, with each named column's under `columns`."""
    first = next(iter(by_column.values()))
    return first if "" in by_column else first | {"columns": dict(by_column)}


def joined_lines(by_column: Mapping[str, list[str]]) -> list[str]:
    """Return each column's lines, after its name."""
    if "" in by_column:
        return by_column[""]
    width = max(map(len, by_column))
    return [f"{name:{width}}  {line}" for name, lines in by_column.items() for line in lines]


# One column


def headline_score(model: ColumnModel, gold: TokenTable, tagging: Tagging) -> tuple[str, float]:
    """Return the name and the value of a tagging's span F1, or if there are no spans, of its accuracy."""
    scorer = Scorer(model)
    scorer.add_tagging(gold, tagging)
    return scorer.headline()


def scorer_of(pipeline: Pipeline[Any], column: str, for_report: bool = False) -> Scorer | LemmaScorer:
    """Return a new scorer for one of a model's columns."""
    if column in pipeline.models:
        return (ReportScorer if for_report else Scorer)(pipeline.models[column])
    assert pipeline.lemmatiser
    return LemmaScorer(pipeline.lemmatiser)


class Scorer:
    """Running totals of one column's scores, over as many pieces of text as are added."""

    def __init__(self, model: ColumnModel) -> None:
        self.model = model
        self.tokens = 0
        self.sentences = 0
        self.confusion = Confusion(model.induces_tags)
        self.spans = SpanCounts()
        self._log_prob: float | None = None

    def add_tagging(self, gold: TokenTable, tagging: Tagging) -> None:
        """Compare the model's tags with the text's own, where it has them."""
        self.tokens += len(gold.words)
        self.sentences += len(gold)
        if not gold.has_tags:
            return
        counts = self.model.counts
        words = counts.word_ids(counts.forms_of(gold))
        categories = np.select([words == OOV, counts.times_tagged[words] == 0], [NOVEL, SEEN], KNOWN)
        self.confusion.add(gold, categories, tagging.tags, tagging.tagset)
        if counts.span_rules:
            self.spans.add(gold, tagging.as_text())

    def add_probability(self, text: TokenTable) -> None:
        """Add the text's log-probability toward the cross-entropy. A CRF can do so only for a text with tags."""
        if self.model.generative or text.has_tags:
            self._log_prob = (self._log_prob or 0.0) + self.model.log_prob_of(text)

    def as_scored(self, tagging: Tagging) -> TokenTable:
        """Return the tagged words, with each induced tag renamed to the gold tag that it meets most often."""
        renaming = self.confusion.renaming()
        return replace(tagging.as_text(), tag_names=[renaming.get(tag, tag) for tag in tagging.tagset])

    def headline(self) -> tuple[str, float]:
        """Return the name and the value of the one score that matters most."""
        if self.spans:
            return "F1", self.spans.scores()["f1"]
        return "accuracy", self.confusion.accuracy()["all"] or 0.0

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
            "accuracy": self.confusion.accuracy(),
            "cross_entropy": entropy,
            "perplexity": None if entropy is None else math.exp(entropy),
        }
        if self._scores_induction:
            table = self.confusion.table()
            metrics["induction"] = {
                "many_to_one": self.confusion.accuracy()["all"],
                "one_to_one": one_to_one(table),
                "v_measure": v_measure(table),
            }
        if self._scores_spans:
            metrics["spans"] = self.spans.scores()
        return metrics

    def lines(self) -> list[str]:
        """The lines that report the results, in the starter's words."""
        lines = []
        if (entropy := self.cross_entropy()) is not None:
            lines.append(cross_entropy_line(entropy))
        if self.confusion:
            lines.append(self.confusion.line())
        if self._scores_induction:
            induction = self.metrics()["induction"]
            lines.append("One-to-one: {one_to_one:.3%}, V-measure: {v_measure:.3%}".format(**induction))
        if self._scores_spans:
            lines += span_lines(self.spans.scores())
        return lines

    def foreign_tags(self) -> list[str]:
        """The gold tags that the model lacks, unless its own are induced."""
        gold_tags = {gold for gold, _ in self.confusion.pairs()}
        return [] if self.model.induces_tags else sorted(gold_tags - set(self.model.all_tags))

    @property
    def _scores_induction(self) -> bool:
        return self.model.induces_tags and bool(self.confusion)

    @property
    def _scores_spans(self) -> bool:
        return bool(self.model.counts.span_rules and self.confusion)


def cross_entropy_line(entropy: float) -> str:
    perplexity = math.exp(entropy) if entropy < _LARGEST_ENTROPY else math.inf
    return f"Cross-entropy: {entropy:.4f} nats (= perplexity {perplexity:.3f})"


class ReportScorer(Scorer):
    """A scorer that also gathers what the report's charts show, piece by piece in bounded memory."""

    def __init__(self, model: ColumnModel) -> None:
        super().__init__(model)
        size = len(model.all_tags) + 1
        self.baseline = None if model.induces_tags else Scorer(model)
        self.band_tokens = np.zeros(len(FREQUENCY_BANDS))
        self.band_right = np.zeros(len(FREQUENCY_BANDS))
        self.bigrams = np.zeros((size, size))  # of the predicted tags, bordered
        self._pieces: list[TokenTable] = []

    def add_tagging(self, gold: TokenTable, tagging: Tagging) -> None:
        super().add_tagging(gold, tagging)
        if self.baseline:
            self.baseline.add_tagging(gold, baseline_tagging(self.model, gold))
        self._pieces = [*self._pieces, gold] if self.tokens <= _LONGEST_TO_PLOT else []
        self.bigrams += tally(ngrams(to_bordered(tagging.tags), gold.lengths, 2), self.bigrams.shape)
        self._add_bands(gold, self.as_scored(tagging))

    def pairs(self) -> Counter[tuple[str, str]]:
        """Counts of (gold tag, predicted tag)."""
        pairs = self.confusion.pairs(self.confusion.renaming())
        return Counter({(gold, guess or UNTAGGED): count for (gold, guess), count in pairs.items()})

    def short_text(self) -> TokenTable | None:
        """All the text that was added, if it is short enough to plot token by token."""
        return TokenTable.join(self._pieces) if self._pieces else None

    def _add_bands(self, gold: TokenTable, predicted: TokenTable) -> None:
        counts = self.model.counts
        times_tagged = counts.times_tagged[counts.word_ids(counts.forms_of(gold))][gold.words]
        bands = np.searchsorted(FREQUENCY_BANDS, times_tagged, "right") - 1  # (N,)
        self.band_tokens += np.bincount(bands, gold.tags != NO_TAG, len(FREQUENCY_BANDS))
        self.band_right += np.bincount(bands, gold.agrees_with(predicted), len(FREQUENCY_BANDS))


class LemmaScorer:
    """Scores the tokens that have a gold lemma. A word is known if the training data gave it a lemma."""

    def __init__(self, lemmatiser: LemmaModel) -> None:
        self._known_words = lemmatiser.words
        self.tokens = 0
        self.sentences = 0
        self._right = np.zeros(len(CATEGORIES))
        self._total = np.zeros(len(CATEGORIES))

    def add_tagging(self, gold: TokenTable, tagging: Tagging) -> None:
        self.tokens += len(gold.words)
        self.sentences += len(gold)
        for token in np.flatnonzero(gold.tags != NO_TAG).tolist():
            word, lemma = gold.forms[gold.words[token]], gold.tag_names[gold.tags[token]]
            guess = tagging.tagset[tagging.tags[token]]
            category = KNOWN if word in self._known_words else NOVEL
            self._total[category] += 1
            self._right[category] += guess == lemma

    def as_scored(self, tagging: Tagging) -> TokenTable:
        return tagging.as_text()

    def add_probability(self, text: TokenTable) -> None:
        """Add nothing, since lemmas have no probabilities."""

    def foreign_tags(self) -> list[str]:
        """None, since any string may be a lemma."""
        return []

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
