"""The page of --report for a model's run: its scores, its errors, and charts that look inside the model."""

from __future__ import annotations

import io
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import wraps
from itertools import pairwise
from typing import Any, ParamSpec

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator, PercentFormatter

from chaintag.corpora.tags import BOUNDARY, to_bordered
from chaintag.inference.base import State
from chaintag.inference.decode import DecodeOptions
from chaintag.inference.frozen import FrozenHMM, FrozenInducedHMM
from chaintag.scoring import page_parts
from chaintag.scoring.errors import ErrorList
from chaintag.scoring.metrics import CATEGORIES, commonest_words
from chaintag.scoring.page_parts import Html, section
from chaintag.scoring.scorer import FREQUENCY_BANDS, ColumnScorers, LemmaScorer, ReportScorer, Scorer

P = ParamSpec("P")

_MOST_TAGS = 70  # in one chart
_BLUE, _GREY = "#2b6cb0", "#5a6472"
_STYLE = {
    "svg.fonttype": "none",
    "svg.hashsalt": "chaintag",
    "text.parse_math": False,  # a tag such as $ is not mathematics
    "text.usetex": False,
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#c3c9d2",
    "axes.labelcolor": _GREY,
    "xtick.color": _GREY,
    "ytick.color": _GREY,
    "figure.constrained_layout.use": True,
}


def model_page(name: str, scorers: ColumnScorers) -> str:
    """Return the report, whose title is `name`."""
    has_several = len(scorers.by_column) > 1
    parts = (
        [page_parts.sections([_summary(scorers)])]
        if has_several
        else [page_parts.cards(_headline_figures(scorers.first))]
    )
    for number, (column, scorer) in enumerate(scorers.by_column.items()):
        if has_several:
            parts.append(page_parts.heading(column, f"column-{number}"))
        parts.append(page_parts.sections(_column_sections(scorer, scorers.errors[column])))

    # The columns train together, so they share their curves.
    states = [scorer.model.state for scorer in scorers.by_column.values() if isinstance(scorer, ReportScorer)]
    if states and (curves := list(_training_curves(states[0]))):
        if has_several:
            parts.append(page_parts.heading("Training", "training"))
        parts.append(page_parts.sections(curves))
    sizes = f"tokens: {scorers.first.tokens:,} · sentences: {scorers.first.sentences:,}"
    return page_parts.page(name, f"Tagged by a chaintag {scorers.kind} model · {sizes}", parts)


def _summary(scorers: ColumnScorers) -> Html:
    """A table of each column's headline figures."""
    figures = {}
    for name, scorer in scorers.by_column.items():
        figures[name] = {title: value for title, value, _ in _headline_figures(scorer)}
    titles = list(dict.fromkeys(title for of_column in figures.values() for title in of_column))
    rows = [
        [page_parts.link(name, f"column-{number}"), *(of_column.get(title, "") for title in titles)]
        for number, (name, of_column) in enumerate(figures.items())
    ]
    return section("Columns", "", page_parts.table(["Column", *titles], rows), wide=True)


def _headline_figures(scorer: Scorer | LemmaScorer) -> Iterator[tuple[str, str, str]]:
    """Yield the title, the value and a note for each headline figure."""
    metrics = scorer.metrics()
    baseline: Any = isinstance(scorer, ReportScorer) and scorer.baseline and scorer.baseline.metrics()
    shown = [("Span F1", "spans", "f1"), ("Precision", "spans", "precision"), ("Recall", "spans", "recall")]
    shown.append(("Accuracy", "accuracy", "all"))
    if "spans" not in metrics:
        shown += [(f"{category.title()} words", "accuracy", category) for category in CATEGORIES]
    for title, group, key in shown:
        if (value := metrics.get(group, {}).get(key)) is not None:
            note = f"baseline {baseline[group][key]:.2%}" if baseline else "many-to-one" * ("induction" in metrics)
            yield title, f"{value:.2%}", note
    if induction := metrics.get("induction"):
        yield "One-to-one", f"{induction['one_to_one']:.2%}", "against the gold tags"
        yield "V-measure", f"{induction['v_measure']:.2%}", "against the gold tags"
    if metrics["perplexity"] is not None:
        yield "Perplexity", f"{metrics['perplexity']:,.3f}", f"{metrics['cross_entropy']:.4f} nats a token"


