"""brat's standoff format, in which NAME.ann lists the spans of the text in NAME.txt, and folders of such files.

`Brat` is one pair. `Folder` is a folder of pairs or of plain texts, each of which is a document.
"""

from __future__ import annotations

import logging
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from chaintag.corpora.offsets import Label, redact
from chaintag.errors import ChaintagError
from chaintag.files import StrPath
from chaintag.formats.base import BadLine, Lines, most
from chaintag.formats.documents import Document, Documents, Prose, TaggedSentences, found_labels, trim_label
from chaintag.formats.export_spans import AnnotatedText, GivenOffsets, OffsetUnits, covers, units_from_span_text
from chaintag.formats.slash import detect_splitter
from chaintag.formats.source import Source

log = logging.getLogger(__name__)

_SPAN = re.compile(r"T\S*\s+(?P<type>\S+) (?P<parts>\d+ \d+(?:;\d+ \d+)*)(?:\s(?P<text>.*))?")
_OTHER_LINE = re.compile(r"\s*$|[REAMN#*]\S*\s")  # relations, events, attributes, links and notes
_BYTE_ORDER_MARK = "\ufeff"


class BratPair(NamedTuple):
    """A document's two files."""

    name: str  # without its suffix
    text: str
    ann: str | None = None  # None if there is no such file
    mark: str = ""  # the byte-order mark that the .txt begins with, if the offsets count it as brat does
    units: OffsetUnits = OffsetUnits()

    @classmethod
    def read(cls, text_file: Source, ann: str | None) -> BratPair:
        text = text_file.whole()
        return cls(Path(text_file.name).stem, text, ann, _BYTE_ORDER_MARK * text_file.has_byte_order_mark)

    def document(self, line: int) -> Document:
        """Return the pair as a document, or raise a `BadLine` for the first line of the .ann that is wrong."""
        if self.ann is None:
            return Document(line, self, self.text)
        lines = enumerate(self.ann.split("\n"), 1)
        spans = {number: _parse_span(each, number) for number, each in lines if not _OTHER_LINE.match(each)}
        pair = self._with_units([parts[0] for parts in spans.values() if len(parts) == 1])
        labels = [label for number, parts in spans.items() for label in pair._label(parts, number)]
        return Document(line, pair, self.text, labels, is_unclear=not spans)

    def _with_units(self, spans: Sequence[GivenOffsets]) -> BratPair:
        """Return the pair with the way of counting that fits these spans."""
        if self.mark and spans:
            annotated = AnnotatedText(self.mark + self.text, None, spans)
            placed = zip(OffsetUnits().in_characters(annotated), spans, strict=True)
            if most(placed, lambda each: covers(annotated.text, *each, exactly=True)):
                return self
        units = units_from_span_text(AnnotatedText(self.text, None, [span]) for span in spans)
        return self._replace(units=units, mark="") if spans else self

    def _label(self, parts: list[GivenOffsets], number: int) -> list[Label]:
        """Return the label that covers all of a span's parts, or nothing if they hold only spaces."""
        annotated = AnnotatedText(self.mark + self.text, None, parts)
        ranges = []
        for part, bounds in zip(parts, self.units.in_characters(annotated), strict=True):
            if bounds is None or not covers(annotated.text, bounds, part):
                raise BadLine(number, f"in {self.name}.txt, {self.units.misfit(annotated, part)}")
            ranges.append((max(0, bounds[0] - len(self.mark)), bounds[1] - len(self.mark)))
        ranges.sort()
        has_gaps = any(self.text[end:start].strip() for (_, end), (start, _) in pairwise(ranges))
        return trim_label(Label(ranges[0][0], ranges[-1][1], parts[0].type, has_gaps), self.text)

    def with_labels(self, labels: Iterable[Label]) -> BratPair:
        return self._replace(ann="".join(self._line(number, label) for number, label in enumerate(labels, 1)))

    def _line(self, number: int, label: Label) -> str:
        """Return a span's T line. A span that crosses lines of the text has a part in each."""
        if label.type.split() != [label.type]:
            raise ChaintagError(f"the brat format cannot hold the type {label.type!r}; use --output_format jsonl")
        text, shift = self.mark + self.text, len(self.mark)
        parts = list(re.compile(r"[^\r\n]+").finditer(text, label.start + shift, label.end + shift))
        offsets = self.units.in_offsets(AnnotatedText(text, None, ()), [part.span() for part in parts])
        ranges = ";".join(f"{start} {end}" for start, end in offsets)
        return f"T{number}\t{label.type} {ranges}\t{' '.join(part[0] for part in parts)}\n"

    def files(self) -> dict[str, str]:
        """Return the content of each file, by its name."""
        ann = {} if self.ann is None else {f"{self.name}.ann": self.ann}
        return {f"{self.name}.txt": self.mark + self.text} | ann


