"""Annotation tools' exports: records of running text with labelled offsets. corpora/exports/ finds their parts."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from typing import Any, NamedTuple

from chaintag.corpora.offsets import Bounds, Label, Passage
from chaintag.formats.base import HALF, BadLine, Lines
from chaintag.formats.documents import Document, Documents, TaggedSentences, found_labels, trimmed
from chaintag.formats.export_schema import Annotation, SpanLayer, UnreadableSpan, is_pair
from chaintag.formats.export_spans import (
    AnnotatedText,
    GivenOffsets,
    OffsetUnits,
    Path,
    children,
    covers,
    get,
    keys_in,
    last_key,
    put,
    shown,
)
from chaintag.formats.jsonl import Wordless, is_column
from chaintag.formats.record_files import CsvFile, RecordFile, Verbatim

# What may be wrong with an export that reads without an error. It shows only over the whole file.


_UNLIKELY = 0.001  # the chance of a run of empty records that is no accident


class ExportWarnings:
    """Counts what is seen in the layer at `place`. If the user `has_been_told`, they have said what [] means."""

    def __init__(self, place: str, has_been_told: bool) -> None:
        self._place = place
        self._has_been_told = has_been_told
        self._labelled = self._unlabelled = self._with_versions = 0  # records
        self._unclear = self._unclear_at_end = 0  # labelled records that have only an empty list to show it
        self._spans = self._cutting_words = 0  # of those that have no text of their own

    def note_annotation(self, annotation: Annotation) -> None:
        if annotation.items is None:
            self._unlabelled += 1
            return
        self._labelled += 1
        self._with_versions += annotation.versions > 1
        self._unclear += annotation.is_unclear
        self._unclear_at_end = self._unclear_at_end + 1 if annotation.is_unclear else 0

    def note_span(self, marked: AnnotatedText, bounds: Bounds) -> None:
        self._spans += 1
        self._cutting_words += marked.cuts_word(bounds)

    def notes(self) -> Iterator[tuple[int, str]]:
        if self._labelled and self._unlabelled:
            signs = f"they have no {self._place}, or were rejected or skipped"
            yield logging.WARNING, f"{self._unlabelled:,} texts count as untagged, since {signs}"
        if self._with_versions:
            yield logging.WARNING, f"{self._with_versions:,} texts were labelled more than once; the first counts"
        if not self._has_been_told and (which := self._suspect_empty_records()):
            meaning = "which counts as no entities; if they are yet to be labelled, give --unlabelled raw"
            yield logging.WARNING, f"{which} texts have an empty {self._place}, {meaning}"
        if self._cutting_words > HALF * self._spans:
            some = f"{self._cutting_words:,} of its {self._spans:,} spans start or end inside a word"
            causes = "they may include their end, or count bytes or tokens"
            yield logging.WARNING, f"{some}; unless that is meant, check the offsets: {causes}"

    def _suspect_empty_records(self) -> str | None:
        """How many are empty, in words, if they are most of the file, or too many in a row at its end."""
        at_end = self._unclear_at_end
        rate_before = (self._unclear - at_end + 1) / (self._labelled - at_end + 2)
        if rate_before**at_end < _UNLIKELY and at_end < self._labelled:
            return f"the last {at_end:,}"
        return f"{self._unclear:,} of its {self._labelled:,}" if self._unclear > HALF * self._labelled else None


# Annotation tools' exports: records of running text with labelled offsets. corpora/exports/ finds their parts.


_MAY_DIFFER = ("value", "word")  # keys under which a span's own text may have been tidied


class TextPlaces(NamedTuple):
    """Where records have their text, or their tokens, or both."""

    text: Path | None
    tokens: str | None

    def of(self, record: Any) -> tuple[str | None, Passage | None]:
        """The record's text, and the tokens that it gives. Tokens alone make a text, with spaces between them."""
        text = get(record, self.text) if self.text else None
        words = get(record, (self.tokens,)) if self.tokens else None
        if not (words and is_column(words) and None not in words):
            return text if isinstance(text, str) else None, None
        words = list(map(str, words))
        passage = Passage.locate(words, text) if isinstance(text, str) else None
        passage = passage or Passage.of_words(words)
        return passage.text, passage


