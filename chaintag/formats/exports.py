"""Annotation tools' exports: records of running text with labelled offsets, read by their shape, whatever the tool.

{"id": 7, "data": {"text": "We left Leeds."},                           the text         `text_path`
 "annotations": [{"was_cancelled": false,                               is it labelled?  `Annotation`
                  "result": [                                           the layer        `SpanLayer`
                      {"value": {"start": 8, "end": 13,                 a span           `SpanShape`
                                 "text": "Leeds", "labels": ["LOC"]}}   what 8 counts    `OffsetUnits`
                  ]}]}

The first three are in export_schema.py, and the last two in export_spans.py. tools.py adds what no shape can show, such
as where a tool keeps guesses. This file reads and writes the records once those parts are known.
"""

from __future__ import annotations

import logging
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from chaintag.corpora.offsets import Label, Passage, placeholder, redact
from chaintag.formats.base import HALF, Lines
from chaintag.formats.documents import Document, Documents, TaggedSentences, found_labels, trim_label
from chaintag.formats.export_names import NameLayer, locate_names
from chaintag.formats.export_schema import (
    Annotation,
    SpanLayer,
    UnreadableSpan,
    holds_labels,
    is_pair,
    is_prediction,
    without_labels,
)
from chaintag.formats.export_spans import (
    AnnotatedText,
    GivenOffsets,
    JsonPath,
    OffsetUnits,
    covers,
    format_path,
    get_path,
    is_column,
    keys_in,
    last_key,
    put_path,
)
from chaintag.formats.record_files import RecordFile, Verbatim
from chaintag.formats.tools import AGENT, Tool

_TIDIED_TEXT_KEYS = ("value", "word")  # keys under which a span's own text may have been tidied


class TextPaths(NamedTuple):
    """Where records have their text, or their tokens, or both."""

    text: JsonPath | None
    tokens: str | None

    def of(self, record: Any) -> tuple[str | None, Passage | None]:
        """Return the record's text and the tokens that it gives. With no text, the tokens are joined by spaces."""
        text = get_path(record, self.text) if self.text else None
        words = get_path(record, (self.tokens,)) if self.tokens else None
        if not (words and is_column(words) and None not in words):
            return text if isinstance(text, str) else None, None
        words = list(map(str, words))
        passage = Passage.locate(words, text) if isinstance(text, str) else None
        passage = passage or Passage.of_words(words)
        return passage.text, passage


