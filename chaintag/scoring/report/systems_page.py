"""The page of `--score`: each system's scores and errors, and where the systems differ."""

from __future__ import annotations

from collections.abc import Iterator

from chaintag.scoring.errors import MOST_LISTED, Context, ErrorList, described, disagreements
from chaintag.scoring.report.listing import Row, commonest_kinds, error_listing, listing, scores_by_type
from chaintag.scoring.report.markup import Html, heading, link, page, section, sections, table
from chaintag.scoring.spans import ScoredSpan
from chaintag.scoring.systems.scores import ColumnComparison, Comparison, in_words


def comparison_page(name: str, comparison: Comparison) -> str:
    parts = [sections([_summary(comparison), *_differences(comparison)])]
    for number, (column, compared) in enumerate(comparison.by_column.items()):
        if column:
            parts.append(heading(column, f"column-{number}"))
        first, *others = compared.systems
        parts.append(sections([*(_where_they_differ(compared, first, other) for other in others), *_each(compared)]))
    gold = next(iter(comparison.by_column.values())).gold
    return page(name, f"Scored by chaintag · tokens: {len(gold.words):,} · sentences: {len(gold):,}", parts)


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
            rows.append([*[link(column, f"column-{number}")] * has_columns, system, *figures])
    header = [*["Column"] * has_columns, "System", *["Span F1", "Precision", "Recall"] * has_spans]
    return section("Scores", "", table([*header, "Accuracy", "Sentences wholly right"], rows), wide=True)


def _differences(comparison: Comparison) -> Iterator[Html]:
    rows = [
        [f"{second} less {first}", f"{column} {compared.measure}".strip(), *in_words(difference)]
        for column, compared in comparison.by_column.items()
        for (first, second), difference in compared.differences.items()
    ]
    if rows:
        note = "Each interval is a paired bootstrap over the sentences."
        yield section("Differences", note, table(["Systems", "In", "Points", "95% interval", ""], rows), wide=True)


def _where_they_differ(compared: ColumnComparison, first: str, second: str) -> Html:
    gold, as_spans = compared.gold, compared.has_spans

    def row(sides: list[list[ScoredSpan]]) -> Row:
        wanted, of_first, of_second = sides
        spans = [*wanted, *of_first, *of_second]
        stretch = ScoredSpan(min(span.start for span in spans), max(span.end for span in spans), "")
        right = first if of_first == wanted else second if of_second == wanted else "Neither"
        cells = [", ".join(described(gold, span, as_spans) for span in side) for side in sides]
        types = {} if compared.are_lemmas else {"Type": sorted({span.type for span in spans})}
        return Row(Context.of(gold, stretch), [*cells, right], types | {"Right": [right]})

    found = list(disagreements(gold, compared.systems[first].predicted, compared.systems[second].predicted, as_spans))
    rows = list(map(row, found[:MOST_LISTED]))
    return listing(f"Where {first} and {second} differ", len(found), ["Gold", first, second, "Right"], rows)


def _each(compared: ColumnComparison) -> Iterator[Html]:
    for system, score in compared.systems.items():
        errors = ErrorList(compared.has_spans)
        errors.add(compared.gold, score.predicted)
        if not compared.are_lemmas:
            by_type = score.metrics["spans"]["by_type"] if compared.has_spans else score.metrics["by_tag"]
            yield scores_by_type(f"{system} by {'type' if compared.has_spans else 'tag'}", by_type)
            yield commonest_kinds(errors)
        yield error_listing(errors, f"Errors of {system}", compared.are_lemmas)
