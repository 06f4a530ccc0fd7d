"""Writing a file's tagged records: in its own shape, in a format of tokens, for an annotation tool, or redacted.

`choose_output` picks an `Output`, which turns each piece of the input into `Part`s of a file or of a folder.
"""

from __future__ import annotations

import logging
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from chaintag.corpora.metadata import record_id
from chaintag.corpora.offsets import Label, Passage, placeholder
from chaintag.errors import ChaintagError
from chaintag.formats import Writer
from chaintag.formats.base import Format, Record, Tagged, replace_words
from chaintag.formats.brat import BratPair
from chaintag.formats.documents import Document, Documents, Paragraphs, Spelling, TaggedSentences, found_labels
from chaintag.formats.exports import Exports, spans_of
from chaintag.formats.options import ModelHints
from chaintag.formats.reader import Reader
from chaintag.formats.record_files import JsonFile, RecordFile
from chaintag.formats.tools import AGENT, GIVEN, TOOLS, Tool, tool_named

log = logging.getLogger(__name__)

Part = tuple[str, bytes]  # the name of a file in the output folder, or "" if the output is one file; and some content

FOR_TOOLS = ("brat", *filter(None, dict.fromkeys(tool.name for tool in TOOLS)))
_MOST_REMEMBERED = 100_000  # redacted strings, so that memory stays flat


def choose_output(reader: Reader, asked: str, hints: ModelHints, path: str) -> Output:
    """Return the output in the format `asked` for, of a reader that has begun its records."""
    format = reader.format
    if reader.read_options.to_redact:
        return _RedactedDocuments(format) if isinstance(format, Documents) else _RedactedTokens(format)
    if asked in FOR_TOOLS:
        return output_for_tool(asked, format, hints, path)
    asked = reader.output_format(asked)
    if asked == "same" and isinstance(format, Documents):
        return _SameDocuments(format)
    return _Tokens(format, reader.writer(asked), asked)


def output_for_tool(name: str, format: Format, hints: ModelHints, path: str) -> ToolOutput:
    if name == "brat":
        return _ForBrat(format, is_folder=not (path == "-" or path.endswith((".ann", ".ann.output"))))
    return _ForJsonTool(format, tool_named(name), hints)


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


class _ByDocument(Output):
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


def _kept_labels(document: Document, format: Format) -> Sequence[Label] | None:
    """Return the document's own labels if it has any and --keep_tags keeps them, or else None."""
    if not (isinstance(format, Documents) and format.read_options.keep_tags):
        return None
    return document.unused_labels if document.labels is None else document.labels


class _SameDocuments(_ByDocument):
    """Documents in their file's own shape."""

    format: Documents

    def __init__(self, format: Documents) -> None:
        super().__init__(format)
        self.is_folder = format.is_folder
        self.needs_spans = format.holds_spans
        self.needs_confidence = format.needs_confidence

    def spell_document(self, document: Document, sentences: TaggedSentences) -> Spelling:
        if document.text is None or document.fault or _kept_labels(document, self.format) is not None:
            return self.format.spell_unchanged(document)
        return self.format.spell(document, sentences)


# For an annotation tool


class ToolOutput(_ByDocument):
    """Texts and guesses, as an annotation tool imports them."""

    def spell_document(self, document: Document, sentences: TaggedSentences) -> Spelling:
        if (kept := _kept_labels(document, self.format)) is not None:
            return self.spell_labels(document, kept, None)
        return self.spell_labels(document, None, list(found_labels(sentences, joins_runs=self._joins_runs)))

    def spell_labels(
        self, document: Document, given: Sequence[Label] | None, guesses: Sequence[Label] | None
    ) -> Spelling:
        """Return a document for the tool. A tool with room for one set of labels gets any `given` ones, to correct."""
        raise NotImplementedError

    @property
    def _joins_runs(self) -> bool:
        return isinstance(self.format, Documents) and self.format.has_fields


