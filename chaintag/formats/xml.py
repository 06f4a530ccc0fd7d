"""Labels as elements around the text: `<author>Ann Lee</author>`, in XML or with a record on each line.

The markup is first cut into `_Piece`s, each a tag, a comment or some text, as it was written. expat does that for XML,
and a pattern does it for inline markup that is not well formed. Writing a document gives back its pieces, with new tags
for the labels in place of the old, so everything else stays as it came.

An element is one of three things: a *record*, which holds a document; a *label*; or *structure*, such as <p> or <b>.
"""

from __future__ import annotations

import html
import re
from bisect import bisect_right
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import accumulate, groupby, pairwise
from typing import NamedTuple
from xml.parsers import expat

from chaintag.corpora.offsets import Label, placeholder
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
from chaintag.formats.options import ModelHints, ReadOptions
from chaintag.formats.source import Preview

_NAME = r"[^\W\d][\w.:-]*"
_TYPE_ATTRIBUTES = ("type", "label", "category", "class")
_FORMATTING = {"a", "b", "i", "u", "em", "strong", "span", "code", "sub", "sup", "font", "hi"}  # the web's, and TEI's
_BLOCKS = {"p", "s", "li", "div", "body", "text", "section", "sentence", "para", "paragraph", "abstract", "content"}
_DECLARED_ENCODING = re.compile(r"""^(\s*<\?xml[^>]*encoding=["'])(?!(?i:utf-8))[^"']*""")

_OPENS, _CLOSES = "opens", "closes"


class _Piece(NamedTuple):
    """A tag, a comment or a run of text."""

    written: str
    text: str = ""  # what it adds to the document's text
    role: str = ""  # whether it opens or closes an element
    name: str = ""  # of that element
    attributes: Mapping[str, str] = {}


class _Style(NamedTuple):
    """How a file writes its labels, so that the output can do likewise."""

    is_padded: bool = False  # <author> Ann Lee </author>
    wraps_each_word: bool = False  # <author>Ann</author> <author>Lee</author>
    is_minified: bool = False  # <author>Ann Lee</author><title>Tides</title>, where only tags separate the words
    typed_element: tuple[str, str] | None = None  # the names in <ENAMEX TYPE="PERSON">


class _Names(NamedTuple):
    """What the elements of each name are."""

    elements: Collection[str]  # all that have a closing tag. Anything else in angle brackets, such as <unk>, is text
    record: str | None  # if None, each line is a record
    labels: Collection[str]
    blocks: Collection[str] = ()  # the structure that no sentence runs across


class _Source(NamedTuple):
    """A document's pieces, and what stands around them: its element's tags, or the end of its line."""

    opening: str
    pieces: Sequence[_Piece]
    closing: str