def _column_sections(scorer: Scorer | LemmaScorer, errors: ErrorList) -> Iterator[Html]:
    metrics = scorer.metrics()
    has_gold = metrics["accuracy"]["all"] is not None
    if not isinstance(scorer, ReportScorer):
        if has_gold:
            yield page_parts.error_listing(errors, are_lemmas=True)
        return
    yield from _induced_states(scorer)
    if "spans" in metrics:
        yield page_parts.scores_by_type("Spans", metrics["spans"]["by_type"])
    else:
        yield from _accuracy_by_frequency(scorer)
    if has_gold:
        yield from (page_parts.commonest_kinds(errors), page_parts.error_listing(errors))
    yield from _posteriors(scorer)
    yield from _accuracy_by_tag(scorer)
    yield from _confusion_matrix(scorer)
    yield _transitions(scorer)


# Sections. A generator yields its section only if there is something to show.


def _induced_states(scorer: ReportScorer) -> Iterator[Html]:
    hmm = scorer.model.frozen()
    if isinstance(hmm, FrozenInducedHMM):
        gold_tags = scorer.confusion.renaming()
        rows = []
        for state, words in commonest_words(hmm.counts, hmm.emissions).items():
            rows.append([state, " ".join(words), *([gold_tags.get(state, "")] if gold_tags else [])])
        header = ["State", "Commonest words", "Commonest gold tag"][: len(rows[0])]
        yield section("States", "What each state emits most often.", page_parts.table(header, rows), wide=True)


def _accuracy_by_frequency(scorer: ReportScorer) -> Iterator[Html]:
    labels = [str(low) if high == low + 1 else f"{low}–{high - 1}" for low, high in pairwise(FREQUENCY_BANDS)]
    labels.append(f"{FREQUENCY_BANDS[-1]}+")
    used = np.flatnonzero(scorer.band_tokens)
    if len(used):
        right, totals = scorer.band_right[used].tolist(), scorer.band_tokens[used].tolist()
        chart = _bar_chart([labels[band] for band in used], right, totals, "times tagged in training")
        yield section("Accuracy by word frequency", "With the number of tokens above each bar.", chart)


def _posteriors(scorer: ReportScorer) -> Iterator[Html]:
    text = scorer.short_text()
    if text is None:
        return
    marginals = scorer.model.tagging_of(text, DecodeOptions(marginals=True)).marginals
    assert marginals is not None
    words = [text.types[word] for word in text.words]
    chart = _posterior_chart(marginals, words, scorer.model.counts.tags, breaks=text.offsets[1:-1].tolist())
    yield section("Posterior along the input", "Each tag's probability, given the whole sentence.", chart, wide=True)


def _accuracy_by_tag(scorer: ReportScorer) -> Iterator[Html]:
    pairs = scorer.pairs()
    if totals := _commonest_gold_tags(pairs):
        right = [pairs[tag, tag] for tag in totals]
        chart = _bar_chart(list(totals), right, list(totals.values()), "gold tag")
        note = "Commonest first, with the number of tokens above each bar."
        yield section("Accuracy by tag", note, chart, wide=len(totals) > 8)


def _confusion_matrix(scorer: ReportScorer) -> Iterator[Html]:
    pairs = scorer.pairs()
    if rows := list(_commonest_gold_tags(pairs)):
        predicted = [guess for _, guess in pairs]
        columns = list(dict.fromkeys([*rows, *predicted]))[:_MOST_TAGS]
        counts = np.array([[pairs[gold, guess] for guess in columns] for gold in rows])
        chart = _heat_map(_shares_of_rows(counts), rows, columns, "gold", "predicted", counts)
        yield section("Confusion matrix", "Shaded by share of the row.", chart, wide=len(rows) > 12)