class Exports(Documents):
    """Reads the records of a `file`, with people's spans in their `layer`, and writes guesses in the `guess_layer`."""

    def __init__(
        self, file: RecordFile, paths: TextPaths, layer: SpanLayer, tool: Tool, guess_layer: SpanLayer
    ) -> None:
        super().__init__()
        self.name = file.name
        self.layer = layer
        self.tool = tool
        self.guess_layer = guess_layer
        self.needs_confidence = tool.has_scores
        self.keys = set(keys_in((*layer.path, *(paths.text or ()), paths.tokens)))  # that a flag may have named
        self._file = file
        self._paths = paths

    def place_of(self, column: int) -> str:
        text, tokens = self._paths
        words = (tokens,) if tokens else text or ()
        return format_path(self.layer.path if column else words)

    # Reading

    def documents(self, lines: Lines) -> Iterator[Document]:
        self._bare_spans = self._cutting_words = 0  # among the spans that have no text of their own
        self._with_versions = self._repeats = self._disagreements = 0  # records
        self._first_rows: dict[int, tuple[Any, int]] = {}  # the annotator, and a hash of the labels, by a text's hash
        for number, record in self._file.entries(lines):
            if isinstance(record, Verbatim):
                yield Document(number, record)
                continue
            text, tokens = self._paths.of(record)
            if text is None:
                fault = f"expected an object with a string in {self.place_of(0)}"
                yield Document(number, record, other_keys=_fields_of(record), fault=fault)
                continue
            other_keys = {key: value for key, value in _fields_of(record).items() if key not in self.layer.path[:2]}
            yield self._with_labels(Document(number, record, text, None, tokens, other_keys | {"text": text}))

    def _with_labels(self, document: Document) -> Document:
        """Return the document with its record's labels, or with a fault if those cannot be read."""
        annotation = self._annotation_of(document.source)
        if annotation.items is None:
            return document
        try:
            labels = self._labels(annotation.items, document)
        except UnreadableSpan as error:
            return document._replace(fault=str(error))
        self._with_versions += annotation.versions > 1
        if self._is_by_a_second_annotator(document, labels):
            return document._replace(unused_labels=labels)
        return document._replace(labels=labels, is_unclear=annotation.is_unclear)

    def _annotation_of(self, record: Any) -> Annotation:
        if self.read_options.is_system_output and is_prediction(self.layer.path) and self.layer is self.guess_layer:
            is_ours = self.tool.has_our_guesses(record, self.layer)  # and not some older model's
            return self.layer.annotation_of(record) if is_ours else Annotation(None)
        if self.read_options.is_system_output or is_prediction(self.layer.path):  # then guesses are what is wanted
            return self.layer.annotation_of(record)
        return self.tool.annotation_of(record, self.layer)

    def _labels(self, items: list[Any], document: Document) -> list[Label]:
        """Return a record's spans as labels on the characters of its text."""
        units = self.layer.counting
        annotated = _annotated(document)._replace(spans=self.layer.spans_in(items))
        labels = []
        may_differ = last_key(self.layer.shape.text or ()) in _TIDIED_TEXT_KEYS
        for span, bounds in zip(annotated.spans, units.in_characters(annotated), strict=True):
            if bounds is None or not (may_differ or covers(annotated.text, bounds, span)):
                raise UnreadableSpan(units.misfit(annotated, span))
            if span.text is None:
                self._bare_spans += 1
                self._cutting_words += annotated.cuts_word(bounds)
            labels += trim_label(Label(*bounds, self._type_name(span.type)), annotated.text)
        return labels

    def _type_name(self, type: str) -> str:
        labels = self.read_options.labels
        return labels[int(type)] if type.isdecimal() and int(type) < len(labels) else type

    def _is_by_a_second_annotator(self, document: Document, labels: Sequence[Label]) -> bool:
        """Whether an earlier row has someone else's labels for this text. Only that one counts."""
        annotator = self.tool.annotator_of(document.source)
        if annotator in (None, ""):
            return False
        digest = hash(frozenset(labels))
        first_annotator, first_digest = self._first_rows.setdefault(hash(document.text), (annotator, digest))
        if annotator == first_annotator:
            return False
        self._repeats += 1
        self._disagreements += digest != first_digest
        return True

    def notes(self) -> Iterator[tuple[int, str]]:
        if self.layer.counting != OffsetUnits():
            yield logging.INFO, f"its offsets count {self.layer.counting}"
        if self._with_versions:
            counts = "the first counts, unless another is marked as the ground truth"
            yield logging.WARNING, f"{self._with_versions:,} texts were labelled more than once; {counts}"
        if self._repeats:
            some = f"{self._repeats:,} rows have a second annotator's labels for a text"
            yield logging.WARNING, f"{some}, and {self._disagreements:,} of them disagree; the first row counts"
        if self._cutting_words > HALF * self._bare_spans:
            some = f"{self._cutting_words:,} of its {self._bare_spans:,} spans start or end inside a word"
            causes = "they may include their end, or count bytes or tokens"
            yield logging.WARNING, f"{some}; unless that is meant, check the offsets: {causes}"
        yield from super().notes()

    # Writing

    def spell(self, document: Document, sentences: TaggedSentences) -> str:
        if any(tagged.spans is None for _, tagged in sentences) and self.name != "csv":
            return self._file.spell(_with_words_and_tags(document.source, sentences))
        return self._file.spell(self.with_guesses(document, found_labels(sentences)))

    def with_guesses(self, document: Document, labels: Iterable[Label], agent: str = AGENT) -> Any:
        """Return a document's record with these guesses, where its tool keeps them."""
        numbers = {name: str(number) for number, name in enumerate(self.read_options.labels)}
        if self.guess_layer.has_numbered_types:
            labels = [label._replace(type=numbers.get(label.type, label.type)) for label in labels]
        spans = spans_of(document, labels, self.guess_layer.counting)
        return self.tool.with_guesses(self.for_import(document), self.guess_layer, spans, agent)

    def for_import(self, document: Document) -> Any:
        return self.tool.for_import(document.source, self.layer, last_key(self._paths.text or ()))

    def spell_unchanged(self, document: Document) -> str:
        return self._file.spell(self.for_import(document))

    def spell_redacted(self, document: Document, labels: Sequence[Label]) -> str:
        text, tokens = self._paths
        record = without_labels(document.source, keep=[tokens, *(text or ())[:1]])
        if get_path(record, self.layer.path[:1]) and self.layer.path[0] not in (text or ()):  # under an unusual key
            record = self._without_layer(record)
        if text and isinstance(get_path(record, text), str):
            record = put_path(record, text, redact(document.text or "", labels))
        if tokens and document.tokens:
            record = put_path(record, (tokens,), _redacted_tokens(document.tokens, labels))
        elif tokens and tokens in record:
            record = put_path(record, (tokens,), [])
        return self._file.spell(record)

    def _without_layer(self, record: Any) -> Any:
        return self.layer.with_spans(record, [])

    def fields_of(self, document: Document) -> dict[str, Any]:
        fields = self.tool.fields_of(_fields_of(document.source))
        taken = (self.layer.path[0], last_key(self._paths.text or ()))
        return {
            key: value
            for key, value in fields.items()
            if key not in taken and not holds_labels(key, value) and value != {taken[1]: document.text}
        }

    def ending(self) -> bytes:
        return self._file.ending()


