"""The parts of a self-contained page. A user's string gets in only through `escape`, which `Html` has had already."""

from __future__ import annotations

import base64
import hashlib
import html
from collections.abc import Iterable, Sequence
from pathlib import Path

_FOLDER = Path(__file__).parent


class Html(str):
    """Markup, as opposed to text."""


def escape(content: object) -> Html:
    return content if isinstance(content, Html) else Html(html.escape(str(content)))


def element(name: str, *content: object, **attributes: object) -> Html:
    """An element. In an attribute's name, `_` stands for `-`, or at the end for nothing, as in `class_`."""
    written = [f' {key.rstrip("_").replace("_", "-")}="{escape(value)}"' for key, value in attributes.items()]
    return Html(f"<{name}{''.join(written)}>{''.join(map(escape, content))}</{name}>")


def page(title: str, subtitle: str, parts: Iterable[Html]) -> str:
    """The whole file. Its policy lets nothing load, and no script run but its own."""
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