def _transitions(scorer: ReportScorer) -> Html:
    if isinstance(hmm := scorer.model.frozen(), FrozenHMM):
        shares = np.exp(hmm.table)
        note = "The model's probability of each next tag."
    else:
        shares = _shares_of_rows(scorer.bigrams)
        note = "How often each tag follows each in this tagging."
    commonest = np.argsort(-scorer.bigrams.sum(1)[1:], kind="stable")[:_MOST_TAGS]
    names = [scorer.model.all_tags[tag] for tag in commonest]
    shown = to_bordered(commonest).tolist()
    cells = shares[np.ix_([BOUNDARY, *shown], [*shown, BOUNDARY])]
    chart = _heat_map(cells, ["start", *names], [*names, "end"], "from", "to")
    return section("Transitions", note, chart, wide=len(names) > 12)


def _training_curves(state: State) -> Iterator[Html]:
    history = state.history
    watched = [(point.sentences, point.watched) for point in history if np.isfinite(point.watched)]
    if len(watched) > 1:
        chart = _curve_chart(watched, state.watched, mark_least=True)
        yield section("Early stopping", "What was watched, on the development data.", chart)
    training = [(point.sentences, point.training) for point in history if point.training is not None]
    if len(training) > 1:
        chart = _curve_chart(training, "loss", mark_least=False)
        yield section("Training loss", "The objective per token, averaged between evaluations.", chart)


def _commonest_gold_tags(pairs: Counter[tuple[str, str]]) -> dict[str, int]:
    gold: Counter[str] = Counter()
    for (tag, _), count in pairs.items():
        gold[tag] += count
    return dict(gold.most_common(_MOST_TAGS))


def _shares_of_rows(counts: np.ndarray) -> np.ndarray:
    return counts / counts.sum(1, keepdims=True).clip(min=1)


# Charts


def _svg(draw: Callable[P, Figure]) -> Callable[P, Html]:
    """Make a function that draws a figure return it as inline SVG, whose labels stay text."""

    @wraps(draw)
    def render(*args: P.args, **kwargs: P.kwargs) -> Html:
        out = io.StringIO()
        with mpl.rc_context(_STYLE), warnings.catch_warnings():  # type: ignore[arg-type]
            warnings.filterwarnings("ignore", "Glyph")  # the browser's fonts draw the text, not matplotlib's
            no_metadata = dict.fromkeys(["Date", "Creator", "Format", "Type"])
            draw(*args, **kwargs).savefig(out, format="svg", metadata=no_metadata)
        return Html("<svg" + out.getvalue().partition("<svg")[2])

    return render


@_svg
def _curve_chart(points: Sequence[tuple[float, float]], label: str, mark_least: bool) -> Figure:
    figure, axes = _axes(5, 2.6)
    x, y = np.array(points).T
    axes.plot(x, y, "o-", color=_BLUE, markersize=3)
    if mark_least:
        axes.plot(x[y.argmin()], y.min(), "o", color="#dd6b20", label="kept")
        axes.legend(frameon=False)
        if len(y) > 2 and y[0] > 2 * y[1:].max() > 0:  # an untrained start would flatten the rest
            axes.set_ylim(0.95 * y.min(), 1.1 * y[1:].max())
    axes.set(xlabel="sentences trained on", ylabel=label)
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    return figure