class _ForJsonTool(ToolOutput):
    def __init__(self, format: Format, tool: Tool, hints: ModelHints) -> None:
        super().__init__(format)
        self.needs_confidence = tool.has_scores
        self._tool = tool
        self._layer = tool.guess_layer(tool.usual_layer(hints), [], [])
        self._file = JsonFile(keys=[]) if tool.imports_an_array else RecordFile()
        self._opening = "[" if tool.imports_an_array else ""

    def spell_labels(self, document: Document, given: Sequence[Label] | None, guesses: Sequence[Label] | None) -> str:
        format, tool = self.format, self._tool
        if isinstance(format, Exports) and format.tool.name == tool.name and document.is_a_record:
            record = self._own_record(format, document, given, guesses)
        elif document.text is None:
            return ""
        else:
            fields = format.fields_of(document) if isinstance(format, Documents) else dict(document.other_keys or {})
            spans = spans_of(document, (guesses or ()) if given is None else given, tool.units)
            agent = AGENT if given is None else GIVEN
            record = tool.with_guesses(tool.new_record(document.text, fields), self._layer, spans, agent)
            record = tool.as_finished(record) if guesses is None else record
        opening, self._opening = self._opening, ""
        return opening + self._file.spell(record)

    def _own_record(
        self, format: Exports, document: Document, given: Sequence[Label] | None, guesses: Sequence[Label] | None
    ) -> Any:
        """Return a record of the tool's own export."""
        if guesses is None or document.text is None or document.fault:
            return format.for_import(document)
        has_room_for_both = format.guess_layer.path != format.layer.path
        if given is None or has_room_for_both:
            return format.with_guesses(document, guesses)
        return format.with_guesses(document, given, GIVEN)

    def finish(self) -> Iterator[Part]:
        if self._tool.imports_an_array:
            yield "", f"{self._opening}\n]\n".encode()


class _ForBrat(ToolOutput):
    """A folder with a pair of files for each document, or else one .ann for the one text of the input."""

    def __init__(self, format: Format, is_folder: bool) -> None:
        super().__init__(format)
        self.is_folder = is_folder
        self._names: set[str] = set()
        self._prose: list[str] = []  # a file of prose is one text, though it is read in paragraphs
        self._labels_of_prose: list[Label] = []

    def spell_labels(
        self, document: Document, given: Sequence[Label] | None, guesses: Sequence[Label] | None
    ) -> Spelling:
        labels = (guesses or ()) if given is None else given
        if isinstance(self.format, Paragraphs):
            self._prose.append(document.source)
            shift = document.start
            self._labels_of_prose += [each._replace(start=each.start + shift, end=each.end + shift) for each in labels]
        elif isinstance(document.source, BratPair):
            is_kept = document.fault or (given is not None and document.source.ann)
            return self._spell_pair(document.source if is_kept else document.source.with_labels(labels))
        elif document.text is not None:
            return self._spell_pair(BratPair(self._name_for(document), document.text).with_labels(labels))
        return {}

    def _name_for(self, document: Document) -> str:
        """Return the record's id if that will do as a file's name, or else its number."""
        id = record_id(document.other_keys or {})
        return str(id) if id is not None and re.fullmatch(r"\w[\w.-]{0,99}", str(id)) else f"{len(self._names) + 1:05}"

    def _spell_pair(self, pair: BratPair) -> Spelling:
        if self._names and not self.is_folder:
            raise ChaintagError("an .ann file is for one text, and there are several; name a folder for the output")
        while pair.name.casefold() in self._names:
            pair = pair._replace(name=f"{pair.name}_{len(self._names) + 1}")
        self._names.add(pair.name.casefold())
        return pair.files() if self.is_folder else pair.ann or ""

    def finish(self) -> Iterator[Part]:
        if isinstance(self.format, Paragraphs):
            source = self.format.source
            name = "text" if source.is_stream else Path(source.name).stem
            pair = BratPair(name, "".join(self._prose), mark="\ufeff" * source.has_byte_order_mark)
            yield from parts_of(self._spell_pair(pair.with_labels(self._labels_of_prose)))


# Redacting


