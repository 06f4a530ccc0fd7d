"""The formats of running text, whose words a tokeniser must find.

`Prose` is plain text. `Documents` is the base of the formats that hold whole texts and label spans of their characters.
Each of those says only how its files spell a `Document`; tokenising, tagging and passing over bad records are here.
"""

from __future__ import annotations

import logging
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import groupby
from typing import Any, NamedTuple, TypeVar

from chaintag.corpora.characters import INVISIBLE, UNSPACED
from chaintag.corpora.offsets import OUTSIDE, Label, LabelledTokens, Passage, labels_of_tags, redact
from chaintag.corpora.paragraphs import NO_CHARACTER, Tokenizer
from chaintag.corpora.rule_tokenizer import Rules
from chaintag.formats.base import HALF, LONGEST_TOKEN, BadRecords, Format, Lines, Record, Roles, Tagged
from chaintag.formats.options import ReadOptions
from chaintag.formats.slash import Slash
from chaintag.formats.source import Source

T = TypeVar("T")
TaggedSentences = Sequence[tuple[Record, Tagged]]
Spelling = str | Mapping[str, str]  # a part of a file, or some files of a folder by their names

_ENORMOUS_TOKEN = re.compile(rf"(?<!\S)\S{{{LONGEST_TOKEN + 1}}}")
_FIRST_TO_LAST_VISIBLE = re.compile(rf"[^\s{INVISIBLE}](.*[^\s{INVISIBLE}])?", re.DOTALL)
_UNLIKELY = 0.001  # a final run of empty records that is less probable than this is no accident


class RunningText(Format):
    """A format that needs a `tokenizer`. The reader gives it one from the model or training data, never the file."""

    tokenizer: Tokenizer
    default_rules: Rules | None = None
    is_streaming = False  # whether to tokenise each text as it comes, as a pipe needs

    def in_batches(self, items: Iterable[T], characters_in: Callable[[T], int]) -> Iterator[list[T]]:
        """Group the items into lists with as many characters as the tokeniser takes at once."""
        enough = 0 if self.is_streaming else self.tokenizer.characters_at_once
        batch: list[T] = []
        characters = 0
        for item in items:
            batch.append(item)
            characters += characters_in(item)
            if characters >= enough:
                yield batch
                batch, characters = [], 0
        if batch:
            yield batch


class Prose(RunningText, Slash):
    """Plain text, which is written back as word/TAG. Its lines include their line ends, since offsets count those."""

    name = "text"

    def cut(self, lines: Lines) -> Iterator[Record]:
        for paragraphs in self.in_batches(self.tokenizer.paragraphs(lines), lambda paragraph: len(paragraph.text)):
            for paragraph, sentences in zip(paragraphs, self.tokenizer.sentences(paragraphs), strict=True):
                for passage in sentences:
                    yield Record(line=paragraph.line, columns=[passage.words], passage=passage)

    def rewrite(self, record: Record, tagged: Tagged) -> str:
        """Return the sentence as word/TAG. A space in a word, as in French `10 000`, becomes a no-break space."""
        if " " in "".join(record.words):
            record = Record([word.replace(" ", "\xa0") for word in record.words])
        return super().rewrite(record, tagged)


class Document(NamedTuple):
    """One text of a file. What lies between texts is a document that has only a `source`."""

    line: int
    source: Any  # what its format needs to write it back
    text: str | None = None
    labels: Sequence[Label] | None = None  # None if it has not been labelled
    tokens: Passage | None = None  # if the file gives them
    other_keys: Mapping[str, Any] | None = None  # for jsonl output to keep
    fault: str | None = None  # why its text or its labels cannot be read. It is then written back unchanged
    is_unclear: bool = False  # whether its empty `labels` may mean only that it is yet to be labelled
    unused_labels: Sequence[Label] | None = None  # a second annotator's, which only --keep_tags has a use for

    @property
    def is_a_record(self) -> bool:
        return self.text is not None or self.fault is not None


class _SentenceSource(NamedTuple):
    """The `source` of a record that is one sentence of a document."""

    document: Document
    is_last: bool  # of its document's sentences


