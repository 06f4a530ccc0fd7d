"""The scores of some systems, and their differences."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np

from chaintag.corpora.numbering import NO_TAG
from chaintag.corpora.spans import SpanTags
from chaintag.corpora.text import Text
from chaintag.scoring.accuracy import accuracy_line
from chaintag.scoring.by_column import joined_lines, joined_metrics
from chaintag.scoring.spans import ScoredSpan, SpanCounts, TypeCounts, paired_spans, score_line
from chaintag.scoring.systems.bootstrap import Difference, paired_difference
from chaintag.scoring.systems.outputs import Outputs, check

_MOST_LINES = 50  # of tags. The metrics have them all


class SystemScore:
    """One system's score in one column."""

    def __init__(self, gold: Text, predicted: Text, has_spans: bool, are_lemmas: bool) -> None:
        self.predicted = predicted
        is_right = gold.agrees_with(predicted)  # (N,)
        self.metrics: dict[str, Any] = {"tokens": len(gold.words), "sentences": len(gold)}
        self.metrics["accuracy"] = {"all": float(is_right.sum() / gold.tag_counts.sum())}

        self.by_sentence = scores_by_sentence(gold, predicted, has_spans)
        if has_spans:
            spans = SpanCounts()
            spans.add(gold, predicted)
            self.metrics["spans"] = {key: value for key, value in spans.scores().items() if key != "inexpressible"}
        if not (has_spans or are_lemmas):
            self.metrics["by_tag"] = _tag_counts(gold, predicted, is_right).scores()["by_type"]
        wholly_right = np.count_nonzero(np.equal(*self.by_sentence.T))
        self.metrics["sentence_accuracy"] = wholly_right / max(1, len(self.by_sentence))

    def lines(self) -> list[str]:
        def with_counts(name: str, scores: dict[str, Any]) -> str:
            counts = "{correct:,} right of {predicted:,} predicted and {gold:,} gold".format(**scores)
            return f"{score_line(name, scores)} ({counts})"

        metrics = self.metrics
        lines = [accuracy_line(metrics["accuracy"])]
        if "spans" in metrics:
            lines.append(with_counts("Spans", metrics["spans"]))
        by_type = metrics["spans"]["by_type"] if "spans" in metrics else metrics.get("by_tag", {})
        commonest = sorted(by_type, key=lambda name: -by_type[name]["gold"])[:_MOST_LINES]
        lines += [with_counts(f"  {name}", by_type[name]) for name in sorted(commonest)]
        if len(by_type) > _MOST_LINES:
            lines.append(f"  and {len(by_type) - _MOST_LINES:,} rarer ones, which --metrics has")
        return [*lines, f"Sentences wholly right: {metrics['sentence_accuracy']:.3%} of {len(self.by_sentence):,}"]


def scores_by_sentence(gold: Text, predicted: Text, has_spans: bool) -> np.ndarray:
    """(scored sentences, 2) what each adds to the numerator and the denominator of the F1, or of the accuracy.

    A sentence is wholly right if its two are equal.
    """
    if not has_spans:
        right = _in_each_sentence(gold, np.flatnonzero(gold.agrees_with(predicted)))
        return np.stack([right, gold.tag_counts], 1)[~gold.raw]

    def count(spans: Iterable[ScoredSpan]) -> np.ndarray:
        return _in_each_sentence(gold, np.array([span.start for span in spans], np.int64))

    wanted, found = paired_spans(gold, predicted)
    return np.stack([2 * count(wanted & found), count(wanted) + count(found)], 1)[gold.fully_tagged]


def _in_each_sentence(text: Text, tokens: np.ndarray) -> np.ndarray:
    """(S,) how many of these tokens each sentence has."""
    return np.bincount(text.sentence_of(tokens), minlength=len(text))


def _tag_counts(gold: Text, predicted: Text, is_right: np.ndarray) -> TypeCounts:
    counts = TypeCounts()
    counts.gold.update(gold.given_tags())
    guesses = predicted.tags[(gold.tags != NO_TAG) & (predicted.tags != NO_TAG)]
    counts.predicted.update(predicted.tag_names[tag] for tag in guesses.tolist())
    counts.correct.update(gold.tag_names[tag] for tag in gold.tags[is_right].tolist())
    return counts


class ColumnComparison:
    """Every system's score in one column."""

    def __init__(self, gold: Text, outputs: Mapping[str, Text], are_lemmas: bool) -> None:
        self.gold = gold
        self.are_lemmas = are_lemmas
        self.has_spans = not are_lemmas and any(map(marks_spans, [gold, *outputs.values()]))
        self.measure = "F1" if self.has_spans else "accuracy"
        self.systems = {name: SystemScore(gold, text, self.has_spans, are_lemmas) for name, text in outputs.items()}

    @cached_property
    def differences(self) -> dict[tuple[str, str], Difference]:
        """For each pair of systems, how much better the second is."""
        pairs = combinations(self.systems.items(), 2) if len(next(iter(self.systems.values())).by_sentence) else ()
        return {(a, b): paired_difference(first.by_sentence, second.by_sentence) for (a, first), (b, second) in pairs}

    def metrics(self) -> dict[str, Any]:
        """The first system's metrics, each one's under `systems`, and the `differences`."""
        systems = {name: score.metrics for name, score in self.systems.items()}
        differences = [
            {"first": first, "second": second, "measure": self.measure.lower(), **difference._asdict()}
            for (first, second), difference in self.differences.items()
        ]
        return next(iter(systems.values())) | {"systems": systems, "differences": differences}

    def lines(self) -> list[str]:
        if len(self.systems) == 1:
            return next(iter(self.systems.values())).lines()
        lines = []
        for name, score in self.systems.items():
            lines += [name, *(f"  {line}" for line in score.lines())]
        for (first, second), difference in self.differences.items():
            points, interval, verdict = in_words(difference)
            lines.append(f"{second} less {first}: {self.measure} {points}, 95% interval {interval}, {verdict}")
        return lines


def in_words(difference: Difference) -> tuple[str, str, str]:
    """The difference in points, its interval, and what that means."""
    points, low, high = (f"{100 * value:+.2f}" for value in difference)
    return points, f"{low} to {high}", "unlikely to be chance" if difference.is_significant else "which may be chance"


def marks_spans(text: Text) -> bool:
    return text.has_offsets or SpanTags(text.tag_names).mark_spans(text.tokens_by_tag())


class Comparison:
    """Every system's score in each column that has gold tags. The one column of a plain file has no name."""

    def __init__(self, outputs: Outputs) -> None:
        check(outputs)
        gold, systems = outputs
        self.by_column = {}
        for name in [name for name, answer in gold.answers.items() if answer.names] or [""]:
            in_column = {system: text.of_column(name) for system, text in systems.items()}
            are_lemmas = bool(name) and gold.answers[name].are_lemmas
            self.by_column[name] = ColumnComparison(gold.of_column(name), in_column, are_lemmas)

    def metrics(self) -> dict[str, Any]:
        return joined_metrics({name: column.metrics() for name, column in self.by_column.items()})

    def lines(self) -> list[str]:
        return joined_lines({name: column.lines() for name, column in self.by_column.items()})