class _Redaction:
    """Counts what a user of --redact must be told."""

    def __init__(self) -> None:
        self.spans = self.left_out = self._with_copies = 0
        self.between_records: set[str] = set()  # titles, comments and the like, which are not tagged
        self._removed: set[str] = set()

    def check(self, written: Iterable[str], removed: Iterable[str]) -> None:
        """Count a record's removed strings, and note if it is `written` with one of them still in it."""
        removed = list(removed)
        self.spans += len(removed)
        if len(self._removed) < _MOST_REMEMBERED:
            self._removed.update(removed)
        self._with_copies += any(_stands_in(text, removed) for text in written)

    def report(self) -> None:
        log.info(f"Redacted {self.spans:,} spans. A model misses some, so read the output before you share it")
        if self.left_out:
            log.warning(f"{self.left_out:,} records could not be tagged, so they are left out")
        between = "\n".join(self.between_records)
        if left := [each for each in self._removed if each in between and _stands_in(between, [each])]:
            log.warning(f"{len(left):,} redacted strings still stand between the records, as in a title or a comment")
        if self._with_copies:
            where = "in another field, or where the model did not take it for a span"
            log.warning(f"{self._with_copies:,} records still have a redacted string elsewhere: {where}")


def _stands_in(text: str, strings: Iterable[str]) -> bool:
    return replace_words(text, dict.fromkeys(strings, "")) != text


class _RedactedDocuments(_ByDocument):
    """Documents in their file's own shape, with a placeholder for each span."""

    format: Documents

    def __init__(self, format: Documents) -> None:
        super().__init__(format)
        self.is_folder = format.is_folder
        self._redaction = _Redaction()

    def spell_document(self, document: Document, sentences: TaggedSentences) -> Spelling:
        if not document.is_a_record:
            between = self.format.spell_unchanged(document)
            self._redaction.between_records.add(str(between))
            return between
        if document.text is None or any(None in tagged.tags for _, tagged in sentences):
            self._redaction.left_out += 1
            return {}
        labels = list(found_labels(sentences))
        written = self.format.spell_redacted(document, labels)
        removed = (document.text[label.start : label.end] for label in labels)
        self._redaction.check([written] if isinstance(written, str) else written.values(), removed)
        return written

    def finish(self) -> Iterator[Part]:
        self._redaction.report()
        return super().finish()


class _RedactedTokens(Output):
    """A file of tokens in its own shape. Each token of a span becomes a placeholder, so that the columns line up."""

    def __init__(self, format: Format) -> None:
        super().__init__(format)
        self._redaction = _Redaction()

    def spell(self, records: Iterable[Record], results: Iterable[Tagged]) -> Iterator[Part]:
        results = iter(results)
        written = [self._redacted(record, next(results) if record.words else Tagged(())) for record in records]
        return parts_of("".join(written))

    def _redacted(self, record: Record, tagged: Tagged) -> str:
        if None in tagged.tags:
            self._redaction.left_out += 1
            return ""
        spans = tagged.spans or ()
        columns = list(record.columns)
        for span in spans:
            for token in range(span.start, span.end):
                self._hide(columns, token, record.words[token], placeholder(span.type))
        written = self.format.respell(record, columns if spans else record.columns)
        self._redaction.check([written], (" ".join(record.words[span.start : span.end]) for span in spans))
        return written

    def _hide(self, columns: list[Sequence[str]], token: int, word: str, new: str) -> None:
        """Replace a token's word, and its other cells that may give that away, such as its lemma."""
        roles = self.format.roles
        assert roles
        tag_columns = [role.column for role in roles.tags if not role.are_lemmas]
        for column, cells in enumerate(columns):
            if column not in (*tag_columns, *roles.sentence_ids, roles.index):
                cell = new if column == roles.word else self.format.redacted_cell(column, cells[token], word, new)
                if cell != cells[token]:
                    columns[column] = [*cells[:token], cell, *cells[token + 1 :]]

    def finish(self) -> Iterator[Part]:
        self._redaction.left_out += self.format.bad_records.count if self.format.bad_records else 0
        self._redaction.report()
        return super().finish()