class Markup(Documents):
    """Marked-up text. A file that has no labels has no `style`."""

    name = "markup"
    has_lists_of_spans = False

    def __init__(self, names: _Names, style: _Style | None, has_fields: bool) -> None:
        super().__init__()
        self.has_fields = has_fields
        self.default_rules = FOR_FIELDS if has_fields else Rules()
        self._names = names
        self._style = style or _Style()
        self._has_labels = style is not None

    def place_of(self, column: int) -> str:
        if column:
            return "the elements" + (" within it" if self._names.record else "")
        return f"<{self._names.record}>" if self._names.record else "each line"

    # Reading

    def documents(self, lines: Lines) -> Iterator[Document]:
        if self._names.record:
            markup = "".join(f"{line}\n" for _, line in lines)
            yield from self._record_elements(_DECLARED_ENCODING.sub(r"\1UTF-8", markup))  # as the output will be
            return
        for number, line in lines:
            try:
                yield self._document(number, _Source("", list(_inline_pieces(line, self._names.elements)), "\n"), {})
            except BadLine as error:
                raise BadLine(number, error.args[1]) from None

    def _record_elements(self, markup: str) -> Iterator[Document]:
        """Yield a document for each outermost record element, and one for the markup between them."""
        pieces = _pieces(markup, self._names.elements)
        position, line = 0, 1
        for element in _tree(pieces).descendants():
            if element.name == self._names.record and element.first >= position:
                between = _written(pieces[position : element.first])
                before = between.rstrip()  # the indentation is the record's own
                opening = between[len(before) :] + pieces[element.first].written
                if before:
                    yield Document(line, before)
                source = _Source(opening, pieces[element.first + 1 : element.last], pieces[element.last].written)
                yield self._document(line + (before + opening).count("\n"), source, element.attributes)
                line += _written(pieces[position : element.last + 1]).count("\n")
                position = element.last + 1
        yield Document(line, _written(pieces[position:]))

    def _document(self, line: int, source: _Source, attributes: Mapping[str, str]) -> Document:
        pieces = list(self._with_breaks(source.pieces))
        text = "".join(piece.text for piece in pieces)
        labels = [
            label
            for element in _tree(pieces).descendants()
            if element.name in self._names.labels
            for label in trim_label(Label(element.start, element.end, element.type), text)
        ]
        is_labelled = labels or (self._has_labels and not self.has_fields)
        source = source._replace(pieces=pieces)
        return Document(line, source, text, labels if is_labelled else None, other_keys=attributes or None)

    def _with_breaks(self, pieces: Sequence[_Piece]) -> Iterator[_Piece]:
        """Make the tags of a block into paragraph breaks, and part two fields that touch."""
        for before, piece in pairwise([_Piece(""), *pieces]):
            if self.has_fields and self._style.is_minified and (before.role, piece.role) == (_CLOSES, _OPENS):
                yield _Piece("", " ")
            yield piece._replace(text="\n\n") if piece.name in self._names.blocks else piece

    # Writing

    def spell_unchanged(self, document: Document) -> str:
        if isinstance(document.source, str):
            return document.source
        opening, pieces, closing = document.source
        return opening + _written(pieces) + closing

    def spell(self, document: Document, sentences: TaggedSentences) -> str:
        labels = list(found_labels(sentences, joins_runs=not self._style.wraps_each_word))
        return self._respelled(document, labels, self._element)

    def spell_redacted(self, document: Document, labels: Sequence[Label]) -> str:
        unwritten = {label: _escaped(placeholder(label.type)) for label in labels}  # a span may come in several runs
        return self._respelled(document, labels, lambda label, _: unwritten.pop(label, ""))

    def _respelled(self, document: Document, labels: Sequence[Label], spell: Callable[[Label, str], str]) -> str:
        """Write a document without its labels' tags. `spell` writes each new label, given the markup that it covers."""
        opening, pieces, closing = document.source
        kept = [piece for piece in pieces if piece.name not in self._names.labels]
        starts = [label.start for label in labels]

        def label_around(placed: tuple[int, _Piece]) -> Label | None:
            start, piece = placed
            label = labels[i] if (i := bisect_right(starts, start) - 1) >= 0 else None
            is_inside = label and start < label.end and (piece.text or start > label.start)
            return label if is_inside and not piece.role else None  # so a label never crosses a tag of the structure

        parts = []
        for label, run in groupby(self._cut_at(kept, [edge for each in labels for edge in each[:2]]), label_around):
            content = "".join(piece.written or piece.text for _, piece in run)
            parts.append(spell(label, content) if label and content.strip() else content)
        inner = "".join(parts)
        return opening + (re.sub("  +", " ", inner).strip(" ") if self._style.is_padded else inner) + closing

    def _cut_at(self, pieces: Iterable[_Piece], edges: Sequence[int]) -> Iterator[tuple[int, _Piece]]:
        """Yield each piece with its offset in the text, cutting those that have any of these offsets inside them."""
        start = 0
        for piece in pieces:
            end = start + len(piece.text)
            cuts = [start, *edges[bisect_right(edges, start) : bisect_right(edges, end - 1)], end]
            if len(cuts) == 2 or piece.role:
                yield start, piece
            else:
                for low, high in pairwise(dict.fromkeys(cuts)):
                    text = piece.text[low - start : high - start]
                    yield low, _Piece(text if piece.written == piece.text else _escaped(text), text)
            start = end

    def _element(self, label: Label, content: str) -> str:
        name = opening = label.type
        if self._style.typed_element:
            name, attribute = self._style.typed_element
            opening = f'{name} {attribute}="{html.escape(label.type)}"'
        elif not re.fullmatch(_NAME, name):
            raise self.refuse(content, name)
        padding = " " * self._style.is_padded
        return f"<{opening}>{padding}{content}{padding}</{name}>"


def _escaped(text: str) -> str:
    return html.escape(text, quote=False)