class NamesExport(Exports):
    """Records that list `names` with no offsets."""

    def __init__(self, file: RecordFile, paths: TextPaths, names: NameLayer) -> None:
        super().__init__(file, paths, SpanLayer(names.path), Tool(), SpanLayer(names.path))
        self._names = names

    def documents(self, lines: Lines) -> Iterator[Document]:
        self._missing = 0
        return super().documents(lines)

    def _labels(self, items: list[Any], document: Document) -> list[Label]:
        value = get_path(document.source, self._names.path)
        if (pairs := self._names.pairs(value)) is None:
            raise UnreadableSpan(f"expected names and their types in {self.place_of(1)}, but found {value!r:.60}")
        labels, missing = locate_names(pairs, document.text or "")
        self._missing += missing
        return labels

    def notes(self) -> Iterator[tuple[int, str]]:
        if self._missing:
            yield logging.WARNING, f"{self._missing:,} names are not in their text as whole words, and are left out"
        yield from super().notes()

    def with_guesses(self, document: Document, labels: Iterable[Label], agent: str = AGENT) -> Any:
        pairs = [((document.text or "")[label.start : label.end], label.type) for label in labels]
        return put_path(document.source, self._names.path, self._names.written(pairs))

    def _without_layer(self, record: Any) -> Any:
        return put_path(record, self._names.path, self._names.written([]))


def spans_of(document: Document, labels: Iterable[Label], units: OffsetUnits) -> list[GivenOffsets]:
    """Return labels on a document's characters as spans whose offsets count these units."""
    labels, annotated = list(labels), _annotated(document)
    offsets = units.in_offsets(annotated, [(label.start, label.end) for label in labels])
    return [
        GivenOffsets(*bounds, label.type, annotated.text[label.start : label.end], _rounded(label.confidence))
        for label, bounds in zip(labels, offsets, strict=True)
    ]


def _rounded(confidence: float | None) -> float | None:
    return confidence and round(confidence, 6)


def _annotated(document: Document) -> AnnotatedText:
    return AnnotatedText(document.text or "", document.tokens and document.tokens.bounds, ())


def _redacted_tokens(tokens: Passage, labels: Sequence[Label]) -> list[str]:
    """Return the tokens with one placeholder for all those of each label, as the redacted text has."""
    words = []
    for word, (start, _) in zip(tokens.words, tokens.bounds, strict=True):
        label = next((label for label in labels if label.start <= start < label.end), None)
        if label is None or label.start == start:
            words.append(placeholder(label.type) if label else word)
    return words


def _fields_of(record: Any) -> dict[str, Any]:
    fields = record[1] if is_pair(record) else record
    return dict(fields) if isinstance(fields, dict) else {}


def _with_words_and_tags(record: Any, sentences: TaggedSentences) -> Any:
    """Add lists of the words and tags to a record, for tags that mark no spans, such as parts of speech."""
    lists: dict[str, list[Any]] = {
        "words": [word for sentence, _ in sentences for word in sentence.words],
        "tags": [tag for _, tagged in sentences for tag in tagged.tags],
    }
    if confidence := [round(p, 6) for _, tagged in sentences for p in tagged.confidence or ()]:
        lists["confidence"] = confidence
    holder: JsonPath = () if isinstance(record, dict) else (1 if isinstance(record[1], dict) else len(record),)
    for key, values in lists.items():
        is_taken = key in (get_path(record, holder) or ())
        record = put_path(record, (*holder, f"predicted_{key}" if is_taken else key), values)
    return record