class Brat(Documents):
    """An .ann file, which labels the text in another file. It makes a single document, whose `source` is a pair."""

    name = "brat"
    has_lists_of_spans = False  # one empty file is no sign of anything; `read_files` counts them across files

    def __init__(self, text_file: Source) -> None:
        super().__init__()
        self._text_file = text_file.name
        self._pair = BratPair.read(text_file, None)

    def place_of(self, column: int) -> str:
        return "its T lines" if column else self._text_file

    def documents(self, lines: Lines) -> Iterator[Document]:
        self.document = self._pair._replace(ann="".join(f"{line}\n" for _, line in lines)).document(1)
        yield self.document

    def spell_unchanged(self, document: Document) -> str:
        return document.source.ann

    def spell(self, document: Document, sentences: TaggedSentences) -> str:
        return document.source.with_labels(found_labels(sentences)).ann

    def spell_redacted(self, document: Document, labels: Sequence[Label]) -> str:
        """Return the redacted text, since that is the half of the pair that is worth having."""
        return redact(document.source.text, labels)


def _parse_span(line: str, number: int) -> list[GivenOffsets]:
    """Return the parts of the span on a T line. There are several if it has gaps."""
    if not (match := _SPAN.fullmatch(line.strip(" \t"))):
        raise BadLine(number, f"expected a span such as 'T1<tab>LOC 8 13<tab>Leeds', but found {line[:60]!r}")
    parts = [part.split() for part in match["parts"].split(";")]
    text = match["text"] if len(parts) == 1 else None
    return [GivenOffsets(int(start), int(end), match["type"], text) for start, end in parts]


def text_file_for(path: str) -> str | None:
    """Return the path of NAME.txt, if `path` is NAME.ann or our NAME.ann.output, and that text exists."""
    stem, suffix = os.path.splitext(path.removesuffix(".output").removesuffix(".gz"))
    return f"{stem}.txt" if suffix == ".ann" and os.path.isfile(f"{stem}.txt") else None


def is_brat_line(line: str) -> bool:
    return bool(_SPAN.fullmatch(line.strip(" \t")) or _OTHER_LINE.match(line))


# Folders


class FolderSource(Source):
    """A folder's documents, in the order of their names. It has a blank line for each, which only numbers it.

    A system's folder needs no texts, if those are in the `gold_folder`.
    """

    def __init__(self, path: StrPath, encoding: str | None = None, gold_folder: str | None = None) -> None:
        super().__init__(path, encoding)
        self.anns = _files_ending(path, ".ann")
        self.texts = _files_ending(path, ".txt")
        if not self.texts and gold_folder and os.path.isdir(gold_folder):
            self.texts = _files_ending(gold_folder, ".txt")
        if not self.texts:
            raise ChaintagError(f"{self.name} is a directory with no .txt files; name its files, or one within it")
        self.stems = sorted(self.texts.keys() | self.anns.keys(), key=_in_natural_order)

    def again(self) -> Source:
        return self

    def place(self, line: int) -> str:
        return f"document {self.stems[line - 1]}"

    def blocks(self) -> Iterator[str]:
        yield "\n" * len(self.stems)


