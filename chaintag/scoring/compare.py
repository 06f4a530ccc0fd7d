"""Scoring and comparing the outputs of any systems against a gold text, for --score.

This file reads and checks the outputs, scores each, tests their differences by the paired bootstrap (Koehn, 2004),
and writes the report page.
"""

from __future__ import annotations

import logging
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from itertools import combinations, zip_longest
from typing import Any, NamedTuple

import numpy as np

from chaintag.corpora.rule_tokenizer import plain_spelling
from chaintag.corpora.spans import SpanTags
from chaintag.corpora.tags import NO_TAG, abbreviate_list, mostly_in_tagset
from chaintag.corpora.text import TokenTable
from chaintag.errors import ChaintagError
from chaintag.files import StrPath
from chaintag.formats.load import read_file
from chaintag.formats.options import ModelHints, ReadOptions
from chaintag.formats.reader import Reader
from chaintag.scoring import page_parts
from chaintag.scoring.errors import MOST_LISTED, Context, ErrorList, describe_span, disagreements
from chaintag.scoring.metrics import ScoredSpan, SpanCounts, TypeCounts, accuracy_line, paired_spans, score_line
from chaintag.scoring.page_parts import Html, Row, section
from chaintag.scoring.scorer import joined_lines, joined_metrics

log = logging.getLogger(__name__)

_MOST_LINES = 50  # of tags that are printed. The metrics have them all
_DRAWS, _DRAWS_AT_ONCE = 5000, 100
_CONFIDENCE_LEVEL = 0.95


# Scores


class Comparison:
    """Every system's score in each column that has gold tags. The one column of a plain file has the empty name."""

    def __init__(self, outputs: SystemOutputs) -> None:
        _check_outputs(outputs)
        gold, systems = outputs
        self.by_column = {}
        for name in [name for name, target in gold.targets.items() if target.names] or [""]:
            in_column = {system: text.of_column(name) for system, text in systems.items()}
            are_lemmas = bool(name) and gold.targets[name].are_lemmas
            self.by_column[name] = _ColumnComparison(gold.of_column(name), in_column, are_lemmas)

    def metrics(self) -> dict[str, Any]:
        return joined_metrics({name: column.metrics() for name, column in self.by_column.items()})

    def lines(self) -> list[str]:
        return joined_lines({name: column.lines() for name, column in self.by_column.items()})


class _ColumnComparison:
    """Every system's score in one column."""

    def __init__(self, gold: TokenTable, outputs: Mapping[str, TokenTable], are_lemmas: bool) -> None:
        self.gold = gold
        self.are_lemmas = are_lemmas
        self.has_spans = not are_lemmas and any(map(marks_spans, [gold, *outputs.values()]))
        self.measure = "F1" if self.has_spans else "accuracy"
        self.systems = {name: _SystemScore(gold, text, self.has_spans, are_lemmas) for name, text in outputs.items()}

    @cached_property
    def differences(self) -> dict[tuple[str, str], Difference]:
        """For each pair of systems, how much better the second is than the first."""
        if not len(next(iter(self.systems.values())).by_sentence):
            return {}
        pairs = combinations(self.systems.items(), 2)
        return {(a, b): paired_difference(first.by_sentence, second.by_sentence) for (a, first), (b, second) in pairs}

    def metrics(self) -> dict[str, Any]:
        """Return the first system's metrics, with each system's under `systems`, and the `differences`."""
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
            points, interval, verdict = _format_difference(difference)
            lines.append(f"{second} less {first}: {self.measure} {points}, 95% interval {interval}, {verdict}")
        return lines


class _SystemScore:
    """One system's score in one column."""

    def __init__(self, gold: TokenTable, predicted: TokenTable, has_spans: bool, are_lemmas: bool) -> None:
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


