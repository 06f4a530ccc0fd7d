"""Labels as elements around the text: `<author>Ann Lee</author>`, in XML or with a record on each line.

`Markup` reads and writes the format, and `detect_markup` detects it and finds which elements are the records.
The parser is lenient, since few such files are strictly XML.
"""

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
from chaintag.formats.base import (
    LARGE_MAJORITY,
    MAX_DEPTH,
    NEARLY_ALL,
    BadLine,
    Lines,
    is_blank,
    most,
    nearly_all,
    share,
)
from chaintag.formats.documents import Document, Documents, TaggedSentences, found_labels, trim_label
from chaintag.formats.options import ModelHints
from chaintag.formats.source import Preview

_NAME = r"[^\W\d][\w.:-]*"
_ENTITY = re.compile(r"&#?\w+;")
_MARKUP = re.compile(
    rf"<!\[CDATA\[(?P<literal>.*?)\]\]>|<!--.*?-->|<[?!][^<>]*>"
    rf"|<(?P<closes>/)?(?P<name>{_NAME})(?P<attributes>\s[^<>]*?)?(?P<is_empty>/)?>",
    re.DOTALL,
)
_ATTRIBUTE = re.compile(rf"""({_NAME})\s*=\s*(?:"([^"]*)"|'([^']*)'|([^\s"']+))""")
_TYPE_ATTRIBUTES = ("type", "label", "category", "class")


class _Style(NamedTuple):
    """How a file writes its labels, so that the output can do likewise."""

    is_padded: bool = False  # <author> Ann Lee </author>
    wraps_each_word: bool = False  # <author>Ann</author> <author>Lee</author>
    is_minified: bool = False  # <author>Ann Lee</author><title>Tides</title>, where only tags separate the words
    typed_element: tuple[str, str] | None = None  # the names in <ENAMEX TYPE="PERSON">


class _Source(NamedTuple):
    """A document's markup, and what stands around it: its element's tags, or the end of its line."""

    opening: str
    inner: str
    closing: str


class Markup(Documents):
    """Marked-up text, in which a document is each element named `record`, or if that is None, each line."""

    name = "markup"

    def __init__(self, names: Collection[str], record: str | None, style: _Style | None, has_fields: bool) -> None:
        """A file that has no labels has no `style`."""
        super().__init__()
        self.has_fields = has_fields
        self.default_rules = FOR_FIELDS if has_fields else Rules()
        self._names = names
        self._record = record
        self._style = style or _Style()
        self._has_labels = style is not None

    def place_of(self, column: int) -> str:
        if column:
            return "the elements" + (" within it" if self._record else "")
        return f"<{self._record}>" if self._record else "each line"

    def documents(self, lines: Lines) -> Iterator[Document]:
        if self._record:
            yield from self._record_elements("".join(f"{line}\n" for _, line in lines))
            return
        for number, line in lines:
            try:
                text, root = _parse(line, self._names, self.has_fields and self._style.is_minified)
            except BadLine as error:
                raise BadLine(number, error.args[1]) from None
            yield self._document(number, _Source("", line, "\n"), text, root)

    def _record_elements(self, markup: str) -> Iterator[Document]:
        """Yield a document for each outermost record element, and one for the markup between them."""
        text, root = _parse(markup, self._names, self.has_fields and self._style.is_minified)
        position, line = 0, 1
        for element in root.descendants():
            if element.name == self._record and element.outer_start >= position:
                before = markup[position : element.outer_start].rstrip()  # its indentation is the record's own
                cuts = position + len(before), element.inner_start, element.inner_end, element.outer_end
                written = _Source(*(markup[start:stop] for start, stop in pairwise(cuts)))
                if before:
                    yield Document(line, before)
                yield self._document(line + (before + written.opening).count("\n"), written, text, element)
                position, line = element.outer_end, line + markup.count("\n", position, element.outer_end)
        yield Document(line, markup[position:])

    def _document(self, line: int, written: _Source, whole_text: str, record: _Element) -> Document:
        text = whole_text[record.start : record.end]
        labels = []
        for element in record.descendants():
            type = element.attributes.get(_type_attribute(element) or "", element.name)
            labels += trim_label(Label(element.start - record.start, element.end - record.start, type), text)
        is_labelled = labels or (self._has_labels and not self.has_fields)
        return Document(line, written, text, labels if is_labelled else None, other_keys=record.attributes or None)

    def spell_unchanged(self, document: Document) -> str:
        return "".join(document.source)

    def spell(self, document: Document, sentences: TaggedSentences) -> str:
        text = document.text or ""
        pieces, position = [], 0
        for label in found_labels(sentences, joins_runs=not self._style.wraps_each_word):
            pieces += [
                self._escaped(text[position : label.start]),
                self._spell_element(label, text[label.start : label.end]),
            ]
            position = label.end
        written = "".join([*pieces, self._escaped(text[position:])])
        if self._style.is_padded:
            written = re.sub("  +", " ", written).strip(" ")
        return "".join(document.source._replace(inner=written))

    def _spell_element(self, label: Label, content: str) -> str:
        name = opening = label.type
        if self._style.typed_element:
            name, attribute = self._style.typed_element
            opening = f'{name} {attribute}="{html.escape(label.type)}"'
        elif not re.fullmatch(_NAME, name):
            raise self.refuse(content, name)
        padding = " " * self._style.is_padded
        return f"<{opening}>{padding}{self._escaped(content)}{padding}</{name}>"

    def _escaped(self, text: str) -> str:
        """Escape the text so that it is not read as markup. Outside XML, a lone & is left as people write it."""
        if self._record:
            return html.escape(text, quote=False)
        return re.sub(r"&(?=#?\w+;)", "&amp;", text).replace("<", "&lt;")