def _in_natural_order(name: str) -> tuple[str, str]:
    """Return a key by which 9 comes before 10."""
    return re.sub(r"\d+", lambda number: number[0].zfill(20), name), name


def _files_ending(folder: StrPath, suffix: str) -> dict[str, Path]:
    """Return the folder's files with this suffix, by their stems. Hidden files are left out."""
    try:
        paths = [path for path in Path(folder).iterdir() if path.suffix.lower() == suffix and path.is_file()]
    except OSError as error:
        raise ChaintagError(f"cannot read {folder}: {error.strerror}") from error
    return {path.stem: path for path in paths if not path.name.startswith(".")}


class Folder(Documents):
    """A folder of brat pairs, or of plain texts. Each is written back under its name, and a plain text as word/TAG."""

    is_folder = True

    def __init__(self, source: FolderSource, is_prose: bool) -> None:
        """`is_prose` says that the user has named the format, so that even a text which looks tagged is prose."""
        super().__init__()
        self._source = source
        self.name = "brat" if source.anns else "text"
        self.holds_spans = bool(source.anns)
        if not source.anns:
            self.default_rules = None
        if not (source.anns or is_prose) and _has_tags(source.texts[source.stems[0]], source.encoding):
            remedy = f"name the files themselves, as in {os.path.join(source.name, '*.txt')}, or give --format text"
            raise BadLine(1, f"a folder's texts are read as prose, but this one seems to have tags; {remedy}")
        inner = [path.name for path in Path(source.path).iterdir() if path.is_dir() and any(path.glob("*.txt"))]
        if inner:
            self.remarks.append(f"the texts in the folders within it, such as {min(inner)}, are not read")

    def place_of(self, column: int) -> str:
        return ".ann file" if column else "each .txt file"

    def documents(self, lines: Lines) -> Iterator[Document]:
        for number, _ in lines:
            stem = self._source.stems[number - 1]
            yield self._document(number, stem)._replace(other_keys={"id": stem})

    def _document(self, number: int, stem: str) -> Document:
        source = self._source
        if stem not in source.texts:
            return Document(number, None, fault=f"there is no {stem}.txt beside {stem}.ann")
        try:
            ann_lines = Source(source.anns[stem], source.encoding).lines() if stem in source.anns else None
            ann = None if ann_lines is None else "".join(f"{line}\n" for line in ann_lines)
            pair = BratPair.read(Source(source.texts[stem], source.encoding), ann)
        except ChaintagError as error:
            return Document(number, None, fault=str(error))
        try:
            return pair.document(number)
        except BadLine as error:
            line, cause = error.args
            return Document(number, pair, pair.text, fault=f"line {line} of {stem}.ann: {cause}")

    def spell_unchanged(self, document: Document) -> dict[str, str]:
        return document.source.files() if document.source else {}

    def spell(self, document: Document, sentences: TaggedSentences) -> dict[str, str]:
        pair = document.source
        if self._source.anns:
            return pair.with_labels(found_labels(sentences)).files()
        return {f"{pair.name}.txt": "".join(Prose().rewrite(*sentence) for sentence in sentences)}

    def spell_redacted(self, document: Document, labels: Sequence[Label]) -> dict[str, str]:
        pair = document.source
        return pair._replace(text=redact(pair.text, labels), ann=pair.ann and "").files()


def _has_tags(path: Path, encoding: str | None) -> bool:
    """Whether a file seems to be word/TAG, or a table of tokens."""
    try:
        lines = [line for line in next(Source(path, encoding).blocks(), "").splitlines() if line.strip()]
    except ChaintagError:  # reading will count it
        return False
    return detect_splitter(lines) is not None or most(lines, re.compile(r"\S+\t\S+(\t|$)").match)
