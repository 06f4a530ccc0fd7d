"""Parting marked-up text into its text and its elements. It is lenient, since few such files are strictly XML."""

from __future__ import annotations

import html
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field

from chaintag.corpora.formats.base import DEEPEST, BadLine

NAME = r"[^\W\d][\w.:-]*"
ENTITY = re.compile(r"&#?\w+;")

_MARKUP = re.compile(
    rf"<!\[CDATA\[(?P<literal>.*?)\]\]>|<!--.*?-->|<[?!][^<>]*>"
    rf"|<(?P<closes>/)?(?P<name>{NAME})(?P<attributes>\s[^<>]*?)?(?P<is_empty>/)?>",
    re.DOTALL,
)
_ATTRIBUTE = re.compile(rf"""({NAME})\s*=\s*(?:"([^"]*)"|'([^']*)'|([^\s"']+))""")


@dataclass
class Element:
    name: str
    attributes: dict[str, str]
    start: int  # in the text
    inner_start: int  # in the markup, after its opening tag
    outer_start: int = 0  # before it
    end: int = 0
    inner_end: int = 0
    outer_end: int = 0
    children: list[Element] = field(default_factory=list)

    def descendants(self) -> Iterator[Element]:
        """All the elements within it, in the order in which they open."""
        waiting = self.children[::-1]
        while waiting:
            element = waiting.pop()
            yield element
            waiting += element.children[::-1]


def closed_names(markup: str) -> set[str]:
    """The names that have a closing tag. Anything else in angle brackets, such as `<unk>`, is text."""
    return set(re.findall(rf"</({NAME})\s*>", markup))


def parse(markup: str, names: Collection[str], parts_fields: bool = False) -> tuple[str, Element]:
    """The text, and an element with no name that holds it all. Only these `names` make elements.

    With `parts_fields`, a space comes between an element and one that opens just as it closes.
    """
    pieces: list[str] = []
    length = place = 0
    closed_at = -1
    open_elements = [Element("", {}, 0, 0)]

    def add(text: str) -> None:
        nonlocal length
        pieces.append(text)
        length += len(text)

    for tag in _MARKUP.finditer(markup):
        name = tag["name"]
        if name and name not in names and not tag["is_empty"]:
            continue
        add(unescaped(markup[place : tag.start()]) + (tag["literal"] or ""))
        place = tag.end()
        if tag["is_empty"] or (name and parts_fields and tag.start() == closed_at and not tag["closes"]):
            add(" ")
        if tag["closes"]:
            element = open_elements.pop()
            if element.name != name:
                expected = f"expected </{element.name}>" if element.name else "no element is open"
                raise BadLine(_line_at(markup, place), f"found </{name}>, but {expected}")
            element.end, element.inner_end = length, tag.start()
            element.outer_end = closed_at = place
        elif name and not tag["is_empty"]:
            element = Element(name, _attributes(tag["attributes"] or ""), length, place, tag.start())
            open_elements[-1].children.append(element)
            open_elements.append(element)
            if len(open_elements) > 1 + DEEPEST:
                raise BadLine(
                    _line_at(markup, place), f"elements are nested over {DEEPEST} deep; is <{name}> never closed?"
                )

    add(unescaped(markup[place:]))
    whole, *unclosed = open_elements
    if unclosed:
        raise BadLine(_line_at(markup, unclosed[-1].inner_start), f"<{unclosed[-1].name}> is never closed")
    whole.end, whole.inner_end = length, len(markup)
    return "".join(pieces), whole


def unescaped(text: str) -> str:
    return ENTITY.sub(lambda entity: html.unescape(entity[0]), text)


def _attributes(written: str) -> dict[str, str]:
    return {name: unescaped("".join(values)) for name, *values in _ATTRIBUTE.findall(written)}


def _line_at(markup: str, place: int) -> int:
    return 1 + markup.count("\n", 0, place)