def _type_attribute(element: _Element) -> str | None:
    """Return the attribute that holds the element's type, or None if the type is the element's name."""
    filled = (name for name, value in element.attributes.items() if value)
    return next((name for name in filled if name.lower() in _TYPE_ATTRIBUTES), None)


# Detecting


# An element with its text on one line. `<s> and </s>` with spaces are words of tokenised text, and `<b>` is the web's.
_LABEL = re.compile(rf"<(?!s> |(?:a|b|i|u|p|em|strong|span|div|code|sub|sup|li|font)[\s>])({_NAME})[^<>]*>[^<>]+</\1>")
_STANDOFF = re.compile(rf"""<{_NAME}\s[^<>]*\b(start|begin|startnode|offset)=["']\d+["']""", re.IGNORECASE)
_LINES_TO_JUDGE = 400
_LEAST_SHARE = 0.05  # of lines with a label. It is low, since entities may be rare
_ENOUGH_ALIKE = 5  # records


def detect_markup(preview: Preview, hints: ModelHints) -> Markup | None:
    """Return the file's format if it is XML or has labels as markup, or else None."""
    lines = [line for line in preview.head[:_LINES_TO_JUDGE] if not is_blank(line)]
    opens_with_tag = bool(lines) and lines[0].lstrip().startswith("<")
    if opens_with_tag and share(lines, _STANDOFF.search) >= _LEAST_SHARE:
        raise BadLine(1, "this is XML with its spans apart from its text, which is not read; convert it to JSON Lines")
    has_rows = most(lines, lambda line: "<" not in line and (len(line.split()) == 1 or "\t" in line.strip()))
    is_declared = opens_with_tag and lines[0].lstrip().startswith("<?xml")
    if has_rows or not (is_declared or share(lines, _LABEL.search) >= _LEAST_SHARE):
        return None

    markup = "\n".join(preview.whole())
    # Only a name with a closing tag makes elements. Anything else in angle brackets, such as `<unk>`, is text.
    names = set(re.findall(rf"</({_NAME})\s*>", markup))
    text, root = _parse(markup, names)
    record = _Outline(text, root).record_name(hints.tags)
    records = [element for element in root.descendants() if element.name == record] if record else [root]
    labels = [label for each in records for label in each.children]
    if hints.tags:
        has_fields = not SpanTags(list(hints.tags)).look_like_span_tags()
    else:
        has_fields = _count_letters(text, labels) >= NEARLY_ALL * _count_letters(text, records)

    format = Markup(names, record, _style_of(text, labels) if labels else None, has_fields)
    sequences_of_names = {tuple(label.name for label in each.children) for each in records}
    if labels and len(records) >= _ENOUGH_ALIKE and len(sequences_of_names) == 1:
        doubt = f"every <{record}> has the same elements in the same order, and those are read as its labels"
        format.remarks.append(f"{doubt}; if one of them is the text, convert it to JSON Lines")
    return format


