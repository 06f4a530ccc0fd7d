"""Labels as elements around the text: `<author>Ann Lee</author>`, in XML or with a record on each line."""

from __future__ import annotations

import html
import re
from collections.abc import Collection, Iterator
from itertools import pairwise
from typing import NamedTuple

from chaintag.corpora.cutting.rules import FOR_FIELDS, Rules
from chaintag.corpora.formats.base import BadLine, Lines
from chaintag.corpora.formats.documents import Document, Documents, TaggedSentences, found_labels, trimmed
from chaintag.corpora.formats.elements import NAME, Element, parse
from chaintag.corpora.passage import Label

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
