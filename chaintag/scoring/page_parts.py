"""The parts of a self-contained HTML page: elements, listings with filters, and the sections that both reports have.

A user's string gets in only through `_escape`. A string of the type `Html` has been through that already.
"""

from __future__ import annotations

import base64
import hashlib
import html
import json
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from chaintag.scoring.errors import Context, ErrorList

_FOLDER = Path(__file__).parent
_ORDERS = {"As in the file": 0, "Surest first": -1, "Least sure first": 1}


class Html(str):
    """Markup, as opposed to text."""


def page(title: str, subtitle: str, parts: Iterable[Html]) -> str:
    """Return the whole file. Its security policy lets nothing load, and no script run but its own."""
    style, script = ((_FOLDER / name).read_text("utf-8") for name in ("page.css", "filters.js"))
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    policy = f"default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'sha256-{digest}'"
    lines = [
        '<!doctype html>\n<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">',
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">',
        element("title", f"{title} · chaintag"),
        element("style", Html(style)),
        element("h1", title),
        element("p", subtitle),
        *parts,
        element("script", Html(script)),
        "</html>\n",
    ]
    return "\n".join(lines).encode("utf-8", "replace").decode()  # JSON can hold a lone surrogate


def heading(title: str, anchor: str) -> Html:
    return element("h1", title, class_="column", id=anchor)


def link(text: str, anchor: str) -> Html:
    return element("a", text, href=f"#{anchor}")


def section(title: str, note: str, *body: Html, wide: bool = False) -> Html:
    return element("section", element("h2", title), element("p", note), *body, class_="wide" if wide else "")


def sections(parts: Iterable[Html]) -> Html:
    return element("div", *parts, class_="sections")


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> Html:
    def line(name: str, cells: Sequence[object]) -> Html:
        return element("tr", *(element(name, cell) for cell in cells))

    return element("div", element("table", line("th", header), *(line("td", row) for row in rows)), class_="scrolls")


def cards(contents: Iterable[tuple[str, str, str]]) -> Html:
    """A row of figures, each with its title and a note."""
    each = (
        element("div", title, element("b", value), element("p", note), class_="score")
        for title, value, note in contents
    )
    return element("div", *each, class_="scores")


def element(name: str, *content: object, **attributes: object) -> Html:
    """Write an element. In an attribute's name, `_` stands for `-`, or at the end for nothing, as in `class_`."""
    written = [f' {key.rstrip("_").replace("_", "-")}="{_escape(value)}"' for key, value in attributes.items()]
    return Html(f"<{name}{''.join(written)}>{''.join(map(_escape, content))}</{name}>")


def _escape(content: object) -> Html:
    return content if isinstance(content, Html) else Html(html.escape(str(content)))


# Listings


class Row(NamedTuple):
    """One row of a listing."""

    context: Context
    cells: Sequence[str]
    facets: Mapping[str, Sequence[str]]  # for each menu, the options that it matches
    confidence: float | None = None


def listing(title: str, total: int, header: Sequence[str], rows: Sequence[Row], note: str = "") -> Html:
    """A section that lists places in the text, which filters.js lets the reader narrow down.

    The `rows` are the first of `total`.
    """
    if not rows:
        return section(title, "There are none.", wide=True)
    menus = {name: Counter(option for row in rows for option in row.facets[name]) for name in rows[0].facets}
    numbers = {name: {each: i for i, (each, _) in enumerate(counts.most_common())} for name, counts in menus.items()}
    has_confidence = rows[0].confidence is not None

    controls = [_menu(name, counts) for name, counts in menus.items()]
    controls.append(element("label", "Find", Html('<input type="search">')))
    if has_confidence:
        options = (element("option", name, value=direction) for name, direction in _ORDERS.items())
        controls.append(element("label", "Order", element("select", *options, class_="order")))

    names = ["Line", "In context", *header, *["Confidence"] * has_confidence]
    head = element("thead", element("tr", *(element("th", name) for name in names)))
    body = element("tbody", *(_row(row, header, numbers) for row in rows))
    scrolling = element("div", element("table", head, body), class_="scrolls")
    filters = element("div", *controls, element("output"), class_="filters")
    extent = f"All {total:,} are listed." if len(rows) == total else f"The first {len(rows):,} of {total:,} are listed."
    return section(title, f"{extent} {note}".strip(), element("div", filters, scrolling, class_="listing"), wide=True)


def _menu(name: str, counts: Counter[str]) -> Html:
    options = (element("option", f"{each} ({n:,})", value=i) for i, (each, n) in enumerate(counts.most_common()))
    return element("label", name, element("select", element("option", "All", value=""), *options, class_="facet"))


def _row(row: Row, header: Sequence[str], numbers: Mapping[str, Mapping[str, int]]) -> Html:
    """Write a row. `numbers` has the position of each option in each menu."""
    before, words, after, line, id = row.context
    cells = [
        element("td", line if id is None else f"{line} (id {id})", class_="place", data_name="Line"),
        element("td", f"{before} ", element("mark", words), f" {after}", class_="context", dir="auto"),
        *(element("td", cell, data_name=name) for name, cell in zip(header, row.cells, strict=True)),
    ]
    if row.confidence is not None:
        cells.append(element("td", f"{row.confidence:.0%}", data_name="Confidence"))
    facets = [[numbers[name][option] for option in options] for name, options in row.facets.items()]
    return element("tr", *cells, data_facets=json.dumps(facets), data_confidence=f"{row.confidence or 0:.6f}")


# Sections of both the model's report and the comparison of systems


def error_listing(errors: ErrorList, title: str = "Errors", are_lemmas: bool = False) -> Html:
    rows = []
    for error in errors.listed:
        facets = {} if are_lemmas else {"Type" if errors.as_spans else "Tag": error.types, "Kind": [error.kind]}
        cells = [*[error.kind] * errors.as_spans, error.gold, error.predicted]
        rows.append(Row(error.context, cells, facets, error.confidence))
    header = [*["Kind"] * errors.as_spans, "Gold", "Predicted"]
    has_confidence = rows and rows[0].confidence is not None
    note = "Where the model is sure of its error, the gold tag may be the mistake." if has_confidence else ""
    return listing(title, errors.kinds.total(), header, rows, note)


def scores_by_type(title: str, by_type: Mapping[str, Mapping[str, Any]]) -> Html:
    """A section with the figures and counts of each type of span, or each tag."""
    rows = [
        [name, *(f"{scores[key]:.2%}" for key in ("precision", "recall", "f1")), scores["gold"], scores["predicted"]]
        for name, scores in by_type.items()
    ]
    return section(title, "", table(["", "Precision", "Recall", "F1", "Gold", "Predicted"], rows))


def commonest_kinds(errors: ErrorList) -> Html:
    rows = [[kind, f"{count:,}"] for kind, count in errors.kinds.most_common(50)]
    return section("Commonest errors", "", table(["Kind", "Count"], rows))
