"""brat's standoff format: `name.ann` lists the spans of the text in `name.txt`."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from itertools import pairwise

from chaintag.corpora.offsets import Label
from chaintag.formats.base import BadLine, Lines
from chaintag.formats.documents import Document, Documents, TaggedSentences, found_labels, trim_label
from chaintag.formats.export_spans import AnnotatedText, GivenOffsets, OffsetUnits, covers, units_from_span_text

_SPAN = re.compile(r"T\S*\s+(?P<type>\S+) (?P<parts>\d+ \d+(?:;\d+ \d+)*)(?:\s(?P<text>.*))?")
_OTHER_LINE = re.compile(r"\s*$|[REAMN#*]\S*\s")  # relations, events, attributes, links and notes


class Brat(Documents):
    """An .ann file, which labels one `text`. It makes a single document, whose `source` is the file's content."""

    name = "brat"

    def __init__(self, text: str, text_file: str) -> None:
        super().__init__()
        self._text = text
        self._text_file = text_file
        self._units = OffsetUnits()

    def place_of(self, column: int) -> str:
        return "its T lines" if column else self._text_file

    def documents(self, lines: Lines) -> Iterator[Document]:
        numbered = list(lines)
        spans = {number: _parse_span(line, number) for number, line in numbered if not _OTHER_LINE.match(line)}
        in_one_part = [parts[0] for parts in spans.values() if len(parts) == 1]
        self._units = units_from_span_text(AnnotatedText(self._text, None, [span]) for span in in_one_part)
        labels = [label for number, parts in spans.items() for label in self._label(parts, number)]
        yield Document(1, "".join(f"{line}\n" for _, line in numbered), self._text, labels)

    def _label(self, parts: list[GivenOffsets], number: int) -> list[Label]:
        """Return the label that covers all of a span's parts, or nothing if they hold only spaces."""
        annotated = AnnotatedText(self._text, None, parts)
        ranges = []
        for part, bounds in zip(parts, self._units.in_characters(annotated), strict=True):
            if bounds is None or not covers(self._text, bounds, part):
                raise BadLine(number, f"in {self._text_file}, {self._units.misfit(annotated, part)}")
            ranges.append(bounds)
        ranges.sort()
        has_gaps = any(self._text[end:start].strip() for (_, end), (start, _) in pairwise(ranges))
        return trim_label(Label(ranges[0][0], ranges[-1][1], parts[0].type, has_gaps), self._text)

    def spell_unchanged(self, document: Document) -> str:
        return document.source

    def spell(self, document: Document, sentences: TaggedSentences) -> str:
        return "".join(self._line(number, label) for number, label in enumerate(found_labels(sentences), 1))

    def _line(self, number: int, label: Label) -> str:
        """Return a span's T line. A span that crosses lines of the text has a part in each."""
        parts = list(re.compile(r"[^\r\n]+").finditer(self._text, label.start, label.end))
        if label.type.split() != [label.type]:
            raise self.refuse(parts[0][0], label.type)
        offsets = self._units.in_offsets(AnnotatedText(self._text, None, ()), [part.span() for part in parts])
        ranges = ";".join(f"{start} {end}" for start, end in offsets)
        return f"T{number}\t{label.type} {ranges}\t{' '.join(part[0] for part in parts)}\n"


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
