"""Annotation tools' exports: JSON Lines of running `text` with labelled offsets, as doccano and spaCy write them."""

from __future__ import annotations

import logging
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from chaintag.corpora.formats.base import BadLine, Format, Lines, Passage, Record, Roles, Tagged, is_blank
from chaintag.corpora.formats.jsonl import Wordless, as_line, parse_line, span_objects
from chaintag.corpora.formats.tokenizer import Token, Tokenizer

LABEL_KEYS = ("label", "labels", "entities", "ents", "spans", "annotations")
_START_KEYS = ("start_char", "start_offset", "start")
_END_KEYS = ("end_char", "end_offset", "end")
_TYPE_KEYS = ("label", "labels", "type", "tag", "entity_group", "entity")


class _Label(NamedTuple):
    start: int
    end: int
    type: str


class _Place(NamedTuple):
    """A record's `source`: its document, and whether it is the last of that document's sentences."""

    document: Any
    is_last: bool  # of its document's sentences


def text_and_fields(document: Any) -> tuple[Any, dict[str, Any]]:
    """A document's text and its other keys. spaCy's training data may be a pair, ["text", {"entities": ...}]."""
    if isinstance(document, list) and len(document) == 2 and isinstance(document[1], dict):
        return document[0], document[1]
    return (document.get("text"), document) if isinstance(document, dict) else (None, {})


class Annotations(Format):
    """Reads each document as sentences of words with IOB2 tags. `key` is where its labels are."""

    name = "jsonl"
    holds_several = False
    roles = Roles()

    def __init__(self, key: str, frequency: Callable[[str], float], to_tag: bool) -> None:
        self._to_tag = to_tag
        self._key = key
        self._tokenizer = Tokenizer(frequency, "Reading text with offsets", split_clitics=True)
        self._overlaps = self._cut_tokens = self._unlabelled = 0
        self._example: Any = None  # a label as the file spells it
        self._waiting: list[tuple[Record, Tagged]] = []  # the sentences so far of the document being written

    def place_of(self, column: int) -> str:
        return f'"{self._key if column else "text"}"'

    def cut(self, lines: Lines) -> Iterator[Record]:
        self._wordless = Wordless("text", may_pass=self._to_tag)
        self._overlaps = self._cut_tokens = self._unlabelled = 0
        for number, line in lines:
            if is_blank(line):
                yield Record(line=number)
            else:
                yield from self._records(parse_line(line, number), number)

    def _records(self, document: Any, number: int) -> Iterator[Record]:
        text, fields = text_and_fields(document)
        if not isinstance(text, str):
            self._wordless.add(number, "a string")
            yield Record(line=number, source=_Place(document, True), other_keys=fields)
            return
        is_labelled = fields.get(self._key) is not None
        self._unlabelled += not is_labelled
        labels = self._without_overlaps(self._labels(fields.get(self._key) or [], text, number))
        sentences = self._sentences(text, labels)
        for i, tokens in enumerate(sentences, 1):
            columns = [[token.word for token in tokens], *([_tags(tokens, labels)] if is_labelled else [])]
            passage = Passage(text, 0, [(token.start, token.end) for token in tokens])
            place, other_keys = _Place(document, i == len(sentences)), self._other_keys(text, fields, is_first=i == 1)
            yield Record(line=number, columns=columns, source=place, passage=passage, other_keys=other_keys)
        if not sentences:
            yield Record(line=number, source=_Place(document, True), other_keys=self._other_keys(text, fields, True))

    def _other_keys(self, text: str, fields: dict[str, Any], is_first: bool) -> dict[str, Any]:
        """A document's keys but for its labels. Only its first sentence has the text and the lists, which are long."""
        if is_first:
            return {key: value for key, value in fields.items() if key != self._key} | {"text": text}
        return {key: value for key, value in fields.items() if key != "text" and not isinstance(value, list)}

    def _labels(self, given: Any, text: str, number: int) -> Iterator[_Label]:
        for item in given if isinstance(given, list) else [given]:
            label = _label(item)
            if label is None:
                raise BadLine(number, f'expected [start, end, label] in "{self._key}", but found {item!r:.60}')
            if not 0 <= label.start < label.end <= len(text):
                cause = f"does not fit a text of {len(text)} characters; do the offsets count bytes or UTF-16 units?"
                raise BadLine(number, f"the span from {label.start} to {label.end} {cause}")
            self._example = item
            covered = text[label.start : label.end]
            if covered.strip():  # people often select a space too
                start = label.start + len(covered) - len(covered.lstrip())
                yield _Label(start, start + len(covered.strip()), label.type)

    def _without_overlaps(self, labels: Iterator[_Label]) -> list[_Label]:
        """The labels in order, keeping only the longest of any that overlap, since tags are flat."""
        kept: list[_Label] = []
        for label in sorted(set(labels), key=lambda label: (label.start - label.end, label)):
            place = bisect_left(kept, label)
            if any(
                other.start < label.end and label.start < other.end for other in kept[max(0, place - 1) : place + 1]
            ):
                self._overlaps += 1
            else:
                kept.insert(place, label)
        return kept

    def _sentences(self, text: str, labels: Sequence[_Label]) -> list[list[Token]]:
        """Cut a text so that no token lies across the edge of a span, and no span across the edge of a sentence."""
        edges = sorted({edge for label in labels for edge in (label.start, label.end)})
        sentences: list[list[Token]] = []
        for sentence in self._tokenizer.sentences(text):
            tokens = [piece for token in sentence for piece in self._pieces(token, edges, text)]
            label = _label_at(tokens[0].start, labels)
            if sentences and label and label.start < tokens[0].start:
                sentences[-1] += tokens
            else:
                sentences.append(tokens)
        return sentences

    def _pieces(self, token: Token, edges: Sequence[int], text: str) -> list[Token]:
        inside = edges[bisect_right(edges, token.start) : bisect_left(edges, token.end)]
        if not inside:
            return [token]
        self._cut_tokens += 1
        bounds = zip([token.start, *inside], [*inside, token.end], strict=True)
        return [Token(text[start:end], start, end) for start, end in bounds]

    def notes(self) -> Iterator[tuple[int, str]]:
        yield from self._wordless.notes()
        if self._overlaps:
            yield (
                logging.WARNING,
                f"{self._overlaps:,} spans overlap a longer one, and are left out, since tags are flat",
            )
        if self._cut_tokens:
            yield logging.INFO, f"{self._cut_tokens:,} tokens were split at the edge of a span"
        if self._unlabelled and self._example is not None:
            yield (
                logging.WARNING,
                f'{self._unlabelled:,} texts have no "{self._key}", not even [], so count as untagged',
            )

    def writes(self, name: str) -> bool:
        return name == "same"

    def rewrite(self, record: Record, tagged: Tagged) -> str:
        """The document's line once its last sentence is tagged, and until then nothing."""
        if record.source is None:
            return "\n"
        self._waiting.append((record, tagged))
        if not record.source.is_last:
            return ""
        sentences, self._waiting = self._waiting, []
        text, fields = text_and_fields(record.source.document)
        if not isinstance(text, str):
            return as_line(record.source.document)
        if any(part.words and result.spans is None for part, result in sentences):
            fields |= {f"predicted_{key}" if key in fields else key: value for key, value in _lists(sentences).items()}
        else:
            spans = [span for part, result in sentences for span in span_objects(part, result.spans or ())]
            fields[self._key] = list(map(self._as_the_file_has_them, spans))
        return as_line(record.source.document)

    def _as_the_file_has_them(self, span: dict[str, Any]) -> object:
        values = [span["start_char"], span["end_char"], span["type"]]
        confidence = {"confidence": span["confidence"]} if "confidence" in span else {}
        if not isinstance(self._example, dict):
            return [*values, *confidence.values()]
        keys = [_first_key(self._example, names) for names in (_START_KEYS, _END_KEYS, _TYPE_KEYS)]
        return dict(zip(keys, values, strict=True)) | confidence


