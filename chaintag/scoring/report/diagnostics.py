"""The sections of the page that look inside a model, most of them charts."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from chaintag.corpora.numbering import BOUNDARY, to_bordered
from chaintag.frozen.models import FrozenHMM, FrozenInducedHMM
from chaintag.scoring.report import charts
from chaintag.scoring.report.markup import Html, section, table
from chaintag.scoring.report.observations import BANDS, Observations
from chaintag.scoring.states import commonest_words
from chaintag.tagging.choices import Decoding
from chaintag.tagging.state import State

_MOST_TAGS = 70  # in one chart


def states(seen: Observations) -> Iterator[Html]:
    hmm = seen.model.frozen()
    if isinstance(hmm, FrozenInducedHMM):
        gold_tags = seen.renaming()
        rows = []
        for state, words in commonest_words(hmm.counts, hmm.emissions).items():
            rows.append([state, " ".join(words), *([gold_tags.get(state, "")] if gold_tags else [])])
        header = ["State", "Commonest words", "Commonest gold tag"][: len(rows[0])]
        yield section("States", "What each state emits most often.", table(header, rows), wide=True)


def posteriors(seen: Observations) -> Iterator[Html]:
    text = seen.short_text()
    if text is None:
        return
    marginals = seen.model.tagging_of(text, Decoding(marginals=True)).marginals
    assert marginals is not None
    words = [text.types[word] for word in text.words]
    chart = charts.posterior_chart(marginals, words, seen.model.counts.tags, breaks=text.offsets[1:-1].tolist())
    yield section("Posterior along the input", "Each tag's probability, given the whole sentence.", chart, wide=True)


def training_curves(state: State) -> Iterator[Html]:
    history = state.history
    watched = [(point.sentences, point.watched) for point in history if np.isfinite(point.watched)]
    if len(watched) > 1:
        chart = charts.curve(watched, state.watched, mark_least=True)
        yield section("Early stopping", "What was watched, on the development data.", chart)
    training = [(point.sentences, point.training) for point in history if point.training is not None]
    if len(training) > 1:
        chart = charts.curve(training, "loss", mark_least=False)
        yield section("Training loss", "The objective per token, averaged between evaluations.", chart)


def _commonest_gold_tags(pairs: Counter[tuple[str, str]]) -> dict[str, int]:
    gold: Counter[str] = Counter()
    for (tag, _), count in pairs.items():
        gold[tag] += count
    return dict(gold.most_common(_MOST_TAGS))


def accuracy_by_tag(seen: Observations) -> Iterator[Html]:
    pairs = seen.pairs()
    if totals := _commonest_gold_tags(pairs):
        right = [pairs[tag, tag] for tag in totals]
        chart = charts.bars(list(totals), right, list(totals.values()), "gold tag")
        note = "Commonest first, with the number of tokens above each bar."
        yield section("Accuracy by tag", note, chart, wide=len(totals) > 8)


def accuracy_by_frequency(seen: Observations) -> Iterator[Html]:
    labels = [str(low) if high == low + 1 else f"{low}–{high - 1}" for low, high in pairwise(BANDS)]
    labels.append(f"{BANDS[-1]}+")
    used = np.flatnonzero(seen.band_tokens)
    if len(used):
        right, totals = seen.band_right[used].tolist(), seen.band_tokens[used].tolist()
        chart = charts.bars([labels[band] for band in used], right, totals, "times tagged in training")
        yield section("Accuracy by word frequency", "With the number of tokens above each bar.", chart)


def confusion_matrix(seen: Observations) -> Iterator[Html]:
    pairs = seen.pairs()
    if rows := list(_commonest_gold_tags(pairs)):
        predicted = [guess for _, guess in pairs]
        columns = list(dict.fromkeys([*rows, *predicted]))[:_MOST_TAGS]
        counts = np.array([[pairs[gold, guess] for guess in columns] for gold in rows])
        chart = charts.heat_map(_shares_of_rows(counts), rows, columns, "gold", "predicted", counts)
        yield section("Confusion matrix", "Shaded by share of the row.", chart, wide=len(rows) > 12)


def transitions(seen: Observations) -> Html:
    if isinstance(hmm := seen.model.frozen(), FrozenHMM):
        shares = np.exp(hmm.table)
        note = "The model's probability of each next tag."
    else:
        shares = _shares_of_rows(seen.bigrams)
        note = "How often each tag follows each in this tagging."
    commonest = np.argsort(-seen.bigrams.sum(1)[1:], kind="stable")[:_MOST_TAGS]
    names = [seen.model.counts.tags[tag] for tag in commonest]
    shown = to_bordered(commonest).tolist()
    cells = shares[np.ix_([BOUNDARY, *shown], [*shown, BOUNDARY])]
    chart = charts.heat_map(cells, ["start", *names], [*names, "end"], "from", "to")
    return section("Transitions", note, chart, wide=len(names) > 12)


def _shares_of_rows(counts: np.ndarray) -> np.ndarray:
    return counts / counts.sum(1, keepdims=True).clip(min=1)