def _written(pieces: Iterable[_Piece]) -> str:
    return "".join(piece.written for piece in pieces)


# Cutting markup into pieces


_ENTITY = re.compile(r"(&#?\w+;)")
_MARKUP = re.compile(
    rf"<!\[CDATA\[(?P<literal>.*?)\]\]>|<!--.*?-->|<[?!][^<>]*>"
    rf"|<(?P<closes>/)?(?P<name>{_NAME})(?P<attributes>\s[^<>]*?)?(?P<is_empty>/)?>",
    re.DOTALL,
)
_ATTRIBUTE = re.compile(rf"""({_NAME})\s*=\s*(?:"([^"]*)"|'([^']*)'|([^\s"']+))""")


def _pieces(markup: str, elements: Collection[str]) -> list[_Piece]:
    with suppress(expat.ExpatError):
        return _xml_pieces(markup)
    return list(_inline_pieces(markup, elements))


def _xml_pieces(markup: str) -> list[_Piece]:
    """Cut well-formed XML into pieces. expat says where each event begins, and so where the one before it ends."""
    data = markup.encode()
    parser = expat.ParserCreate("utf-8")
    events: list[tuple[int, _Piece]] = []
    in_cdata = False

    def add(piece: _Piece) -> None:
        # All of a CDATA section is one piece, and so is all that an entity stands for.
        if in_cdata or (events and events[-1][0] == parser.CurrentByteIndex and not events[-1][1].role):
            start, before = events.pop()
            events.append((start, piece._replace(text=before.text + piece.text)))
        else:
            events.append((parser.CurrentByteIndex, piece))

    def mark_cdata(is_start: bool) -> None:
        nonlocal in_cdata
        add(_Piece(""))
        in_cdata = is_start

    parser.StartElementHandler = lambda name, attributes: add(_Piece("", "", _OPENS, name, attributes))
    parser.EndElementHandler = lambda name: add(_Piece("", "", _CLOSES, name))
    parser.CharacterDataHandler = lambda text: add(_Piece("", text))
    parser.SkippedEntityHandler = lambda name, _: add(_Piece("", html.unescape(f"&{name};")))
    parser.StartCdataSectionHandler = lambda: mark_cdata(True)
    parser.EndCdataSectionHandler = lambda: mark_cdata(False)
    parser.DefaultHandlerExpand = lambda _: add(_Piece(""))
    parser.Parse(data, True)

    pieces: list[_Piece] = []
    for (start, piece), (end, _) in pairwise([*events, (len(data), _Piece(""))]):
        written = data[start:end].decode()
        if piece.role == _CLOSES and not written and pieces[-1].written.endswith("/>"):
            pieces[-1] = _Piece(pieces[-1].written, " ")  # an empty element, such as <br/>, parts two words
        elif piece.role and not written.startswith("<"):
            raise BadLine(1 + data.count(b"\n", 0, start), "an entity that holds elements is not read")
        else:
            pieces.append(piece._replace(written=written))
    return pieces


def _inline_pieces(markup: str, elements: Collection[str]) -> Iterator[_Piece]:
    """Cut markup that is not XML into pieces. It may have a bare & or <, and need have no root."""

    def text_pieces(text: str) -> Iterator[_Piece]:
        for part in filter(None, _ENTITY.split(text)):
            yield _Piece(part, html.unescape(part) if _ENTITY.fullmatch(part) else part)

    position = 0
    for tag in _MARKUP.finditer(markup):
        name = tag["name"]
        if name and name not in elements and not tag["is_empty"]:
            continue
        yield from text_pieces(markup[position : tag.start()])
        position = tag.end()
        if not name or tag["is_empty"]:
            yield _Piece(tag[0], tag["literal"] or " " * bool(name))
        else:
            written = _ATTRIBUTE.findall(tag["attributes"] or "")
            attributes = {key: html.unescape("".join(values)) for key, *values in written}
            yield _Piece(tag[0], "", _CLOSES if tag["closes"] else _OPENS, name, attributes)
    yield from text_pieces(markup[position:])


