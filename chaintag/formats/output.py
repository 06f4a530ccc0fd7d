"""Writing a file's tagged records, in its own shape or in a format of tokens.

An `Output` turns each piece of the input into `Part`s of a file or of a folder. tool_output.py and redaction.py have
others.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

from chaintag.corpora.offsets import Label, Passage
from chaintag.formats import Writer
from chaintag.formats.base import Format, Record, Tagged
from chaintag.formats.documents import Document, Documents, Spelling, TaggedSentences
from chaintag.formats.reader import Reader

Part = tuple[str, bytes]  # the name of a file in the output folder, or "" if the output is one file; and some content


def tagged_output(reader: Reader, asked: str) -> Output:
    """Return the output in the format `asked` for, of a reader that has begun its records."""
    asked = reader.output_format(asked)
    if asked == "same" and isinstance(reader.format, Documents):
        return _SameDocuments(reader.format)
    return _Tokens(reader.format, reader.writer(asked), asked)


class Output:
    """A way to write the records of a `format`."""

    is_folder = False
    holds_several_columns = False
    needs_spans = True  # whether the results must have the spans that their tags mark
    needs_confidence = False  # whether they must have probabilities, even without --confidence

    def __init__(self, format: Format) -> None:
        self.format = format

    def spell(self, records: Iterable[Record], results: Iterable[Tagged]) -> Iterator[Part]:
        """Yield the output for some records, given a result for each that has words."""
        raise NotImplementedError

    def finish(self) -> Iterator[Part]:
        """Yield what comes after the last record."""
        if not self.is_folder:
            yield "", self.format.ending()


class _Tokens(Output):
    """A format of tokens, whether the input's own or another."""

    def __init__(self, format: Format, writer: Writer, name: str) -> None:
        super().__init__(format)
        self._writer = writer
        self._is_same = name == "same"
        self.holds_several_columns = name != "slash"
        self.needs_spans = format.holds_spans if self._is_same else name == "jsonl"

    def spell(self, records: Iterable[Record], results: Iterable[Tagged]) -> Iterator[Part]:
        yield "", self._writer(records, results).encode()

    def finish(self) -> Iterator[Part]:
        return super().finish() if self._is_same else iter(())


# Whole documents


class DocumentOutput(Output):
    """An output that writes each document once all its sentences are tagged."""

    def __init__(self, format: Format) -> None:
        super().__init__(format)
        self._sentences: list[tuple[Record, Tagged]] = []  # so far, of the document at hand

    def spell_document(self, document: Document, sentences: TaggedSentences) -> Spelling:
        raise NotImplementedError

    def spell(self, records: Iterable[Record], results: Iterable[Tagged]) -> Iterator[Part]:
        results = iter(results)
        for record in records:
            document, record = document_of(record, self.format)
            if record.words:
                self._sentences.append((record, next(results)))
            if self.format.is_last_of_its_text(record):
                sentences, self._sentences = self._sentences, []
                if sentences and isinstance(self.format, Documents) and self.format.read_options.is_partial:
                    _, first = sentences[0]
                    confidence = None if first.confidence is None else 1.0
                    first.kept = [label._replace(confidence=confidence) for label in document.labels or ()]
                yield from parts_of(self.spell_document(document, sentences))


def document_of(record: Record, format: Format) -> tuple[Document, Record]:
    """Return a record's document, and the record with its place there. In a file of tokens, a sentence is one."""
    if isinstance(format, Documents):
        return record.source.document, record
    if not record.words:
        return Document(record.line, ""), record
    passage = format.passage_of(record) or Passage.of_words(record.words)
    id = format.id_of(record)
    document = Document(record.line, None, passage.text.rstrip(), other_keys={} if id is None else {"id": id})
    return document, replace(record, passage=passage)


def parts_of(spelling: Spelling) -> Iterator[Part]:
    files = {"": spelling} if isinstance(spelling, str) else spelling
    return ((name, content.encode(errors="replace")) for name, content in files.items())


def kept_labels(document: Document, format: Format) -> Sequence[Label] | None:
    """Return the document's own labels if it has any and --keep_tags keeps them as they are, or else None."""
    if not (isinstance(format, Documents) and format.read_options.keep_tags) or format.read_options.is_partial:
        return None
    return document.unused_labels if document.labels is None else document.labels


class _SameDocuments(DocumentOutput):
    """Documents in their file's own shape."""

    format: Documents

    def __init__(self, format: Documents) -> None:
        super().__init__(format)
        self.is_folder = format.is_folder
        self.needs_spans = format.holds_spans
        self.needs_confidence = format.needs_confidence

    def spell_document(self, document: Document, sentences: TaggedSentences) -> Spelling:
        if document.text is None or document.fault or kept_labels(document, self.format) is not None:
            return self.format.spell_unchanged(document)
        return self.format.spell(document, sentences)
