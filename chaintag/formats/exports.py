"""Annotation tools' exports: records of running text with labelled offsets, read by their shape, whatever the tool.

{"id": 7, "data": {"text": "We left Leeds."},                           the text         `text_path`
 "annotations": [{"was_cancelled": false,                               is it labelled?  `Annotation`
                  "result": [                                           the layer        `SpanLayer`
                      {"value": {"start": 8, "end": 13,                 a span           `SpanShape`
                                 "text": "Leeds", "labels": ["LOC"]}}   what 8 counts    `OffsetUnits`
                  ]}]}

The first three are in export_schema.py, and the last two in export_spans.py. This file reads and writes the records
once those parts are known, and warns of the mistakes that show only over a whole file.
"""

from __future__ import annotations

import logging
from collections.abc import Iterator
from typing import Any, NamedTuple

from chaintag.corpora.offsets import Bounds, Label, Passage
from chaintag.formats.base import HALF, BadLine, Lines
from chaintag.formats.documents import Document, Documents, TaggedSentences, found_labels, trim_label
from chaintag.formats.export_schema import Annotation, SpanLayer, UnreadableSpan, is_pair
from chaintag.formats.export_spans import (
    AnnotatedText,
    GivenOffsets,
    JsonPath,
    OffsetUnits,
    covers,
    format_path,
    get_path,
    keys_in,
    last_key,
    put_path,
)
from chaintag.formats.jsonl import WordlessRecords, is_column
from chaintag.formats.record_files import CsvFile, RecordFile, Verbatim

_TIDIED_TEXT_KEYS = ("value", "word")  # keys under which a span's own text may have been tidied
_UNLIKELY = 0.001  # a final run of empty records that is less probable than this is no accident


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
    """Reads the records of a `file`, and writes them back with the spans that were found in their `layer`."""

    def __init__(self, file: RecordFile, paths: TextPaths, layer: SpanLayer) -> None:
        super().__init__()
        self.name = file.name
        self.layer = layer
        self._file = file
        self._paths = paths
        self._units = layer.counting

    @property
    def keys(self) -> set[str]:
        """The keys that lead to the text and to the spans."""
        text, tokens = self._paths
        return set(keys_in((*self.layer.path, *(text or ()), tokens)))

    def place_of(self, column: int) -> str:
        text, tokens = self._paths
        words = (tokens,) if tokens else text or ()
        return format_path(self.layer.path if column else words)

    def documents(self, lines: Lines) -> Iterator[Document]:
        self._wordless = WordlessRecords(self.place_of(0), may_pass=self.read_options.to_tag)
        self._warnings = _ExportWarnings(self.place_of(1), empty_is_explained=self.read_options.unlabelled is not None)
        for number, record in self._file.entries(lines):
            if isinstance(record, Verbatim):
                yield Document(number, record)
                continue
            text, tokens = self._paths.of(record)
            if text is None:
                self._wordless.add(number, "a string")
                yield Document(number, record, other_keys=_fields_of(record))
                continue
            labels = self._labels(record, AnnotatedText(text, tokens and tokens.bounds, ()), number)
            other_keys = {key: value for key, value in _fields_of(record).items() if key not in self.layer.path[:2]}
            yield Document(number, record, text, labels, tokens, other_keys | {"text": text})

    def _labels(self, record: Any, bare: AnnotatedText, number: int) -> list[Label] | None:
        """Return the record's spans as labels on the characters of its text, or None if it is unlabelled."""
        annotation = self.layer.annotation_of(record)
        self._warnings.note_annotation(annotation)
        if annotation.items is None or (annotation.is_unclear and self.read_options.unlabelled == "raw"):
            return None
        try:
            annotated = bare._replace(spans=self.layer.spans_in(annotation.items))
        except UnreadableSpan as error:
            raise BadLine(number, str(error)) from None

        labels = []
        may_differ = last_key(self.layer.shape.text or ()) in _TIDIED_TEXT_KEYS
        for span, bounds in zip(annotated.spans, self._units.in_characters(annotated), strict=True):
            if bounds is None or not (may_differ or covers(annotated.text, bounds, span)):
                raise BadLine(number, self._units.misfit(annotated, span))
            if span.text is None:
                self._warnings.note_span(annotated, bounds)
            labels += trim_label(Label(*bounds, self._type_name(span.type)), annotated.text)
        return labels

    def _type_name(self, type: str) -> str:
        labels = self.read_options.labels
        return labels[int(type)] if type.isdecimal() and int(type) < len(labels) else type

    def _type_number(self, type: str) -> str:
        labels = self.read_options.labels
        return str(labels.index(type)) if self.layer.has_numbered_types and type in labels else type

    def notes(self) -> Iterator[tuple[int, str]]:
        if self._units != OffsetUnits():
            yield logging.INFO, f"its offsets count {self._units}"
        yield from self._wordless.notes()
        yield from self._warnings.notes()
        yield from super().notes()

    def spell_unchanged(self, document: Document) -> str:
        return self._file.spell(document.source)

    def spell(self, document: Document, sentences: TaggedSentences) -> str:
        record, text = document.source, document.text or ""
        if any(tagged.spans is None for _, tagged in sentences) and not isinstance(self._file, CsvFile):
            return self._file.spell(_with_words_and_tags(record, sentences))
        labels = list(found_labels(sentences))
        annotated = AnnotatedText(text, document.tokens and document.tokens.bounds, ())
        offsets = self._units.in_offsets(annotated, [(label.start, label.end) for label in labels])
        spans = [
            GivenOffsets(start, end, self._type_number(label.type), text[label.start : label.end])
            for label, (start, end) in zip(labels, offsets, strict=True)
        ]
        confidences = [label.confidence and round(label.confidence, 6) for label in labels]
        return self._file.spell(self.layer.with_spans(record, spans, confidences))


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