def scores_by_sentence(gold: TokenTable, predicted: TokenTable, has_spans: bool) -> np.ndarray:
    """(scored sentences, 2) what each sentence adds to the numerator and denominator of the F1, or of the accuracy.

    A sentence is wholly right if its two numbers are equal.
    """
    if not has_spans:
        right = _in_each_sentence(gold, np.flatnonzero(gold.agrees_with(predicted)))
        return np.stack([right, gold.tag_counts], 1)[~gold.raw]

    def count(spans: Iterable[ScoredSpan]) -> np.ndarray:
        return _in_each_sentence(gold, np.array([span.start for span in spans], np.int64))

    wanted, found = paired_spans(gold, predicted)
    return np.stack([2 * count(wanted & found), count(wanted) + count(found)], 1)[gold.fully_tagged]


def marks_spans(text: TokenTable) -> bool:
    """Whether the text has spans, given by offsets or by its tags."""
    return text.has_offsets or SpanTags(text.tag_names).mark_spans(text.tokens_by_tag())


def _in_each_sentence(text: TokenTable, tokens: np.ndarray) -> np.ndarray:
    """(S,) how many of these tokens each sentence has."""
    return np.bincount(text.sentence_of(tokens), minlength=len(text))


def _tag_counts(gold: TokenTable, predicted: TokenTable, is_right: np.ndarray) -> TypeCounts:
    counts = TypeCounts()
    counts.gold.update(gold.given_tags())
    guesses = predicted.tags[(gold.tags != NO_TAG) & (predicted.tags != NO_TAG)]
    counts.predicted.update(predicted.tag_names[tag] for tag in guesses.tolist())
    counts.correct.update(gold.tag_names[tag] for tag in gold.tags[is_right].tolist())
    return counts


# The paired bootstrap


class Difference(NamedTuple):
    """The second system's score less the first's, and its 95% interval."""

    difference: float
    low: float
    high: float

    @property
    def is_significant(self) -> bool:
        return self.low > 0 or self.high < 0