class Documents(RunningText):
    """Reads each document as sentences with IOB2 tags, or if `has_fields` is set, with its labels' types as tags."""

    holds_several_columns = False
    holds_spans = True
    roles = Roles()
    has_fields = False
    has_lists_of_spans = True  # so that an empty one may be waiting for its labels
    is_folder = False
    needs_confidence = False  # whether it writes each span's probability even without --confidence
    default_rules: Rules | None = Rules()
    read_options = ReadOptions()  # the reader gives it the run's own
    bad_records: BadRecords

    def __init__(self) -> None:
        self.remarks: list[str] = []  # warnings about how the file's parts were detected

    # Each format supplies these four.

    def documents(self, lines: Lines) -> Iterator[Document]:
        """Yield the file's documents, and the text between them."""
        raise NotImplementedError

    def spell(self, document: Document, sentences: TaggedSentences) -> Spelling:
        """Return the document as its file spells it, with the labels that were found in its sentences."""
        raise NotImplementedError

    def spell_unchanged(self, document: Document) -> Spelling:
        """Return the document as it was read."""
        raise NotImplementedError

    def spell_redacted(self, document: Document, labels: Sequence[Label]) -> Spelling:
        """Return the document with a placeholder for each of these spans, and without its own labels."""
        raise NotImplementedError

    def fields_of(self, document: Document) -> dict[str, Any]:
        """Return what the document has besides its text and its labels, such as an id."""
        return dict(document.other_keys or {})

    # Reading

    def cut(self, lines: Lines) -> Iterator[Record]:
        self._span_count = self._inexact = self._overlaps = self._stray_marks = 0
        self.bad_records = BadRecords()
        self.label_counts = LabelCounts()
        checked = map(self._checked, self.documents(lines))
        for documents in self.in_batches(checked, lambda document: len(document.text or "")):
            by_document = self.tokenizer.documents(["" if each.tokens else each.text or "" for each in documents])
            for document, sentences in zip(documents, by_document, strict=True):
                yield from self._records(document, [document.tokens] if document.tokens else sentences)
        self.bad_records.refuse_many()

    def _checked(self, document: Document) -> Document:
        """Count the document and any fault that it has, and return it as it is to be read."""
        if not document.is_a_record:
            return document
        text = document.text
        if text and len(text) > LONGEST_TOKEN and _ENORMOUS_TOKEN.search(text) and not UNSPACED.search(text):
            fault = f"a token of over {LONGEST_TOKEN:,} characters; is this text, with spaces between words?"
            document = document._replace(text=None, tokens=None, labels=None, fault=fault)
        if document.is_unclear and self.read_options.unlabelled == "raw":
            document = document._replace(labels=None)

        self.bad_records.total += 1
        if document.fault:
            is_only_skipped = text is None and self.read_options.to_tag
            self.bad_records.add(document.line, document.fault, is_serious=not is_only_skipped)
            return document
        if NO_CHARACTER.search(text or ""):
            cause = "it holds a NUL or half an emoji, which is tagged as if it were a space"
            self.bad_records.add(document.line, cause, is_serious=False)
        self.label_counts.add(document)
        return document

    def _records(self, document: Document, sentences: Sequence[Passage]) -> Iterator[Record]:
        """Yield a record for each of the document's sentences, or one wordless record if it has none."""
        keys = document.other_keys
        later_keys = keys and _short_values(keys, document.text) if sentences[1:] else None
        if not sentences:
            yield Record(line=document.line, source=_SentenceSource(document, True), other_keys=keys)
            return
        for number, (passage, tags) in enumerate(self._with_tags(sentences, document.labels), 1):
            columns = [passage.words] if tags is None else [passage.words, tags]
            source = _SentenceSource(document, is_last=number == len(sentences))
            yield Record(line=document.line, columns=columns, source=source, passage=passage, other_keys=keys)
            keys = later_keys

    def _with_tags(
        self, sentences: Sequence[Passage], labels: Sequence[Label] | None
    ) -> Sequence[tuple[Passage, list[str] | None]]:
        """Pair each sentence with the tags that the labels give it, or with None if the document is unlabelled."""
        if labels is None or self.read_options.copies_labels:
            return [(passage, None) for passage in sentences]
        tokens = LabelledTokens(sentences, labels)
        if self.has_fields:
            return list(map(self._without_stray_mark, sentences, tokens.field_tags()))
        spans, tags = tokens.given_spans(), tokens.span_tags()
        self._span_count += sum(map(len, spans))
        self._inexact += sum(span.misfit is not None for of_sentence in spans for span in of_sentence)
        self._overlaps += tokens.overlaps
        return [(passage._replace(spans=spans[i]), tags[i]) for i, passage in enumerate(sentences)]

    def _without_stray_mark(self, passage: Passage, tags: list[str]) -> tuple[Passage, list[str]]:
        """Drop a lone punctuation mark after the last field, or in a text to tag, keep it with no tag."""
        *words, last = passage.words
        if not (words and tags[-1] == OUTSIDE != tags[-2] and len(last) == 1 and not last.isalnum()):
            return passage, tags
        if not (self.read_options.to_learn or self.read_options.keep_tags):
            return passage, [*tags[:-1], ""]
        self._stray_marks += 1
        return passage._replace(words=words, bounds=passage.bounds[:-1]), tags[:-1]

    def passage_of(self, record: Record) -> Passage | None:
        return record.source.document.tokens

    def is_last_of_its_text(self, record: Record) -> bool:
        return record.source.is_last

    def is_header_or_footer(self, record: Record) -> bool:
        document = record.source.document
        return not document.is_a_record and isinstance(document.source, str) and not document.source.isspace()

    def notes(self) -> Iterator[tuple[int, str]]:
        yield from ((logging.WARNING, remark) for remark in self.remarks)
        if self.has_lists_of_spans:
            yield from self.label_counts.notes(self.place_of(1), self.read_options)
        if self._overlaps:
            some = f"{self._overlaps:,} of its {self._span_count:,} spans are nested in a longer one, or overlap it"
            yield logging.WARNING, f"{some}; tags are flat, so those are not learned, and count as missed"
        if self._inexact and self.read_options.to_learn:
            some = f"{self._inexact:,} of its {self._span_count:,} spans"
            yield logging.INFO, f"{some} do not fit the tokens, so are learned as all the tokens that they touch"
        if self._stray_marks:
            yield logging.INFO, f"{self._stray_marks:,} records end with a mark outside any field, which is left out"

    def writes(self, name: str) -> bool:
        return name == "same"


