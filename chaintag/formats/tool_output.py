"""`--output_format` for an annotation tool: any running text and our guesses, as that tool imports them.

tools.py says where each tool keeps a guess. brat has files in place of records.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from chaintag.corpora.metadata import record_id
from chaintag.corpora.offsets import Label
from chaintag.errors import ChaintagError
from chaintag.formats.base import Format
from chaintag.formats.brat import BratPair
from chaintag.formats.documents import Document, Documents, Paragraphs, Spelling, TaggedSentences, found_labels
from chaintag.formats.exports import Exports, spans_of
from chaintag.formats.options import ModelHints
from chaintag.formats.output import DocumentOutput, Part, kept_labels, parts_of
from chaintag.formats.record_files import JsonFile, RecordFile
from chaintag.formats.tools import AGENT, GIVEN, Tool, tool_named


def output_for_tool(name: str, format: Format, hints: ModelHints, path: str) -> ToolOutput:
    """Return the output for a tool. brat's is a folder, unless `path` is for one .ann file."""
    if name == "brat":
        return _ForBrat(format, is_folder=not (path == "-" or path.endswith((".ann", ".ann.output"))))
    return _ForJsonTool(format, tool_named(name), hints)


class ToolOutput(DocumentOutput):
    """Texts and guesses, as an annotation tool imports them."""

    def spell_document(self, document: Document, sentences: TaggedSentences) -> Spelling:
        if (kept := kept_labels(document, self.format)) is not None:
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
        self._length_of_prose = 0
        self._labels_of_prose: list[Label] = []

    def spell_labels(
        self, document: Document, given: Sequence[Label] | None, guesses: Sequence[Label] | None
    ) -> Spelling:
        labels = (guesses or ()) if given is None else given
        if isinstance(self.format, Paragraphs):
            shift = self._length_of_prose
            self._prose.append(document.source)
            self._length_of_prose += len(document.source)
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
