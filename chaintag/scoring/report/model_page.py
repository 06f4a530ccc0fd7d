"""The page of a model's run: its scores, its errors, and then the charts."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from chaintag.scoring.accuracy import CATEGORIES
from chaintag.scoring.columns import ColumnScorers, LemmaScorer
from chaintag.scoring.errors import ErrorList
from chaintag.scoring.report import diagnostics
from chaintag.scoring.report.listing import commonest_kinds, error_listing, scores_by_type
from chaintag.scoring.report.markup import Html, cards, heading, link, page, section, sections, table
from chaintag.scoring.report.observations import Observations
from chaintag.scoring.scorer import Scorer


def model_page(name: str, scorers: ColumnScorers) -> str:
    has_several = len(scorers.by_column) > 1
    parts = [sections([_summary(scorers)])] if has_several else [cards(_figures(scorers.first))]
    for number, (column, seen) in enumerate(scorers.by_column.items()):
        if has_several:
            parts.append(heading(column, f"column-{number}"))
        parts.append(sections(_of_column(seen, scorers.errors[column])))

    # The columns train together, so they share their curves.
    states = [seen.model.state for seen in scorers.by_column.values() if isinstance(seen, Observations)]
    if curves := list(diagnostics.training_curves(states[0])) if states else []:
        parts += [*[heading("Training", "training")] * has_several, sections(curves)]
    sizes = f"tokens: {scorers.first.tokens:,} · sentences: {scorers.first.sentences:,}"
    return page(name, f"Tagged by a chaintag {scorers.kind} model · {sizes}", parts)


def _summary(scorers: ColumnScorers) -> Html:
    figures = {name: {title: value for title, value, _ in _figures(seen)} for name, seen in scorers.by_column.items()}
    titles = list(dict.fromkeys(title for of_column in figures.values() for title in of_column))
    rows = [
        [link(name, f"column-{number}"), *(of_column.get(title, "") for title in titles)]
        for number, (name, of_column) in enumerate(figures.items())
    ]
    return section("Columns", "", table(["Column", *titles], rows), wide=True)


def _figures(seen: Scorer | LemmaScorer) -> Iterator[tuple[str, str, str]]:
    """The title, the value and a note for each headline figure."""
    metrics = seen.metrics()
    baseline: Any = isinstance(seen, Observations) and seen.baseline and seen.baseline.metrics()
    shown = [("Span F1", "spans", "f1"), ("Precision", "spans", "precision"), ("Recall", "spans", "recall")]
    shown.append(("Accuracy", "accuracy", "all"))
    if "spans" not in metrics:
        shown += [(f"{category.title()} words", "accuracy", category) for category in CATEGORIES]
    for title, group, key in shown:
        if (value := metrics.get(group, {}).get(key)) is not None:
            note = f"baseline {baseline[group][key]:.2%}" if baseline else "many-to-one" * ("induction" in metrics)
            yield title, f"{value:.2%}", note
    for title, key in (("One-to-one", "one_to_one"), ("V-measure", "v_measure")) if "induction" in metrics else ():
        yield title, f"{metrics['induction'][key]:.2%}", "against the gold tags"
    if metrics["perplexity"] is not None:
        yield "Perplexity", f"{metrics['perplexity']:,.3f}", f"{metrics['cross_entropy']:.4f} nats a token"


def _of_column(seen: Scorer | LemmaScorer, errors: ErrorList) -> Iterator[Html]:
    metrics = seen.metrics()
    has_gold = metrics["accuracy"]["all"] is not None
    if not isinstance(seen, Observations):
        yield from [error_listing(errors, are_lemmas=True)] * has_gold
        return
    yield from diagnostics.states(seen)
    if "spans" in metrics:
        yield scores_by_type("Spans", metrics["spans"]["by_type"])
    else:
        yield from diagnostics.accuracy_by_frequency(seen)
    if has_gold:
        yield from (commonest_kinds(errors), error_listing(errors))
    yield from diagnostics.posteriors(seen)
    yield from diagnostics.accuracy_by_tag(seen)
    yield from diagnostics.confusion_matrix(seen)
    yield diagnostics.transitions(seen)
