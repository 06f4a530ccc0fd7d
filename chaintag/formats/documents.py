"""The formats of running text, whose words a tokeniser must find.

`Prose` is plain text. `Documents` is the base of the formats that label spans of characters (brat.py, xml.py and
exports.py), each of which says only how its files spell those spans.
"""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

from chaintag.corpora.offsets import OUTSIDE, Label, LabelledTokens, Passage, labels_of_tags
from chaintag.corpora.rule_tokenizer import Rules, Tokenizer
from chaintag.formats.base import Format, Lines, Record, Roles, Tagged
from chaintag.formats.options import ReadOptions
from chaintag.formats.slash import Slash

T = TypeVar("T")
TaggedSentences = Sequence[tuple[Record, Tagged]]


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
    default_rules = Rules()
    read_options = ReadOptions()  # the reader gives it the run's own

    def __init__(self) -> None:
        self.remarks: list[str] = []  # warnings about how the file's parts were detected
        self._pending: list[tuple[Record, Tagged]] = []  # the sentences so far of the document being written

    def documents(self, lines: Lines) -> Iterator[Document]:
        """Yield the file's documents, and the text between them."""
        raise NotImplementedError

    def spell(self, document: Document, sentences: TaggedSentences) -> str:
        """Return the document as its file spells it, but with the labels that were found in its sentences."""
        raise NotImplementedError

    def spell_unchanged(self, document: Document) -> str:
        """Return the document as it was read."""
        raise NotImplementedError

    def cut(self, lines: Lines) -> Iterator[Record]:
        self._span_count = self._inexact = self._overlaps = self._stray_marks = 0
        for documents in self.in_batches(self.documents(lines), lambda document: len(document.text or "")):
            by_document = self.tokenizer.documents(["" if each.tokens else each.text or "" for each in documents])
            for document, sentences in zip(documents, by_document, strict=True):
                yield from self._records(document, [document.tokens] if document.tokens else sentences)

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
        if labels is None:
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
        return document.text is None and isinstance(document.source, str) and not document.source.isspace()

    def notes(self) -> Iterator[tuple[int, str]]:
        yield from ((logging.WARNING, remark) for remark in self.remarks)
        if self._overlaps:
            some = f"{self._overlaps:,} spans overlap a longer one"
            yield logging.WARNING, f"{some}, and get no tags, since tags are flat"
        if self._inexact and self.read_options.to_learn:
            some = f"{self._inexact:,} of its {self._span_count:,} spans"
            yield logging.INFO, f"{some} do not fit the tokens, so are learned as all the tokens that they touch"
        if self._stray_marks:
            yield logging.INFO, f"{self._stray_marks:,} records end with a mark outside any field, which is left out"

    def writes(self, name: str) -> bool:
        return name == "same"

    def rewrite(self, record: Record, tagged: Tagged) -> str:
        """Return the whole document once its last sentence is tagged, and until then nothing."""
        document, is_last = record.source
        if record.words:
            self._pending.append((record, tagged))
        if not is_last:
            return ""
        sentences, self._pending = self._pending, []
        if document.text is None or (self.read_options.keep_tags and document.labels is not None):
            return self.spell_unchanged(document)
        return self.spell(document, sentences)


def found_labels(sentences: TaggedSentences, joins_runs: bool = False) -> Iterator[Label]:
    """Yield the predictions as labels: the spans, or if the tags mark none, each token or each run of one tag."""
    for record, tagged in sentences:
        assert record.passage
        if tagged.spans is None:
            yield from labels_of_tags(record.passage, tagged.tags, joins_runs)
        for span in tagged.spans or ():
            yield Label(*record.passage.characters(span.start, span.end), span.type, confidence=span.confidence)


def trim_label(label: Label, text: str) -> list[Label]:
    """Return the label without the spaces that people select along with a word, or nothing if it has only spaces."""
    covered = text[label.start : label.end]
    start = label.end - len(covered.lstrip())
    return [label._replace(start=start, end=start + len(covered.strip()))] if covered.strip() else []


def _short_values(keys: Mapping[str, Any], text: str | None) -> dict[str, Any]:
    """Return the fields that a document's later sentences repeat, which are all but its text and its lists."""

    def is_long(value: Any) -> bool:
        return isinstance(value, list) or text in (value.values() if isinstance(value, dict) else [value])

    return {key: value for key, value in keys.items() if not is_long(value)}