def _lists(sentences: Sequence[tuple[Record, Tagged]]) -> dict[str, list[Any]]:
    """The lists that a document gains from tags that are not spans, such as parts of speech."""
    lists: dict[str, list[Any]] = {
        "words": [word for record, _ in sentences for word in record.words],
        "tags": [tag for _, tagged in sentences for tag in tagged.tags],
    }
    if confidence := [round(p, 6) for _, tagged in sentences for p in tagged.confidence or ()]:
        lists["confidence"] = confidence
    return lists


def _first_key(item: dict[str, Any], names: Sequence[str]) -> str | None:
    return next((name for name in names if name in item), None)


def _label(item: Any) -> _Label | None:
    if isinstance(item, dict):
        item = [item.get(_first_key(item, names)) for names in (_START_KEYS, _END_KEYS, _TYPE_KEYS)]
    if not isinstance(item, list) or len(item) < 3:
        return None
    start, end, name = item[:3]
    if isinstance(name, list) and len(name) == 1:  # as Label Studio has it
        (name,) = name
    if type(start) is int and type(end) is int and isinstance(name, str | int) and name != "":
        return _Label(start, end, str(name))
    return None


def _label_at(place: int, labels: Sequence[_Label]) -> _Label | None:
    after = bisect_right(labels, place, key=lambda label: label.start)
    return labels[after - 1] if after and place < labels[after - 1].end else None


def _tags(tokens: Sequence[Token], labels: Sequence[_Label]) -> list[str]:
    tags = []
    before = None
    for token in tokens:
        label = _label_at(token.start, labels)
        tags.append("O" if label is None else f"{'I' if label == before else 'B'}-{label.type}")
        before = label
    return tags
