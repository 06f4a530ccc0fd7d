"""The report's charts, each as inline SVG whose labels stay text."""

from __future__ import annotations

import io
import warnings
from collections.abc import Callable, Sequence
from functools import wraps
from typing import ParamSpec

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator, PercentFormatter

from chaintag.scoring.report.markup import Html

P = ParamSpec("P")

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


def _svg(draw: Callable[P, Figure]) -> Callable[P, Html]:
    @wraps(draw)
    def render(*args: P.args, **kwargs: P.kwargs) -> Html:
        out = io.StringIO()
        with mpl.rc_context(_STYLE), warnings.catch_warnings():  # type: ignore[arg-type]
            warnings.filterwarnings("ignore", "Glyph")  # the browser's fonts draw the text, not matplotlib's
            no_metadata = dict.fromkeys(["Date", "Creator", "Format", "Type"])
            draw(*args, **kwargs).savefig(out, format="svg", metadata=no_metadata)
        return Html("<svg" + out.getvalue().partition("<svg")[2])

    return render


def _axes(width: float, height: float) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(width, height))
    return figure, figure.add_subplot()


def _short(labels: Sequence[str]) -> list[str]:
    return [label if len(label) <= 18 else label[:17] + "…" for label in labels]


@_svg
def curve(points: Sequence[tuple[float, float]], label: str, mark_least: bool) -> Figure:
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
def heat_map(
    shares: np.ndarray,
    rows: Sequence[str],
    columns: Sequence[str],
    ylabel: str,
    xlabel: str,
    counts: np.ndarray | None = None,
) -> Figure:
    """A table shaded by `shares`. Its cells show `counts`, or else their share, while there is room to."""
    size = max(len(rows), len(columns))
    side = min(11, max(4.2, 1.5 + 0.26 * size))  # inches
    figure, axes = _axes(side + 0.6, side if size > 8 else 3.4)
    image = axes.imshow(shares, cmap="Blues", norm=PowerNorm(0.5, 0, 1), aspect="auto", interpolation="none")
    font = 9 if size <= 40 else 7.5
    crowded = len(columns) * max(map(len, columns[:-1] or columns)) > 30
    axes.set_xticks(range(len(columns)), _short(columns), fontsize=font, rotation=_turned_if(crowded))
    axes.set_yticks(range(len(rows)), _short(rows), fontsize=font)
    axes.set(xlabel=xlabel, ylabel=ylabel)
    axes.tick_params(length=0)
    if size <= 30:
        _label_cells(axes, shares, counts, font=9 if size <= 10 else 6.5)
    figure.colorbar(image, format=PercentFormatter(1), aspect=40, pad=0.02).outline.set_visible(False)
    return figure


def _label_cells(axes: Axes, shares: np.ndarray, counts: np.ndarray | None, font: float) -> None:
    worth_a_label = shares >= 0.005 if counts is None else counts > 0
    for i, j in np.argwhere(worth_a_label):
        text = f"{shares[i, j]:.2f}".removeprefix("0") if counts is None else _count(counts[i, j])
        colour = "white" if shares[i, j] > 0.4 else "#1a202c"
        axes.text(j, i, text, ha="center", va="center", color=colour, fontsize=font)


def _turned_if(crowded: bool) -> int:
    return 90 if crowded else 0


def _count(n: float) -> str:
    if n < 1000:
        return f"{n:.0f}"
    return f"{n / 1000:.1f}k" if n < 10_000 else f"{n / 1000:.0f}k"


@_svg
def bars(labels: Sequence[str], right: Sequence[float], totals: Sequence[float], xlabel: str) -> Figure:
    """Accuracy in each group, with the group's size on its bar."""
    wide = len(labels) > 8
    figure, axes = _axes(11 if wide else 5, 3)
    drawn = axes.bar(range(len(labels)), np.divide(right, totals), color=_BLUE, width=0.75)
    sizes = [_count(total) for total in totals]
    axes.bar_label(drawn, sizes, fontsize=7, color=_GREY, padding=2, rotation=_turned_if(len(labels) > 32))
    crowded = len(labels) * max(map(len, labels)) > (90 if wide else 44)
    axes.set_xticks(range(len(labels)), _short(labels), rotation=_turned_if(crowded))
    axes.set(xlabel=xlabel, ylim=(0, 1.12), xlim=(-0.7, len(labels) - 0.3), yticks=np.linspace(0, 1, 6))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    return figure


@_svg
def posterior_chart(probs: np.ndarray, words: Sequence[str], tags: Sequence[str], breaks: Sequence[int]) -> Figure:
    """A line for each tag that is ever likely, up to ten."""
    figure, axes = _axes(11, 3.2)
    ever_likely = np.flatnonzero(probs.max(0) >= 0.1)
    shown = sorted(ever_likely[np.argsort(-probs.sum(0)[ever_likely])[:10]])
    lines = [axes.plot(probs[:, tag], "o-", markersize=3.5)[0] for tag in shown]
    for place in breaks:
        axes.axvline(place - 0.5, color="#c3c9d2", linewidth=0.8)
    font = 9 if len(words) < 70 else 6
    axes.set_xticks(range(len(words)), _short(words), rotation=_turned_if(max(map(len, words)) > 2), fontsize=font)
    axes.set(ylabel="p(tag | words)", ylim=(-0.03, 1.03))
    # The leading space keeps matplotlib from hiding a tag that begins with an underscore.
    names = [f" {name}" for name in _short([tags[tag] for tag in shown])]
    axes.legend(lines, names, frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return figure