@dataclass
class _Element:
    name: str
    attributes: Mapping[str, str]
    start: int  # in the text
    first: int  # the piece that opens it
    end: int = 0
    last: int = 0
    children: list[_Element] = field(default_factory=list)

    @property
    def type_attribute(self) -> str | None:
        """The attribute that holds its type, or None if that is its name."""
        return next(
            (name for name, value in self.attributes.items() if value and name.lower() in _TYPE_ATTRIBUTES), None
        )

    @property
    def type(self) -> str:
        return self.attributes.get(self.type_attribute or "", self.name)

    def descendants(self) -> Iterator[_Element]:
        """Yield all the elements within this one, in the order in which they open."""
        stack = self.children[::-1]
        while stack:
            element = stack.pop()
            yield element
            stack += element.children[::-1]


def _tree(pieces: Sequence[_Piece]) -> _Element:
    """Return a nameless root that holds the elements of these pieces."""

    def bad(piece: int, cause: str) -> BadLine:
        return BadLine(1 + _written(pieces[: piece + 1]).count("\n"), cause)

    open_elements = [_Element("", {}, 0, 0)]
    length = 0
    for i, piece in enumerate(pieces):
        length += len(piece.text)
        if piece.role == _OPENS:
            element = _Element(piece.name, piece.attributes, length, i)
            open_elements[-1].children.append(element)
            open_elements.append(element)
            if len(open_elements) > 1 + MAX_DEPTH:
                raise bad(i, f"elements are nested over {MAX_DEPTH} deep; is <{piece.name}> never closed?")
        elif piece.role == _CLOSES:
            element = open_elements.pop()
            if element.name != piece.name:
                expected = f"expected </{element.name}>" if element.name else "no element is open"
                raise bad(i, f"found </{piece.name}>, but {expected}")
            element.end, element.last = length, i
    root, *unclosed = open_elements
    if unclosed:
        raise bad(unclosed[-1].first, f"<{unclosed[-1].name}> is never closed")
    root.end = length
    return root


# Detecting


# An element with its text on one line. `<s> and </s>` with spaces are words of tokenised text, and `<b>` is the web's.
_LABEL = re.compile(rf"<(?!s> |(?:{'|'.join(_FORMATTING)}|p|div|li)[\s>])({_NAME})[^<>]*>[^<>]+</\1>")
_STANDOFF = re.compile(rf"""<{_NAME}\s[^<>]*\b(start|begin|startnode|offset)=["']\d+["']""", re.IGNORECASE)
_START_OF_XML = re.compile(rf"\s*(<\?xml|<!DOCTYPE|<(?!s>){_NAME}[^<>]*>\s*<{_NAME}[^<>]*>.*</)")
_LINES_TO_JUDGE = 400
_LEAST_SHARE = 0.05  # of lines with a label. It is low, since entities may be rare
_ENOUGH_ALIKE = 5  # records


def detect_markup(preview: Preview, options: ReadOptions, hints: ModelHints) -> Markup | None:
    """Return the file's format if it is XML or has labels as markup, or else None."""
    lines = [line for line in preview.head[:_LINES_TO_JUDGE] if not is_blank(line)]
    if not (options.format == "markup" or _looks_marked_up(lines)):
        return None
    markup = "\n".join(preview.whole())
    elements = set(re.findall(rf"</({_NAME})\s*>", markup))
    pieces = _pieces(markup, elements)
    text, root = "".join(piece.text for piece in pieces), _tree(pieces)
    outline = _Outline(text, root)

    span_tags = SpanTags(list(hints.tags))
    types = set(span_tags.type_of_each_tag) if span_tags.look_like_span_tags() else set()
    record = outline.record_name(types or hints.tags, must_hold_all=options.to_redact)
    records = [element for element in root.descendants() if element.name == record] if record else [root]
    within = [element for each in records for element in each.descendants()]
    inline = outline.inline_names(records)
    if hints.tags:
        has_fields = not types
    else:
        covered = outline.letters_in(child for each in records for child in each.children)
        has_structure = inline and any(element.name in _BLOCKS - inline for element in within)
        has_fields = covered >= NEARLY_ALL * outline.letters_in(records) and not has_structure

    names = _Names(elements, record, labels=elements)
    if record and not has_fields:
        labels = (inline - _FORMATTING) | {element.name for element in within if element.type in types}
        names = _Names(elements, record, labels, blocks=elements - labels - _FORMATTING)
    given = [element for element in within if element.name in names.labels]
    format = Markup(names, _style_of(text, given) if given else None, has_fields)
    sequences_of_names = {tuple(label.name for label in each.children) for each in records}
    if has_fields and given and len(records) >= _ENOUGH_ALIKE and len(sequences_of_names) == 1:
        doubt = f"every <{record}> has the same elements in the same order, and those are read as its labels"
        format.remarks.append(f"{doubt}; if one of them is the text, convert it to JSON Lines")
    return format


