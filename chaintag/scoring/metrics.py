"""The metrics: tagging accuracy (section I.1); precision, recall and F1 over spans; and the scores of induced tags."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from chaintag.corpora.counts import OOV, WordCounts
from chaintag.corpora.offsets import Bounds
from chaintag.corpora.spans import SpanTags
from chaintag.corpora.tags import NO_TAG
from chaintag.corpora.text import TokenTable

CATEGORIES = ("known", "seen", "novel")  # of words: tagged in training; only in raw training text; in neither
KNOWN, SEEN, NOVEL = range(3)

_WORDS_SHOWN = 10
_LEAST_SHARE_SHOWN = 1e-3  # of the state's commonest word; less may be only smoothing


# Accuracy


class Confusion:
    """Counts of (category of word, gold tag, predicted tag), from which every accuracy comes.

    Tokens with no gold tag are left out.
    """

    def __init__(self, is_induced: bool = False) -> None:
        self.is_induced = is_induced  # then each predicted tag is scored as the gold one that it meets most often
        self._counts: Counter[tuple[str, str, str | None]] = Counter()

    def __bool__(self) -> bool:
        return bool(self._counts)

    def add(self, gold: TokenTable, categories: np.ndarray, predicted: np.ndarray, tagset: Sequence[str]) -> None:
        """Count a text, given its types' `categories` (T,), and the `predicted` (N,) indices into `tagset`."""
        if not gold.has_tags:
            return
        names: list[str | None] = [*tagset, None]
        predicted = np.where(predicted == NO_TAG, len(tagset), predicted)
        events = np.stack([categories[gold.words], gold.tags, predicted])[:, gold.tags != NO_TAG]  # (3, tokens)

        shape = (len(CATEGORIES), len(gold.tag_names), len(names))
        cells, counts = np.unique(np.ravel_multi_index(tuple(events), shape), return_counts=True)
        for category, tag, guess, count in zip(*np.unravel_index(cells, shape), counts.tolist(), strict=True):
            self._counts[CATEGORIES[category], gold.tag_names[tag], names[guess]] += count

    def pairs(self, renamed: Mapping[str | None, str] = {}) -> Counter[tuple[str, str | None]]:
        """Counts of (gold tag, predicted tag), with some predicted tags `renamed`."""
        pairs: Counter[tuple[str, str | None]] = Counter()
        for (_, gold, guess), count in self._counts.items():
            pairs[gold, renamed.get(guess, guess)] += count
        return pairs

    def table(self) -> np.ndarray:
        """The counts as a matrix, with a row for each gold tag and a column for each predicted one."""
        pairs = self.pairs()
        rows, columns = (
            np.unique([str(tag) for tag in tags], return_inverse=True)[1] for tags in zip(*pairs, strict=True)
        )
        table = np.zeros((rows.max() + 1, columns.max() + 1))
        table[rows, columns] = list(pairs.values())
        return table

    def renaming(self) -> dict[str | None, str]:
        """Map each induced tag to the gold tag that it meets most often. Other tags are scored as themselves."""
        if not self.is_induced:
            return {}
        best: dict[str | None, str] = {}
        for (gold, guess), _ in self.pairs().most_common():
            if guess is not None:
                best.setdefault(guess, gold)
        return best

    def correct_and_total(self) -> tuple[Counter[str], Counter[str]]:
        """Count the tokens that are right, and all the tokens, under "all" and under each category."""
        renamed = self.renaming()
        right: Counter[str] = Counter()
        total: Counter[str] = Counter()
        for (category, gold, guess), count in self._counts.items():
            for key in ("all", category):
                total[key] += count
                right[key] += count if renamed.get(guess, guess) == gold else 0
        return right, total

    def accuracy(self) -> dict[str, float | None]:
        """The share of tokens right, under "all" and under each category. It is None where there are no tokens."""
        right, total = self.correct_and_total()
        return {key: right[key] / total[key] if total[key] else None for key in ("all", *CATEGORIES)}

    def line(self, by_category: bool = True) -> str:
        accuracy = self.accuracy() if by_category else {"all": self.accuracy()["all"]}
        return accuracy_line(accuracy) + (" (many-to-one)" if self.is_induced else "")


def accuracy_line(accuracy: Mapping[str, float | None]) -> str:
    """The line that reports the accuracies, in the starter's words."""
    parts = [f"{key}: {math.nan if share is None else share:.3%}" for key, share in accuracy.items()]
    return "Tagging accuracy: " + ", ".join(parts)


# Spans


class ScoredSpan(NamedTuple):
    """Tokens `start` to `end` of a text, with their type. No tagging can express a span that has a `misfit`."""

    start: int
    end: int
    type: str
    misfit: Bounds | None = None  # its character offsets, if no run of whole tokens has those

    @property
    def tokens(self) -> range:
        return range(self.start, self.end)