class Paragraphs(Documents):
    """Plain prose, as it is read for --redact or an annotation tool. A document is a paragraph, or one of `lines`."""

    name = "text"
    has_lists_of_spans = False
    default_rules = None

    def __init__(self, source: Source) -> None:
        super().__init__()
        self.source = source

    def documents(self, lines: Lines) -> Iterator[Document]:
        paragraphs = (group for _, group in groupby(lines, lambda numbered: numbered[1].isspace()))
        for group in ([line] for line in lines) if self.read_options.format == "lines" else paragraphs:
            numbers, its_lines = zip(*group, strict=True)
            written = "".join(its_lines)
            yield Document(numbers[0], written, written.rstrip() or None)

    def spell_unchanged(self, document: Document) -> str:
        return document.source

    def spell_redacted(self, document: Document, labels: Sequence[Label]) -> str:
        return redact(document.source, labels)


class LabelCounts:
    """Counts the documents that are labelled, to warn of signs that some are not what they seem."""

    def __init__(self) -> None:
        self._labelled = self._unlabelled = 0
        self._unclear = self._unclear_at_end = 0  # labelled ones that have only an empty list to show it

    def add(self, document: Document) -> None:
        if document.labels is None:
            self._unlabelled += 1
            return
        self._labelled += 1
        self._unclear += document.is_unclear
        self._unclear_at_end = self._unclear_at_end + 1 if document.is_unclear else 0

    def notes(self, location: str, read_options: ReadOptions) -> Iterator[tuple[int, str]]:
        """Yield the warnings. `location` is where the documents have their spans."""
        if self._labelled and self._unlabelled:
            signs = f"they have no {location}, or were rejected, skipped or left unfinished"
            yield logging.WARNING, f"{self._unlabelled:,} texts count as untagged, since {signs}"
        if read_options.unlabelled is None and (which := self._suspiciously_empty()):
            meaning = "which counts as no entities; if they are yet to be labelled, give --unlabelled raw"
            yield logging.WARNING, f"{which} texts have an empty {location}, {meaning}"

    def _suspiciously_empty(self) -> str | None:
        """Say how many documents are empty, if they are most of the file or too long a run at its end."""
        at_end = self._unclear_at_end
        rate_before = (self._unclear - at_end + 1) / (self._labelled - at_end + 2)
        if rate_before**at_end < _UNLIKELY and at_end < self._labelled:
            return f"the last {at_end:,}"
        return f"{self._unclear:,} of its {self._labelled:,}" if self._unclear > HALF * self._labelled else None


def found_labels(sentences: TaggedSentences, joins_runs: bool = False) -> Iterator[Label]:
    """Yield the predictions as labels. Any that were kept come back as they were, even if tags cannot express them."""
    kept = sentences[0][1].kept if sentences else ()
    guesses = _guessed_labels(sentences, joins_runs)
    if not kept:
        return guesses
    new = [guess for guess in guesses if not any(old.start < guess.end and guess.start < old.end for old in kept)]
    return iter(sorted([*kept, *new], key=lambda label: label[:2]))


def _guessed_labels(sentences: TaggedSentences, joins_runs: bool) -> Iterator[Label]:
    """Yield the spans, or if the tags mark none, each token or each run of one tag."""
    for record, tagged in sentences:
        assert record.passage
        if tagged.spans is None:
            yield from labels_of_tags(record.passage, tagged.tags, joins_runs)
        for span in tagged.spans or ():
            yield Label(*record.passage.characters(span.start, span.end), span.type, confidence=span.confidence)


def trim_label(label: Label, text: str) -> list[Label]:
    """Return the label without the spaces that people select along with a word, or nothing if it has only spaces."""
    seen = _FIRST_TO_LAST_VISIBLE.search(text, label.start, label.end)
    return [label._replace(start=seen.start(), end=seen.end())] if seen else []


def _short_values(keys: Mapping[str, Any], text: str | None) -> dict[str, Any]:
    """Return the fields that a document's later sentences repeat, which are all but its text and its lists."""

    def is_long(value: Any) -> bool:
        return isinstance(value, list) or text in (value.values() if isinstance(value, dict) else [value])

    return {key: value for key, value in keys.items() if not is_long(value)}