def _looks_marked_up(lines: Sequence[str]) -> bool:
    opens_with_tag = bool(lines) and lines[0].lstrip().startswith("<")
    if opens_with_tag and share(lines, _STANDOFF.search) >= _LEAST_SHARE:
        raise BadLine(1, "this is XML with its spans apart from its text, which is not read; convert it to JSON Lines")
    has_rows = most(lines, lambda line: "<" not in line and (len(line.split()) == 1 or "\t" in line.strip()))
    is_declared = bool(_START_OF_XML.match("".join(line[:1000] for line in lines[:2])))
    return not has_rows and (is_declared or share(lines, _LABEL.search) >= _LEAST_SHARE)


class _Outline:
    """How many letters the elements of each name hold, directly and in their children."""

    def __init__(self, text: str, root: _Element) -> None:
        self._letters_before = [0, *accumulate(map(str.isalnum, text))]
        self._count: Counter[str] = Counter()
        self._letters: Counter[str] = Counter()
        self._own_letters: Counter[str] = Counter()  # that are in none of their children
        self._in_children: defaultdict[str, Counter[str]] = defaultdict(Counter)  # letters, by the child's name
        for element in [root, *root.descendants()]:
            self._count[element.name] += 1
            self._letters[element.name] += self.letters_in([element])
            self._own_letters[element.name] += self._own_letters_in(element)
            for child in element.children:
                self._in_children[element.name][child.name] += self.letters_in([child])

    def letters_in(self, elements: Iterable[_Element]) -> int:
        return sum(self._letters_before[element.end] - self._letters_before[element.start] for element in elements)

    def _own_letters_in(self, element: _Element) -> int:
        return self.letters_in([element]) - self.letters_in(element.children)

    def inline_names(self, records: Iterable[_Element]) -> set[str]:
        """Return the names of the elements that stand amid text somewhere in these records, as labels do."""
        elements = (element for record in records for element in [record, *record.descendants()])
        amid_text = (child for element in elements if self._own_letters_in(element) for child in element.children)
        return {element.name for child in amid_text for element in [child, *child.descendants()]} - _BLOCKS

    def record_name(self, labels: Collection[str], must_hold_all: bool) -> str | None:
        """Find the records' name, by descending through the elements that only hold others of one name.

        Return None if the file's top level is not like that. No record is named as one of the model's `labels`.
        """
        above = [""]
        while (child := self._only_child(above[-1], must_hold_all)) and child not in above and child not in labels:
            above.append(child)
        return above[-1] or None

    def _only_child(self, name: str, must_hold_all: bool) -> str | None:
        """Return the one name of the children that hold these elements' text, or None if there is no such name.

        An element that occurs just once may also have a title or a header, unless its children `must_hold_all` the
        text.
        """
        if self._own_letters[name] or not self._in_children[name]:
            return None
        ((child, letters),) = self._in_children[name].most_common(1)
        is_a_wrapper = name and self._count[name] == 1 and letters > LARGE_MAJORITY * self._letters[name]
        return child if letters == self._letters[name] or (is_a_wrapper and not must_hold_all) else None


def _style_of(text: str, labels: Sequence[_Element]) -> _Style:
    contents = [text[label.start : label.end] for label in labels]
    neighbours = [(one, other) for one, other in pairwise(labels) if one.end <= other.start]
    gaps = [text[one.end : other.start] for one, other in neighbours]
    names_repeat = any(a.name == b.name and not gap.strip() for (a, b), gap in zip(neighbours, gaps, strict=True))
    attribute = labels[0].type_attribute
    is_padded = most(contents, lambda content: content[:1] == content[-1:] == " ")
    return _Style(
        is_padded=is_padded,
        wraps_each_word=names_repeat and nearly_all(contents, lambda content: len(content.split()) <= 1),
        is_minified=most(gaps, lambda gap: not gap) and " " not in gaps and not is_padded,
        typed_element=(labels[0].name, attribute) if attribute else None,
    )
