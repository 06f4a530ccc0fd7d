"""One self-contained HTML page. Every string that came from the user goes through `escape`."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from html import escape
from itertools import pairwise
from typing import Any, cast

import numpy as np

from chaintag.corpora.numbering import BOUNDARY, to_bordered
from chaintag.frozen.models import FrozenHMM, FrozenInducedHMM
from chaintag.scoring.accuracy import CATEGORIES
from chaintag.scoring.columns import ColumnScorers, LemmaScorer
from chaintag.scoring.report import charts
from chaintag.scoring.report.observations import BANDS, Example, Observations
from chaintag.scoring.report.span_errors import KINDS
from chaintag.scoring.states import commonest_words
from chaintag.tagging.choices import Decoding
from chaintag.tagging.state import State

_MOST_TAGS = 70  # in one chart
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1a202c; background: #f5f7fa;
       margin: 0 auto; padding: 24px; max-width: 1120px }
h1 { font-size: 24px; margin: 0 } h1.column { margin-top: 32px } h2 { font-size: 16px; margin: 0 }
p { color: #5a6472; margin: 2px 0 10px; font-size: 13px }
.sections, .scores { display: flex; flex-wrap: wrap; gap: 14px; margin-top: 14px }
section, .score { background: white; border-radius: 8px; padding: 14px 18px; box-shadow: 0 1px 3px #0002;
                  box-sizing: border-box }
section { flex: 1 1 500px; min-width: 0; overflow-x: auto } section.wide { flex-basis: 100% }
.score { flex: 1 1 140px } .score b { display: block; font-size: 26px; color: #2b6cb0 } .score p { margin: 0 }
svg { display: block; margin: auto; max-width: 100%; height: auto }
table { border-collapse: collapse; width: 100% } th { color: #5a6472; font-weight: 500; font-size: 13px }
td, th { text-align: left; padding: 5px 10px; border-bottom: 1px solid #e6e9ee; vertical-align: top }
mark { background: #feebc8; padding: 0 3px; border-radius: 3px }
"""


def render(name: str, scorers: ColumnScorers) -> str:
    parts = []
    for column, seen in scorers.by_column.items():
        if column:
            parts.append(f'<h1 class="column">{escape(column)}</h1>')
        parts.append(_tags(seen) if isinstance(seen, Observations) else _lemmas(cast(LemmaScorer, seen)))
    return (
        f'<!doctype html>\n<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">'
        f"<title>{escape(name)} · chaintag</title><style>{_STYLE}</style><h1>{escape(name)}</h1>"
        f"<p>Tagged by a chaintag {escape(scorers.kind)} model · "
        f"tokens: {scorers.first.tokens:,} · sentences: {scorers.first.sentences:,}</p>{''.join(parts)}</html>\n"
    )


def _tags(seen: Observations) -> str:
    metrics = seen.metrics()
    sections = [
        *_states(seen),
        *_posteriors(seen),
        *_spans(metrics),
        *_training_curves(seen.model.state),
        *_accuracy_by_tag(seen),
        *_accuracy_by_frequency(seen),
        *_confusion_matrix(seen),
        _transitions(seen),
        *(_span_errors(seen) if seen.model.counts.span_rules else _errors(seen)),
    ]
    return _column(_score_cards(metrics, seen.baseline.metrics() if seen.baseline else None, "many-to-one"), sections)


def _lemmas(seen: LemmaScorer) -> str:
    rows = [[*map(escape, error), f"{count:,}"] for error, count in seen.errors.most_common(20)]
    table = _table(["Word", "Gold", "Predicted", "Count"], rows)
    return _column(
        _score_cards(seen.metrics(), None, ""), [_section("Commonest errors", "", table, wide=True)] if rows else []
    )


def _column(cards: Iterable[str], sections: Iterable[str]) -> str:
    return f'<div class="scores">{"".join(cards)}</div><div class="sections">{"".join(sections)}</div>'


def _section(title: str, note: str, body: str, wide: bool = False) -> str:
    opening = '<section class="wide">' if wide else "<section>"
    return f"{opening}<h2>{title}</h2><p>{note}</p>{body}</section>"


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    def line(element: str, cells: Sequence[str]) -> str:
        return "<tr>" + "".join(f"<{element}>{cell}</{element}>" for cell in cells) + "</tr>"

    return "<table>" + line("th", header) + "".join(line("td", row) for row in rows) + "</table>"


def _card(title: str, value: str, note: str) -> str:
    return f'<div class="score">{title}<b>{value}</b><p>{note}</p></div>'


def _score_cards(metrics: dict[str, Any], baseline: dict[str, Any] | None, note: str) -> Iterator[str]:
    cards = [("Span F1", "spans", "f1"), ("Accuracy", "accuracy", "all")]
    cards += [(f"{category.title()} words", "accuracy", category) for category in CATEGORIES]
    for title, group, key in cards:
        value = metrics.get(group, {}).get(key)
        if value is not None:
            beside = f"baseline {baseline[group][key]:.2%}" if baseline else note
            yield _card(title, f"{value:.2%}", beside)
    for title, key in (("One-to-one", "one_to_one"), ("V-measure", "v_measure")) if "induction" in metrics else ():
        yield _card(title, f"{metrics['induction'][key]:.2%}", "against the gold tags")
    if metrics["perplexity"] is not None:
        yield _card("Perplexity", f"{metrics['perplexity']:,.3f}", f"{metrics['cross_entropy']:.4f} nats a token")


def _states(seen: Observations) -> Iterator[str]:
    hmm = seen.model.frozen()
    if isinstance(hmm, FrozenInducedHMM):
        gold_tags = seen.renaming()
        rows = []
        for state, words in commonest_words(hmm.counts, hmm.emissions).items():
            rows.append([state, escape(" ".join(words)), *([escape(gold_tags.get(state, ""))] if gold_tags else [])])
        header = ["State", "Commonest words", "Commonest gold tag"][: len(rows[0])]
        yield _section("States", "What each state emits most often.", _table(header, rows), wide=True)


