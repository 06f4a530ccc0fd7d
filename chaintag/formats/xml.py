"""Labels as elements around the text: `<author>Ann Lee</author>`, in XML or with a record on each line."""

from __future__ import annotations

import html
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

from chaintag.corpora.offsets import Label
from chaintag.corpora.rule_tokenizer import FOR_FIELDS, Rules
from chaintag.corpora.spans import SpanTags
from chaintag.formats.base import DEEPEST, LARGE_MAJORITY, NEARLY_ALL, BadLine, Lines, is_blank, most, nearly_all, share
from chaintag.formats.documents import Document, Documents, TaggedSentences, found_labels, trimmed
from chaintag.formats.options import ModelHints
from chaintag.formats.source import Preview

# Parting marked-up text into its text and its elements. It is lenient, since few such files are strictly XML.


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


# Labels as elements around the text: `<author>Ann Lee</author>`, in XML or with a record on each line.


_TYPE_ATTRIBUTES = ("type", "label", "category", "class")


class Style(NamedTuple):
    """How a file writes its labels, for the output to do likewise."""

    is_padded: bool = False  # <author> Ann Lee </author>
    wraps_each_word: bool = False  # <author>Ann</author> <author>Lee</author>
    is_minified: bool = False  # <author>Ann Lee</author><title>Tides</title>, where only the tags part the words
    typed_element: tuple[str, str] | None = None  # the names in <ENAMEX TYPE="PERSON">


def type_attribute(element: Element) -> str | None:
    """The attribute that holds the element's type, if its name does not."""
    return next(
        (name for name, value in element.attributes.items() if value and name.lower() in _TYPE_ATTRIBUTES), None
    )


class _Written(NamedTuple):
    """A document's markup, and what stands around it: its element's tags, or the end of its line."""

    opening: str
    inner: str
    closing: str


class Markup(Documents):
    """A document is an element named `record`, or with None, a line. Its `source` is how it was written."""

    name = "markup"

    def __init__(self, names: Collection[str], record: str | None, style: Style | None, of_fields: bool) -> None:
        """A file that has no labels has no `style`."""
        super().__init__()
        self.of_fields = of_fields
        self.usual_rules = FOR_FIELDS if of_fields else Rules()
        self._names, self._record = names, record
        self._style, self._has_labels = style or Style(), style is not None

    def place_of(self, column: int) -> str:
        if column:
            return "the elements" + (" within it" if self._record else "")
        return f"<{self._record}>" if self._record else "each line"

    def documents(self, lines: Lines) -> Iterator[Document]:
        if self._record:
            yield from self._elements("".join(f"{line}\n" for _, line in lines))
            return
        for number, line in lines:
            try:
                text, whole = parse(line, self._names, self.of_fields and self._style.is_minified)
            except BadLine as error:
                raise BadLine(number, error.args[1]) from None
            yield self._document(number, _Written("", line, "\n"), text, whole)

    def _elements(self, markup: str) -> Iterator[Document]:
        text, whole = parse(markup, self._names, self.of_fields and self._style.is_minified)
        place, line = 0, 1
        for element in whole.descendants():
            if element.name == self._record and element.outer_start >= place:
                before = markup[place : element.outer_start].rstrip()  # its indentation is the record's own
                cuts = place + len(before), element.inner_start, element.inner_end, element.outer_end
                written = _Written(*(markup[start:stop] for start, stop in pairwise(cuts)))
                if before:
                    yield Document(line, before)
                yield self._document(line + (before + written.opening).count("\n"), written, text, element)
                place, line = element.outer_end, line + markup.count("\n", place, element.outer_end)
        yield Document(line, markup[place:])

    def _document(self, line: int, written: _Written, whole_text: str, record: Element) -> Document:
        text = whole_text[record.start : record.end]
        labels = []
        for element in record.descendants():
            type = element.attributes.get(type_attribute(element) or "", element.name)
            labels += trimmed(Label(element.start - record.start, element.end - record.start, type), text)
        is_labelled = labels or (self._has_labels and not self.of_fields)
        return Document(line, written, text, labels if is_labelled else None, other_keys=record.attributes or None)

    def spell_unchanged(self, document: Document) -> str:
        return "".join(document.source)

    def spell(self, document: Document, sentences: TaggedSentences) -> str:
        text = document.text or ""
        pieces, place = [], 0
        for label in found_labels(sentences, joins_runs=not self._style.wraps_each_word):
            pieces += [self._escaped(text[place : label.start]), self._element(label, text[label.start : label.end])]
            place = label.end
        written = "".join([*pieces, self._escaped(text[place:])])
        if self._style.is_padded:
            written = re.sub("  +", " ", written).strip(" ")
        return "".join(document.source._replace(inner=written))

    def _element(self, label: Label, content: str) -> str:
        name = opening = label.type
        if self._style.typed_element:
            name, attribute = self._style.typed_element
            opening = f'{name} {attribute}="{html.escape(label.type)}"'
        elif not re.fullmatch(NAME, name):
            raise self.refuse(content, name)
        padding = " " * self._style.is_padded
        return f"<{opening}>{padding}{self._escaped(content)}{padding}</{name}>"

    def _escaped(self, text: str) -> str:
        """The text, safe from being read as markup. Outside XML, a lone & is left as people write it."""
        if self._record:
            return html.escape(text, quote=False)
        return re.sub(r"&(?=#?\w+;)", "&amp;", text).replace("<", "&lt;")


# Recognising labels as markup, and finding which elements are the records.


# An element with its text on one line. `<s> and </s>` with spaces are words of tokenised text, and `<b>` is the web's.
_LABEL = re.compile(rf"<(?!s> |(?:a|b|i|u|p|em|strong|span|div|code|sub|sup|li|font)[\s>])({NAME})[^<>]*>[^<>]+</\1>")
_STANDOFF = re.compile(rf"""<{NAME}\s[^<>]*\b(start|begin|startnode|offset)=["']\d+["']""", re.IGNORECASE)
_LINES = 400  # that are looked at
_SOME = 0.05  # of the lines, in a text whose entities are rare
_ENOUGH_ALIKE = 5  # records


def marked_up(preview: Preview, hints: ModelHints) -> Markup | None:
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
    record = _Outline(text, whole).record_name(hints.tags)
    records = [element for element in whole.descendants() if element.name == record] if record else [whole]
    labels = [label for each in records for label in each.children]
    if hints.tags:
        of_fields = not SpanTags(list(hints.tags)).may_mark_spans()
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
        is_a_wrapper = name and self._count[name] == 1 and letters > LARGE_MAJORITY * self._letters[name]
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