def paired_difference(first: np.ndarray, second: np.ndarray) -> Difference:
    """Compare two systems, given each one's (S, 2) numerator and denominator of the score for each sentence.

    Draw as many sentences as there are, with replacement, and score both systems on that same draw. Do so many times.
    """
    # Sentences with the same four numbers are interchangeable, so it is enough to draw how many there are of each.
    distinct, counts = np.unique(np.hstack([first, second]), axis=0, return_counts=True)  # (U, 4), (U,)
    random = np.random.default_rng(0)
    differences = [
        _difference(random.multinomial(len(first), counts / len(first), _DRAWS_AT_ONCE) @ distinct)
        for _ in range(_DRAWS // _DRAWS_AT_ONCE)
    ]
    low, high = np.quantile(differences, [(1 - _CONFIDENCE_LEVEL) / 2, (1 + _CONFIDENCE_LEVEL) / 2]).tolist()
    return Difference(float(_difference(counts @ distinct)), low, high)


def _difference(totals: np.ndarray) -> np.ndarray:
    """(...,) the second system's score less the first's, from (..., 4) their numerators and denominators."""
    scores = totals[..., ::2] / totals[..., 1::2].clip(min=1)
    return scores[..., 1] - scores[..., 0]


def _format_difference(difference: Difference) -> tuple[str, str, str]:
    """Return the difference in points, its interval, and what that means."""
    points, low, high = (f"{100 * value:+.2f}" for value in difference)
    return points, f"{low} to {high}", "unlikely to be chance" if difference.is_significant else "which may be chance"


# Reading the outputs, and checking that they are of the gold text


class SystemOutputs(NamedTuple):
    """A gold text, and the same words as each system has tagged them."""

    gold: TokenTable
    systems: Mapping[str, TokenTable]


def read_options_for_outputs(read_options: ReadOptions, gold: TokenTable) -> tuple[ReadOptions, ModelHints]:
    """Return how to read a system's file. It may have another format, and its tags are those that fit the gold ones."""
    unlabelled = "outside" if gold.has_offsets else None
    gold_file = gold.origin_of(0).file if len(gold) else None
    read_options = replace(read_options, format="auto", column=None, word_column=None, unlabelled=unlabelled)
    return replace(read_options, is_system_output=True, gold_file=gold_file), ModelHints().after(gold)


def read_gold_and_predicted(file: StrPath, read_options: ReadOptions) -> SystemOutputs:
    """Read gold and predicted tags from one file. As for conlleval, they are last, unless a header or --column says."""
    reader = Reader(file, read_options)
    name, columns = reader.source.name, read_options.columns or reader.gold_and_predicted_columns()
    remedy = "; name those with --column GOLD,PREDICTED, or give the system's file after --score"
    if len(columns) != 2:
        raise ChaintagError(f"{name} does not have columns of words, gold tags and predicted tags{remedy}")
    reader.read_options = replace(read_options, column=",".join(map(str, columns)))
    text = read_file(reader, ModelHints())
    if len(text.targets) < 2:
        raise ChaintagError(f"{name} lacks a column of gold or predicted tags{remedy}")

    gold, predicted = map(text.of_column, text.targets)
    if not (
        mostly_in_tagset(predicted.given_tags(), gold.tag_names)
        or mostly_in_tagset(gold.given_tags(), predicted.tag_names)
    ):
        found = " and ".join(f"({abbreviate_list(each.tag_names, 4)})" for each in (gold, predicted))
        raise ChaintagError(f"the gold and predicted columns of {name} have different kinds of tags, {found}{remedy}")
    return SystemOutputs(gold, {name: predicted})


def _check_outputs(outputs: SystemOutputs) -> None:
    """Raise unless there is something to score, and every system has the gold text's sentences."""
    gold = outputs.gold
    if gold.raw_in_every_column.all():
        raise ChaintagError(f"{gold.origin_of(0).file or 'the gold data'} has no tags to score against")
    for name, output in outputs.systems.items():
        _check_words(gold, output, name)
        if output.raw_in_every_column.all():
            raise ChaintagError(f"{name} has no tags to score")
        if missing := np.count_nonzero((output.tags == NO_TAG) & (gold.tags != NO_TAG)):
            log.warning(f"{name} leaves {missing:,} tokens untagged, which count as wrong, and as outside any span")
        elif gold.agrees_with(output).all():
            log.warning(f"{name} has exactly the gold tags; are those really its predictions?")


def _check_words(gold: TokenTable, output: TokenTable, name: str) -> None:
    """Raise at the first token where a system's output and the gold text differ, and say where that is in each."""
    have_words = any(gold.types) and any(output.types)  # a program may give only tags

    def agree(wanted: _Token, found: _Token) -> bool:
        if have_words and wanted.form and found.form:  # a tokeniser may have respelled the quotes
            return wanted.form == found.form or plain_spelling(wanted.form) == plain_spelling(found.form)
        return (wanted.form is None) == (found.form is None)

    for wanted, found in zip_longest(_tokens(gold), _tokens(output)):
        if not (wanted and found and agree(wanted, found)):
            in_output, in_gold = _describe_token(found, output, name), _describe_token(wanted, gold, "the gold data")
            raise ChaintagError(f"the tokens do not line up: {in_output}, where {in_gold}")


class _Token(NamedTuple):
    form: str | None  # None ends the sentence
    sentence: int
    place: int  # in the sentence


def _tokens(text: TokenTable) -> Iterator[_Token]:
    for sentence, words in enumerate(text.split(text.words.tolist())):
        yield from (_Token(text.forms[word], sentence, place) for place, word in enumerate(words))
        yield _Token(None, sentence, max(0, len(words) - 1))


def _describe_token(token: _Token | None, text: TokenTable, name: str) -> str:
    if token is None:
        return f"{text.origin_of(0).file or name} has ended"
    origin = text.origin_of(token.sentence)
    place = f"{origin.file}, line" if origin.file else f"{name}, sentence"
    what = "ends a sentence" if token.form is None else f"has {token.form[:40]!r}" if token.form else "goes on"
    return f"{place} {origin.line_of(token.place)}, {what}"


# The report page


def comparison_page(name: str, comparison: Comparison) -> str:
    """Return the report of --score: each system's scores and errors, and where the systems differ."""
    parts = [page_parts.sections([_summary(comparison), *_differences_section(comparison)])]
    for number, (column, compared) in enumerate(comparison.by_column.items()):
        if column:
            parts.append(page_parts.heading(column, f"column-{number}"))
        first, *others = compared.systems
        listings = [_where_they_differ(compared, first, other) for other in others]
        parts.append(page_parts.sections([*listings, *_system_sections(compared)]))
    gold = next(iter(comparison.by_column.values())).gold
    return page_parts.page(name, f"Scored by chaintag · tokens: {len(gold.words):,} · sentences: {len(gold):,}", parts)


def _summary(comparison: Comparison) -> Html:
    has_columns = "" not in comparison.by_column
    has_spans = any(compared.has_spans for compared in comparison.by_column.values())
    rows = []
    for number, (column, compared) in enumerate(comparison.by_column.items()):
        for system, score in compared.systems.items():
            spans = score.metrics.get("spans", {})
            shares = [spans.get(key) for key in ("f1", "precision", "recall")] * has_spans
            shares += [score.metrics["accuracy"]["all"], score.metrics["sentence_accuracy"]]
            figures = ["" if share is None else f"{share:.2%}" for share in shares]
            rows.append([*[page_parts.link(column, f"column-{number}")] * has_columns, system, *figures])
    header = [*["Column"] * has_columns, "System", *["Span F1", "Precision", "Recall"] * has_spans]
    return section("Scores", "", page_parts.table([*header, "Accuracy", "Sentences wholly right"], rows), wide=True)


def _differences_section(comparison: Comparison) -> Iterator[Html]:
    rows = [
        [f"{second} less {first}", f"{column} {compared.measure}".strip(), *_format_difference(difference)]
        for column, compared in comparison.by_column.items()
        for (first, second), difference in compared.differences.items()
    ]
    if rows:
        note = "Each interval is a paired bootstrap over the sentences."
        yield section(
            "Differences", note, page_parts.table(["Systems", "In", "Points", "95% interval", ""], rows), wide=True
        )


def _where_they_differ(compared: _ColumnComparison, first: str, second: str) -> Html:
    gold, as_spans = compared.gold, compared.has_spans

    def row(sides: list[list[ScoredSpan]]) -> Row:
        wanted, of_first, of_second = sides
        spans = [*wanted, *of_first, *of_second]
        stretch = ScoredSpan(min(span.start for span in spans), max(span.end for span in spans), "")
        right = first if of_first == wanted else second if of_second == wanted else "Neither"
        cells = [", ".join(describe_span(gold, span, as_spans) for span in side) for side in sides]
        types = {} if compared.are_lemmas else {"Type": sorted({span.type for span in spans})}
        return Row(Context.of(gold, stretch), [*cells, right], types | {"Right": [right]})

    found = list(disagreements(gold, compared.systems[first].predicted, compared.systems[second].predicted, as_spans))
    rows = list(map(row, found[:MOST_LISTED]))
    return page_parts.listing(f"Where {first} and {second} differ", len(found), ["Gold", first, second, "Right"], rows)


def _system_sections(compared: _ColumnComparison) -> Iterator[Html]:
    for system, score in compared.systems.items():
        errors = ErrorList(compared.has_spans)
        errors.add(compared.gold, score.predicted)
        if not compared.are_lemmas:
            by_type = score.metrics["spans"]["by_type"] if compared.has_spans else score.metrics["by_tag"]
            yield page_parts.scores_by_type(f"{system} by {'type' if compared.has_spans else 'tag'}", by_type)
            yield page_parts.commonest_kinds(errors)
        yield page_parts.error_listing(errors, f"Errors of {system}", compared.are_lemmas)