class _Outline:
    """How many letters the elements of each name hold, directly and in their children."""

    def __init__(self, text: str, root: _Element) -> None:
        self._count: Counter[str] = Counter()
        self._letters: Counter[str] = Counter()
        self._own_letters: Counter[str] = Counter()  # that are in none of their children
        self._in_children: defaultdict[str, Counter[str]] = defaultdict(Counter)  # letters, by the child's name
        for element in [root, *root.descendants()]:
            letters = _count_letters(text, [element])
            self._count[element.name] += 1
            self._letters[element.name] += letters
            self._own_letters[element.name] += letters - _count_letters(text, element.children)
            for child in element.children:
                self._in_children[element.name][child.name] += _count_letters(text, [child])

    def record_name(self, tags: Collection[str]) -> str | None:
        """Find the records' name, by descending through the elements that only hold others of one name.

        Return None if the file's top level is not like that. An element that is named for one of the `tags` is a label.
        """
        above = [""]
        while (child := self._only_child(above[-1])) and child not in above and child not in tags:
            above.append(child)
        return above[-1] or None

    def _only_child(self, name: str) -> str | None:
        """Return the one name of the children that hold these elements' text, or None if there is no such name.

        An element that occurs just once may also have a title or a header.
        """
        if self._own_letters[name] or not self._in_children[name]:
            return None
        ((child, letters),) = self._in_children[name].most_common(1)
        is_a_wrapper = name and self._count[name] == 1 and letters > LARGE_MAJORITY * self._letters[name]
        return child if letters == self._letters[name] or is_a_wrapper else None


def _count_letters(text: str, elements: Sequence[_Element]) -> int:
    return sum(sum(map(str.isalnum, text[element.start : element.end])) for element in elements)


def _style_of(text: str, labels: Sequence[_Element]) -> _Style:
    contents = [text[label.start : label.end] for label in labels]
    gaps = [text[one.end : other.start] for one, other in pairwise(labels)]
    names_repeat = any(a.name == b.name and not gap.strip() for (a, b), gap in zip(pairwise(labels), gaps, strict=True))
    attribute = _type_attribute(labels[0])
    is_padded = most(contents, lambda content: content[:1] == content[-1:] == " ")
    return _Style(
        is_padded=is_padded,
        wraps_each_word=names_repeat and nearly_all(contents, lambda content: len(content.split()) <= 1),
        is_minified=most(gaps, lambda gap: not gap) and " " not in gaps and not is_padded,
        typed_element=(labels[0].name, attribute) if attribute else None,
    )


# Parsing


@dataclass
class _Element:
    """An element, with its offsets in both the plain text and the markup."""

    name: str
    attributes: dict[str, str]
    start: int  # in the text
    inner_start: int  # in the markup, after its opening tag
    outer_start: int = 0  # before it
    end: int = 0
    inner_end: int = 0
    outer_end: int = 0
    children: list[_Element] = field(default_factory=list)

    def descendants(self) -> Iterator[_Element]:
        """Yield all the elements within this one, in the order in which they open."""
        stack = self.children[::-1]
        while stack:
            element = stack.pop()
            yield element
            stack += element.children[::-1]


def _parse(markup: str, names: Collection[str], separates_fields: bool = False) -> tuple[str, _Element]:
    """Return the plain text, and a nameless root element that holds it all. Only these `names` make elements.

    With `separates_fields`, a space is put between an element and one that opens just as it closes.
    """
    pieces: list[str] = []
    length = position = 0
    closed_at = -1
    open_elements = [_Element("", {}, 0, 0)]

    def add(text: str) -> None:
        nonlocal length
        pieces.append(text)
        length += len(text)

    for tag in _MARKUP.finditer(markup):
        name = tag["name"]
        if name and name not in names and not tag["is_empty"]:
            continue
        add(_unescape(markup[position : tag.start()]) + (tag["literal"] or ""))
        position = tag.end()
        if tag["is_empty"] or (name and separates_fields and tag.start() == closed_at and not tag["closes"]):
            add(" ")
        if tag["closes"]:
            element = open_elements.pop()
            if element.name != name:
                expected = f"expected </{element.name}>" if element.name else "no element is open"
                raise BadLine(_line_at(markup, position), f"found </{name}>, but {expected}")
            element.end, element.inner_end = length, tag.start()
            element.outer_end = closed_at = position
        elif name and not tag["is_empty"]:
            written = _ATTRIBUTE.findall(tag["attributes"] or "")
            attributes = {key: _unescape("".join(values)) for key, *values in written}
            element = _Element(name, attributes, length, position, tag.start())
            open_elements[-1].children.append(element)
            open_elements.append(element)
            if len(open_elements) > 1 + MAX_DEPTH:
                cause = f"elements are nested over {MAX_DEPTH} deep; is <{name}> never closed?"
                raise BadLine(_line_at(markup, position), cause)

    add(_unescape(markup[position:]))
    root, *unclosed = open_elements
    if unclosed:
        raise BadLine(_line_at(markup, unclosed[-1].inner_start), f"<{unclosed[-1].name}> is never closed")
    root.end, root.inner_end = length, len(markup)
    return "".join(pieces), root


def _unescape(text: str) -> str:
    return _ENTITY.sub(lambda entity: html.unescape(entity[0]), text)


def _line_at(markup: str, position: int) -> int:
    return 1 + markup.count("\n", 0, position)
