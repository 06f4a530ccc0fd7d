"""Recognising labels as markup, and finding which elements are the records."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from itertools import pairwise

from chaintag.corpora.formats.base import BadLine, is_blank
from chaintag.corpora.formats.elements import NAME, Element, closed_names, parse
from chaintag.corpora.formats.markup import Markup, Style, type_attribute
from chaintag.corpora.formats.source import Preview
from chaintag.corpora.reading.options import Known
from chaintag.corpora.shares import NEARLY_ALL, THE_BULK, most, nearly_all, share
from chaintag.corpora.spans import SpanTags

# An element with its text on one line. `<s> and </s>` with spaces are words of tokenised text, and `<b>` is the web's.
_LABEL = re.compile(rf"<(?!s> |(?:a|b|i|u|p|em|strong|span|div|code|sub|sup|li|font)[\s>])({NAME})[^<>]*>[^<>]+</\1>")
_STANDOFF = re.compile(rf"""<{NAME}\s[^<>]*\b(start|begin|startnode|offset)=["']\d+["']""", re.IGNORECASE)
_LINES = 400  # that are looked at
_SOME = 0.05  # of the lines, in a text whose entities are rare
_ENOUGH_ALIKE = 5  # records


def marked_up(preview: Preview, known: Known) -> Markup | None:
    """The file's format if it has labels as markup, or is XML, or else None."""
    lines = [line for line in preview.head[:_LINES] if not is_blank(line)]
    opens_with_tag = bool(lines) and lines[0].lstrip().startswith("<")
    if opens_with_tag and share(lines, _STANDOFF.search) >= _SOME:
        raise BadLine(1, "this is XML with its spans apart from its text, which is not read; convert it to JSON Lines")
    has_rows = most(lines, lambda line: "<" not in line and (len(line.split()) == 1 or "\t" in line.strip()))
    is_declared = opens_with_tag and lines[0].lstrip().startswith("<?xml")
    if has_rows or not (is_declared or share(lines, _LABEL.search) >= _SOME):
        return None

    markup = "\n".join(preview.whole())
    names = closed_names(markup)
    text, whole = parse(markup, names)
    record = _Outline(text, whole).record_name(known.tags)
    records = [element for element in whole.descendants() if element.name == record] if record else [whole]
    labels = [label for each in records for label in each.children]
    if known.tags:
        of_fields = not SpanTags(list(known.tags)).may_mark_spans()
    else:
        of_fields = _letters(text, labels) >= NEARLY_ALL * _letters(text, records)

    format = Markup(names, record, _style(text, labels) if labels else None, of_fields)
    if (
        len(records) >= _ENOUGH_ALIKE
        and labels
        and len({tuple(e.name for e in each.children) for each in records}) == 1
    ):
        doubt = f"every <{record}> has the same elements in the same order, and those are read as its labels"
        format.remarks.append(f"{doubt}; if one of them is the text, convert it to JSON Lines")
    return format


class _Outline:
    """What all the elements of each name hold between them."""

    def __init__(self, text: str, whole: Element) -> None:
        self._count: Counter[str] = Counter()
        self._letters: Counter[str] = Counter()
        self._own_letters: Counter[str] = Counter()  # that are in none of their children
        self._in_children: defaultdict[str, Counter[str]] = defaultdict(Counter)  # letters, by the child's name
        for element in [whole, *whole.descendants()]:
            letters = _letters(text, [element])
            self._count[element.name] += 1
            self._letters[element.name] += letters
            self._own_letters[element.name] += letters - _letters(text, element.children)
            for child in element.children:
                self._in_children[element.name][child.name] += _letters(text, [child])

    def record_name(self, tags: Collection[str]) -> str | None:
        """Go down through the elements that only hold others of one name. None if the file itself is not such."""
        above = [""]
        while (child := self._only_child(above[-1])) and child not in above and child not in tags:
            above.append(child)
        return above[-1] or None

    def _only_child(self, name: str) -> str | None:
        """The name of the children that hold its text. One that occurs just once may also have a title or a header."""
        if self._own_letters[name] or not self._in_children[name]:
            return None
        ((child, letters),) = self._in_children[name].most_common(1)
        is_a_wrapper = name and self._count[name] == 1 and letters > THE_BULK * self._letters[name]
        return child if letters == self._letters[name] or is_a_wrapper else None


def _letters(text: str, elements: Sequence[Element]) -> int:
    return sum(sum(map(str.isalnum, text[element.start : element.end])) for element in elements)


def _style(text: str, labels: Sequence[Element]) -> Style:
    contents = [text[label.start : label.end] for label in labels]
    gaps = [text[one.end : other.start] for one, other in pairwise(labels)]
    names_repeat = any(a.name == b.name and not gap.strip() for (a, b), gap in zip(pairwise(labels), gaps, strict=True))
    attribute = type_attribute(labels[0])
    is_padded = most(contents, lambda content: content[:1] == content[-1:] == " ")
    return Style(
        is_padded=is_padded,
        wraps_each_word=names_repeat and nearly_all(contents, lambda content: len(content.split()) <= 1),
        is_minified=most(gaps, lambda gap: not gap) and " " not in gaps and not is_padded,
        typed_element=(labels[0].name, attribute) if attribute else None,
    )