class TypeCounts:
    """How many spans or tokens of each type are gold, predicted, and both."""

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
    """Counts of spans as conlleval takes them: the type and both ends must be right.

    The ends of a span that was given by offsets are its characters, whatever the tokens are.
    """

    def __init__(self) -> None:
        super().__init__()
        self._inexpressible = 0

    def add(self, gold: TokenTable, predicted: TokenTable) -> None:
        wanted, found = paired_spans(gold, predicted)
        self._inexpressible += sum(span.misfit is not None for span in wanted - found)
        self.gold.update(span.type for span in wanted)
        self.predicted.update(span.type for span in found)
        self.correct.update(span.type for span in wanted & found)

    def scores(self) -> dict[str, Any]:
        return super().scores() | ({"inexpressible": self._inexpressible} if self._inexpressible else {})


def paired_spans(gold: TokenTable, predicted: TokenTable) -> tuple[set[ScoredSpan], set[ScoredSpan]]:
    """Return the gold spans and the predicted ones. A sentence whose gold tags are not all given is left out."""
    return _spans_in(gold, gold.fully_tagged), _spans_in(predicted, gold.fully_tagged)


def _spans_in(text: TokenTable, sentences: np.ndarray) -> set[ScoredSpan]:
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


def span_lines(scores: dict[str, Any]) -> list[str]:
    lines = [score_line("Spans", scores), *(score_line(f"  {name}", each) for name, each in scores["by_type"].items())]
    if lost := scores.get("inexpressible"):
        lines.append(f"Gold spans that our tokens and sentences cannot express, which count as missed: {lost:,}")
    return lines


def score_line(name: str, scores: dict[str, Any]) -> str:
    return "{}: precision: {precision:.3%}, recall: {recall:.3%}, F1: {f1:.3%}".format(name, **scores)


# Induced tags. A `table` has how often each gold tag met each induced one.


def one_to_one(table: np.ndarray) -> float:
    """The accuracy when each induced tag stands for a different gold tag, under the best such mapping."""
    if table.shape[0] > table.shape[1]:
        table = table.T
    columns = _cheapest_assignment(-table.astype(np.float64))
    return float(table[np.arange(len(table)), columns].sum() / table.sum())


def _cheapest_assignment(costs: np.ndarray) -> np.ndarray:
    """Choose a different column for each row by the Hungarian method, which adds the rows one at a time.

    Each column has a price, and each placed row holds a column that is cheapest for it at those prices. A new row
    finds the shortest chain of displacements that ends at a free column, as Dijkstra's algorithm would.
    """
    rows, columns = costs.shape
    prices = np.zeros(columns)
    row_of = np.full(columns, -1)
    column_of = np.full(rows, -1)
    for newcomer in range(rows):
        distance = costs[newcomer] + prices
        reached_by = np.full(columns, newcomer)
        is_settled = np.zeros(columns, bool)
        while row_of[column := np.where(is_settled, np.inf, distance).argmin()] >= 0:
            is_settled[column] = True
            offers = costs[row_of[column]] + prices
            through_row = distance[column] + offers - offers[column]
            is_nearer = (through_row < distance) & ~is_settled
            distance[is_nearer] = through_row[is_nearer]
            reached_by[is_nearer] = row_of[column]

        prices[is_settled] += distance[column] - distance[is_settled]
        while column >= 0:
            row = reached_by[column]
            row_of[column] = row
            column_of[row], column = column, column_of[row]
    return column_of


def v_measure(table: np.ndarray) -> float:
    """The harmonic mean of homogeneity and completeness, which comes to 2 I(gold; induced) / (H(gold) + H(induced))."""
    marginal_entropies = _entropy(table.sum(0)) + _entropy(table.sum(1))
    mutual_information = max(0.0, marginal_entropies - _entropy(table))
    return 2 * mutual_information / marginal_entropies if marginal_entropies else 1.0


def _entropy(counts: np.ndarray) -> float:
    shares = counts[counts > 0] / counts.sum()
    return float(-shares @ np.log(shares))


def commonest_words(counts: WordCounts, log_emissions: np.ndarray) -> dict[str, list[str]]:
    """The words that each state emits most often, from `log_emissions` (V, K).

    These are how a person with no tagged data judges induced tags.
    """
    words = list(counts.words)
    emissions = np.exp(log_emissions)
    emissions[OOV] = 0
    commonest = {}
    for state, column in zip(counts.tags, emissions.T, strict=True):
        top = np.argsort(-column, kind="stable")[:_WORDS_SHOWN]
        threshold = _LEAST_SHARE_SHOWN * column[top[0]]
        commonest[state] = [words[word][:30].strip() for word in top if column[word] > threshold]
    return commonest
