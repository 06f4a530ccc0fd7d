"""One self-contained HTML page. Every string that came from the user goes through `escape`."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from html import escape
from itertools import pairwise
from typing import Any

import numpy as np

from . import charts
from .observations import BANDS, Observations

_MOST_TAGS = 70  # in one chart
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1a202c; background: #f5f7fa;
       margin: 0 auto; padding: 24px; max-width: 1120px }
h1 { font-size: 24px; margin: 0 } h2 { font-size: 16px; margin: 0 }
p { color: #5a6472; margin: 2px 0 10px; font-size: 13px }
main, .scores { display: flex; flex-wrap: wrap; gap: 14px; margin-top: 14px }
section, .score { background: white; border-radius: 8px; padding: 14px 18px; box-shadow: 0 1px 3px #0002;
                  box-sizing: border-box }
section { flex: 1 1 500px; min-width: 0; overflow-x: auto } section.wide { flex-basis: 100% }
.score { flex: 1 1 140px } .score b { display: block; font-size: 26px; color: #2b6cb0 } .score p { margin: 0 }
svg { display: block; margin: auto; max-width: 100%; height: auto }
table { border-collapse: collapse; width: 100% } th { color: #5a6472; font-weight: 500; font-size: 13px }
td, th { text-align: left; padding: 5px 10px; border-bottom: 1px solid #e6e9ee; vertical-align: top }
mark { background: #feebc8; padding: 0 3px; border-radius: 3px }
"""


def render(
    name: str,
    kind: str,
    metrics: dict[str, Any],
    baseline: dict[str, Any] | None,
    seen: Observations,
    history: Sequence[dict[str, float]],
    transitions: np.ndarray | None,
) -> str:
    sections = [
        *_posteriors(seen),
        *_spans(metrics),
        *_training(history),
        *_accuracy(seen),
        *_maps(seen, transitions),
        *_errors(seen),
    ]
    return (
        f'<!doctype html>\n<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">'
        f"<title>{escape(name)} · chaintag</title><style>{_STYLE}</style><h1>{escape(name)}</h1>"
        f"<p>Tagged by a chaintag {escape(kind)} model · "
        f"tokens: {metrics['tokens']:,} · sentences: {metrics['sentences']:,}</p>"
        f'<div class="scores">{"".join(_scores(metrics, baseline))}</div><main>{"".join(sections)}</main></html>\n'
    )


def _section(title: str, note: str, body: str, wide: bool = False) -> str:
    return f'<section class="{"wide" * wide}"><h2>{title}</h2><p>{note}</p>{body}</section>'


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [
        "".join(f"<th>{cell}</th>" for cell in header),
        *("".join(f"<td>{cell}</td>" for cell in row) for row in rows),
    ]
    return "<table>" + "".join(f"<tr>{line}</tr>" for line in lines) + "</table>"


def _card(title: str, value: str, note: str) -> str:
    return f'<div class="score">{title}<b>{value}</b><p>{note}</p></div>'


def _scores(metrics: dict[str, Any], baseline: dict[str, Any] | None) -> Iterator[str]:
    cards = [("Span F1", "spans", "f1"), ("Accuracy", "accuracy", "all")]
    cards += [(f"{category.title()} words", "accuracy", category) for category in ("known", "seen", "novel")]
    for title, group, key in cards:
        if (value := metrics.get(group, {}).get(key)) is not None:
            beside = f"baseline {baseline[group][key]:.2%}" if baseline else "many-to-one"
            yield _card(title, f"{value:.2%}", beside)
    if metrics["perplexity"] is not None:
        yield _card("Perplexity", f"{metrics['perplexity']:,.3f}", f"{metrics['cross_entropy']:.4f} nats a token")


def _posteriors(seen: Observations) -> Iterator[str]:
    if (text := seen.short_text()) and seen.posteriors is not None:
        words = [text.types[word] for word in text.words]
        chart = charts.posteriors(seen.posteriors, words, seen.census.tags, text.offsets[1:-1].tolist())
        yield _section(
            "Posterior along the input", "Each tag's probability, given the whole sentence.", chart, wide=True
        )