def _posteriors(seen: Observations) -> Iterator[str]:
    text = seen.short_text()
    if text is None:
        return
    marginals = seen.model.tagging_of(text, Decoding(marginals=True)).marginals
    assert marginals is not None
    words = [text.types[word] for word in text.words]
    chart = charts.posteriors(marginals, words, seen.model.counts.tags, breaks=text.offsets[1:-1].tolist())
    yield _section("Posterior along the input", "Each tag's probability, given the whole sentence.", chart, wide=True)


def _spans(metrics: dict[str, Any]) -> Iterator[str]:
    if "spans" not in metrics:
        return
    rows = []
    for name, scores in [*metrics["spans"]["by_type"].items(), ("(all)", metrics["spans"])]:
        rows.append([escape(name), *(f"{scores[key]:.2%}" for key in ("precision", "recall", "f1"))])
    table = _table(["Type", "Precision", "Recall", "F1"], rows)
    yield _section("Spans", "A span is right if its type and both its ends are.", table, wide=True)


def _training_curves(state: State) -> Iterator[str]:
    history = state.history
    watched = [(point.sentences, point.watched) for point in history if np.isfinite(point.watched)]
    if len(watched) > 1:
        chart = charts.curve(watched, state.watched, mark_least=True)
        yield _section("Early stopping", "What was watched, on the development data.", chart)
    training = [(point.sentences, point.training) for point in history if point.training is not None]
    if len(training) > 1:
        chart = charts.curve(training, "loss", mark_least=False)
        yield _section("Training loss", "The objective per token, averaged between evaluations.", chart)


def _commonest_gold_tags(pairs: Counter[tuple[str, str]]) -> dict[str, int]:
    gold: Counter[str] = Counter()
    for (tag, _), count in pairs.items():
        gold[tag] += count
    return dict(gold.most_common(_MOST_TAGS))


def _accuracy_by_tag(seen: Observations) -> Iterator[str]:
    pairs = seen.pairs()
    if totals := _commonest_gold_tags(pairs):
        right = [pairs[tag, tag] for tag in totals]
        chart = charts.bars(list(totals), right, list(totals.values()), "gold tag")
        note = "Commonest first, with the number of tokens above each bar."
        yield _section("Accuracy by tag", note, chart, wide=len(totals) > 8)


def _accuracy_by_frequency(seen: Observations) -> Iterator[str]:
    labels = [str(low) if high == low + 1 else f"{low}–{high - 1}" for low, high in pairwise(BANDS)]
    labels.append(f"{BANDS[-1]}+")
    used = np.flatnonzero(seen.band_tokens)
    if len(used):
        right, totals = seen.band_right[used].tolist(), seen.band_tokens[used].tolist()
        chart = charts.bars([labels[band] for band in used], right, totals, "times tagged in training")
        yield _section("Accuracy by word frequency", "With the number of tokens above each bar.", chart)


def _confusion_matrix(seen: Observations) -> Iterator[str]:
    pairs = seen.pairs()
    if rows := list(_commonest_gold_tags(pairs)):
        predicted = [guess for _, guess in pairs]
        columns = list(dict.fromkeys([*rows, *predicted]))[:_MOST_TAGS]
        counts = np.array([[pairs[gold, guess] for guess in columns] for gold in rows])
        chart = charts.heat_map(_shares_of_rows(counts), rows, columns, "gold", "predicted", counts)
        yield _section("Confusion matrix", "Shaded by share of the row.", chart, wide=len(rows) > 12)


def _transitions(seen: Observations) -> str:
    if isinstance(hmm := seen.model.frozen(), FrozenHMM):
        table = np.exp(hmm.table)
        note = "The model's probability of each next tag."
    else:
        table = _shares_of_rows(seen.bigrams)
        note = "How often each tag follows each in this tagging."
    commonest = np.argsort(-seen.bigrams.sum(1)[1:], kind="stable")[:_MOST_TAGS]
    names = [seen.model.counts.tags[tag] for tag in commonest]
    shown = to_bordered(commonest).tolist()
    cells = table[np.ix_([BOUNDARY, *shown], [*shown, BOUNDARY])]
    chart = charts.heat_map(cells, ["start", *names], [*names, "end"], "from", "to")
    return _section("Transitions", note, chart, wide=len(names) > 12)


def _shares_of_rows(counts: np.ndarray) -> np.ndarray:
    return counts / counts.sum(1, keepdims=True).clip(min=1)


def _errors(seen: Observations) -> Iterator[str]:
    pairs = seen.pairs()
    rows = []
    for pair in sorted(seen.examples, key=lambda pair: -pairs[pair])[:10]:
        rows.append([*map(escape, pair), f"{pairs[pair]:,}", "<br>".join(map(_in_context, seen.examples[pair]))])
    if rows:
        yield _section("Commonest errors", "", _table(["Gold", "Predicted", "Count", "In context"], rows), wide=True)


def _span_errors(seen: Observations) -> Iterator[str]:
    for kind in KINDS:
        examples = seen.span_examples[kind]
        rows = [[escape(each.gold), escape(each.predicted), _in_context(each.context)] for each in examples]
        if count := seen.span_error_counts[kind]:
            table = _table(["Gold", "Predicted", "In context"], rows)
            yield _section(kind, f"{count:,} in all. Each example is from a different sentence.", table, wide=True)


def _in_context(example: Example) -> str:
    return f"{escape(example.before)} <mark>{escape(example.word)}</mark> {escape(example.after)}"