class _ExportWarnings:
    """Collects the signs that an export is wrong although it reads without an error.

    Args:
        location: Where the records have their spans, for the messages.
        empty_is_explained: Whether the user has said what an empty list of spans means.
    """

    def __init__(self, location: str, empty_is_explained: bool) -> None:
        self._location = location
        self._empty_is_explained = empty_is_explained
        self._labelled = self._unlabelled = self._with_versions = 0  # records
        self._unclear = self._unclear_at_end = 0  # labelled records that have only an empty list to show it
        self._spans = self._cutting_words = 0  # among the spans that have no text of their own

    def note_annotation(self, annotation: Annotation) -> None:
        if annotation.items is None:
            self._unlabelled += 1
            return
        self._labelled += 1
        self._with_versions += annotation.versions > 1
        self._unclear += annotation.is_unclear
        self._unclear_at_end = self._unclear_at_end + 1 if annotation.is_unclear else 0

    def note_span(self, annotated: AnnotatedText, bounds: Bounds) -> None:
        self._spans += 1
        self._cutting_words += annotated.cuts_word(bounds)

    def notes(self) -> Iterator[tuple[int, str]]:
        if self._labelled and self._unlabelled:
            signs = f"they have no {self._location}, or were rejected or skipped"
            yield logging.WARNING, f"{self._unlabelled:,} texts count as untagged, since {signs}"
        if self._with_versions:
            yield logging.WARNING, f"{self._with_versions:,} texts were labelled more than once; the first counts"
        if not self._empty_is_explained and (which := self._suspect_empty_records()):
            meaning = "which counts as no entities; if they are yet to be labelled, give --unlabelled raw"
            yield logging.WARNING, f"{which} texts have an empty {self._location}, {meaning}"
        if self._cutting_words > HALF * self._spans:
            some = f"{self._cutting_words:,} of its {self._spans:,} spans start or end inside a word"
            causes = "they may include their end, or count bytes or tokens"
            yield logging.WARNING, f"{some}; unless that is meant, check the offsets: {causes}"

    def _suspect_empty_records(self) -> str | None:
        """Say how many records are empty, if they are most of the file or too long a run at its end."""
        at_end = self._unclear_at_end
        rate_before = (self._unclear - at_end + 1) / (self._labelled - at_end + 2)
        if rate_before**at_end < _UNLIKELY and at_end < self._labelled:
            return f"the last {at_end:,}"
        return f"{self._unclear:,} of its {self._labelled:,}" if self._unclear > HALF * self._labelled else None