def _spans(metrics: dict[str, Any]) -> Iterator[str]:
    if spans := metrics.get("spans"):
        groups = [*spans["by_type"].items(), ("(all)", spans)]
        rows = [
            [escape(kind), *(f"{scores[key]:.2%}" for key in ("precision", "recall", "f1"))] for kind, scores in groups
        ]
        yield _section(
            "Spans",
            "A span is right if its type and both its ends are.",
            _table(["Type", "Precision", "Recall", "F1"], rows),
            wide=True,
        )


def _training(history: Sequence[dict[str, float]]) -> Iterator[str]:
    for key, title, note in (
        ("watched", "Early stopping", "The loss on the development data."),
        ("training", "Training loss", "The objective per token, averaged between evaluations."),
    ):
        points = [(point["sentences"], point[key]) for point in history if np.isfinite(point.get(key, np.nan))]
        if len(points) > 1:
            yield _section(title, note, charts.curve(points, "loss", mark_least=key == "watched"))


def _commonest(seen: Observations) -> list[tuple[str, int]]:
    gold: Counter[str] = Counter()
    for (tag, _), count in seen.pairs.items():
        gold[tag] += count
    return gold.most_common(_MOST_TAGS)


def _accuracy(seen: Observations) -> Iterator[str]:
    if not seen.pairs:
        return
    tags, totals = zip(*_commonest(seen), strict=True)
    chart = charts.bars(tags, [seen.pairs[tag, tag] for tag in tags], totals, "gold tag")
    yield _section(
        "Accuracy by tag", "Commonest first, with the number of tokens above each bar.", chart, wide=len(tags) > 8
    )
    labels = [str(low) if high == low + 1 else f"{low}–{high - 1}" for low, high in pairwise(BANDS)] + [f"{BANDS[-1]}+"]
    used = np.flatnonzero(seen.bands.sum(1))
    chart = charts.bars(
        [labels[i] for i in used],
        seen.bands[used, 1].tolist(),
        seen.bands[used].sum(1).tolist(),
        "times tagged in training",
    )
    yield _section("Accuracy by word frequency", "With the number of tokens above each bar.", chart)


def _maps(seen: Observations, transitions: np.ndarray | None) -> Iterator[str]:
    if seen.pairs:
        rows = [tag for tag, _ in _commonest(seen)]
        columns = list(dict.fromkeys([*rows, *(guess for _, guess in seen.pairs)]))[:_MOST_TAGS]
        counts = np.array([[seen.pairs[gold, guess] for guess in columns] for gold in rows])
        chart = charts.heat_map(
            counts / counts.sum(1, keepdims=True).clip(min=1), rows, columns, "gold", "predicted", counts
        )
        yield _section("Confusion matrix", "Shaded by share of the row.", chart, wide=len(rows) > 12)

    note = "The model's probability of each next tag."
    if transitions is None:
        note, transitions = (
            "How often each tag follows each in this tagging.",
            seen.bigrams / seen.bigrams.sum(1, keepdims=True).clip(min=1),
        )
    order = (np.argsort(-seen.bigrams.sum(1)[1:], kind="stable")[:_MOST_TAGS] + 1).tolist()
    tags = [seen.census.tags[i - 1] for i in order]
    chart = charts.heat_map(
        transitions[np.ix_([0, *order], [*order, 0])], ["start", *tags], [*tags, "end"], "from", "to"
    )
    yield _section("Transitions", note, chart, wide=len(tags) > 12)


def _errors(seen: Observations) -> Iterator[str]:
    rows = []
    for pair in sorted(seen.examples, key=lambda pair: -seen.pairs[pair])[:10]:
        examples = ["{} <mark>{}</mark> {}".format(*map(escape, example)) for example in seen.examples[pair]]
        rows.append([*map(escape, pair), f"{seen.pairs[pair]:,}", "<br>".join(examples)])
    if rows:
        yield _section("Commonest errors", "", _table(["Gold", "Predicted", "Count", "In context"], rows), wide=True)