class Exports(Documents):
    """Reads the records of a `file`, and writes them back with the spans that were found in their `layer`."""

    def __init__(self, file: RecordFile, places: TextPlaces, layer: SpanLayer) -> None:
        super().__init__()
        self.name = file.name
        self.layer = layer
        self._file, self._places, self._counting = file, places, layer.counting

    @property
    def keys(self) -> set[str]:
        """The keys that lead to the text and to the spans."""
        text, tokens = self._places
        return set(keys_in((*self.layer.path, *(text or ()), tokens)))

    def place_of(self, column: int) -> str:
        text, tokens = self._places
        return shown(self.layer.path if column else (tokens,) if tokens else text or ())

    def documents(self, lines: Lines) -> Iterator[Document]:
        self._wordless = Wordless(self.place_of(0), may_pass=self.read_options.to_tag)
        self._warnings = ExportWarnings(self.place_of(1), has_been_told=self.read_options.unlabelled is not None)
        for number, record in self._file.entries(lines):
            if isinstance(record, Verbatim):
                yield Document(number, record)
                continue
            text, tokens = self._places.of(record)
            if text is None:
                self._wordless.add(number, "a string")
                yield Document(number, record, other_keys=_keys_of(record))
                continue
            labels = self._labels(record, AnnotatedText(text, tokens and tokens.bounds, ()), number)
            other_keys = {key: value for key, value in _keys_of(record).items() if key not in self.layer.path[:2]}
            yield Document(number, record, text, labels, tokens, other_keys | {"text": text})

    def _labels(self, record: Any, bare: AnnotatedText, number: int) -> list[Label] | None:
        annotation = self.layer.annotation_of(record)
        self._warnings.note_annotation(annotation)
        if annotation.items is None or (annotation.is_unclear and self.read_options.unlabelled == "raw"):
            return None
        try:
            marked = bare._replace(spans=self.layer.spans_in(annotation.items))
        except UnreadableSpan as error:
            raise BadLine(number, str(error)) from None

        labels = []
        may_differ = last_key(self.layer.shape.text or ()) in _MAY_DIFFER
        for span, bounds in zip(marked.spans, self._counting.in_characters(marked), strict=True):
            if bounds is None or not (may_differ or covers(marked.text, bounds, span)):
                raise BadLine(number, self._counting.misfit(marked, span))
            if span.text is None:
                self._warnings.note_span(marked, bounds)
            labels += trimmed(Label(*bounds, self._named(span.type)), marked.text)
        return labels

    def _named(self, type: str) -> str:
        labels = self.read_options.labels
        return labels[int(type)] if type.isdecimal() and int(type) < len(labels) else type

    def _numbered(self, type: str) -> str:
        labels = self.read_options.labels
        return str(labels.index(type)) if self.layer.has_numbered_types and type in labels else type

    def notes(self) -> Iterator[tuple[int, str]]:
        if self._counting != OffsetUnits():
            yield logging.INFO, f"its offsets count {self._counting}"
        yield from self._wordless.notes()
        yield from self._warnings.notes()
        yield from super().notes()

    def spell_unchanged(self, document: Document) -> str:
        return self._file.spell(document.source)

    def spell(self, document: Document, sentences: TaggedSentences) -> str:
        record, text = document.source, document.text or ""
        if any(tagged.spans is None for _, tagged in sentences) and not isinstance(self._file, CsvFile):
            return self._file.spell(_with_lists(record, sentences))
        labels = list(found_labels(sentences))
        marked = AnnotatedText(text, document.tokens and document.tokens.bounds, ())
        offsets = self._counting.in_offsets(marked, [(label.start, label.end) for label in labels])
        spans = [
            GivenOffsets(start, end, self._numbered(label.type), text[label.start : label.end])
            for label, (start, end) in zip(labels, offsets, strict=True)
        ]
        confidences = [label.confidence and round(label.confidence, 6) for label in labels]
        return self._file.spell(self.layer.with_spans(record, spans, confidences))


def _keys_of(record: Any) -> dict[str, Any]:
    fields = record[1] if is_pair(record) else record
    return dict(children(fields)) if isinstance(fields, dict) else {}


def _with_lists(record: Any, sentences: TaggedSentences) -> Any:
    """The record with lists of its words and tags, for tags that mark no spans, such as parts of speech."""
    lists: dict[str, list[Any]] = {
        "words": [word for sentence, _ in sentences for word in sentence.words],
        "tags": [tag for _, tagged in sentences for tag in tagged.tags],
    }
    if confidence := [round(p, 6) for _, tagged in sentences for p in tagged.confidence or ()]:
        lists["confidence"] = confidence
    holder: Path = () if isinstance(record, dict) else (1 if isinstance(record[1], dict) else len(record),)
    for key, values in lists.items():
        is_taken = key in (get(record, holder) or ())
        record = put(record, (*holder, f"predicted_{key}" if is_taken else key), values)
    return record