@_svg
def _heat_map(
    shares: np.ndarray,
    rows: Sequence[str],
    columns: Sequence[str],
    ylabel: str,
    xlabel: str,
    counts: np.ndarray | None = None,
) -> Figure:
    """Draw a table shaded by `shares`. Its cells show `counts`, or else their share, if there is room."""
    size = max(len(rows), len(columns))
    side = min(11, max(4.2, 1.5 + 0.26 * size))  # inches
    figure, axes = _axes(side + 0.6, side if size > 8 else 3.4)
    image = axes.imshow(shares, cmap="Blues", norm=PowerNorm(0.5, 0, 1), aspect="auto", interpolation="none")
    font = 9 if size <= 40 else 7.5
    crowded = len(columns) * max(map(len, columns[:-1] or columns)) > 30
    axes.set_xticks(range(len(columns)), _short_labels(columns), fontsize=font, rotation=_rotation(crowded))
    axes.set_yticks(range(len(rows)), _short_labels(rows), fontsize=font)
    axes.set(xlabel=xlabel, ylabel=ylabel)
    axes.tick_params(length=0)
    if size <= 30:
        _label_cells(axes, shares, counts, font=9 if size <= 10 else 6.5)
    figure.colorbar(image, format=PercentFormatter(1), aspect=40, pad=0.02).outline.set_visible(False)
    return figure


def _label_cells(axes: Axes, shares: np.ndarray, counts: np.ndarray | None, font: float) -> None:
    worth_a_label = shares >= 0.005 if counts is None else counts > 0
    for i, j in np.argwhere(worth_a_label):
        text = f"{shares[i, j]:.2f}".removeprefix("0") if counts is None else _short_count(counts[i, j])
        colour = "white" if shares[i, j] > 0.4 else "#1a202c"
        axes.text(j, i, text, ha="center", va="center", color=colour, fontsize=font)


@_svg
def _bar_chart(labels: Sequence[str], right: Sequence[float], totals: Sequence[float], xlabel: str) -> Figure:
    """Draw the accuracy in each group, with the group's size on its bar."""
    wide = len(labels) > 8
    figure, axes = _axes(11 if wide else 5, 3)
    drawn = axes.bar(range(len(labels)), np.divide(right, totals), color=_BLUE, width=0.75)
    sizes = [_short_count(total) for total in totals]
    axes.bar_label(drawn, sizes, fontsize=7, color=_GREY, padding=2, rotation=_rotation(len(labels) > 32))
    crowded = len(labels) * max(map(len, labels)) > (90 if wide else 44)
    axes.set_xticks(range(len(labels)), _short_labels(labels), rotation=_rotation(crowded))
    axes.set(xlabel=xlabel, ylim=(0, 1.12), xlim=(-0.7, len(labels) - 0.3), yticks=np.linspace(0, 1, 6))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    return figure


@_svg
def _posterior_chart(probs: np.ndarray, words: Sequence[str], tags: Sequence[str], breaks: Sequence[int]) -> Figure:
    """Draw a line for each tag that is ever likely, up to ten. `breaks` are the tokens that open later sentences."""
    figure, axes = _axes(11, 3.2)
    ever_likely = np.flatnonzero(probs.max(0) >= 0.1)
    shown = sorted(ever_likely[np.argsort(-probs.sum(0)[ever_likely])[:10]])
    lines = [axes.plot(probs[:, tag], "o-", markersize=3.5)[0] for tag in shown]
    for place in breaks:
        axes.axvline(place - 0.5, color="#c3c9d2", linewidth=0.8)
    font = 9 if len(words) < 70 else 6
    crowded = max(map(len, words)) > 2
    axes.set_xticks(range(len(words)), _short_labels(words), rotation=_rotation(crowded), fontsize=font)
    axes.set(ylabel="p(tag | words)", ylim=(-0.03, 1.03))
    # The leading space keeps matplotlib from hiding a tag that begins with an underscore.
    names = [f" {name}" for name in _short_labels([tags[tag] for tag in shown])]
    axes.legend(lines, names, frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def _axes(width: float, height: float) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(width, height))
    return figure, figure.add_subplot()


def _short_labels(labels: Sequence[str]) -> list[str]:
    return [label if len(label) <= 18 else label[:17] + "…" for label in labels]


def _short_count(n: float) -> str:
    if n < 1000:
        return f"{n:.0f}"
    return f"{n / 1000:.1f}k" if n < 10_000 else f"{n / 1000:.0f}k"


def _rotation(crowded: bool) -> int:
    return 90 if crowded else 0
