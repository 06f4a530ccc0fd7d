"""PubTator, the format of biomedical abstracts. Offsets count through the title, a space, and the abstract.

1001|t|We sailed to Leeds.
1001|a|It rained.
1001    13    18    Leeds    LOC    D0013        with tabs between these
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from chaintag.corpora.offsets import Label, redact
from chaintag.formats.base import BadLine, Lines, is_blank
from chaintag.formats.documents import Document, Documents, TaggedSentences, found_labels, trim_label
from chaintag.formats.export_spans import AnnotatedText, GivenOffsets, OffsetUnits, covers

_TITLE = re.compile(r"[^\s|]+\|t\|")
_PASSAGE = re.compile(r"(?P<head>(?P<id>[^\s|]+)\|[a-z]+\|)(?P<text>.*)")
_SPAN = re.compile(r"[^\t]+\t(?P<start>\d+)\t(?P<end>\d+)\t(?P<text>[^\t]*)\t(?P<type>[^\t]+)")


class _Abstract(NamedTuple):
    lines: list[str]  # all of them, with the blank ones that follow
    passages: list[re.Match[str]]  # its title and its abstract
    relations: list[str]  # lines that name concepts, and not spans


class PubTator(Documents):
    """A file of abstracts. If none of its first lines, the `head`, has a span, then none of them is labelled."""

    name = "pubtator"

    def __init__(self, head: Sequence[str]) -> None:
        super().__init__()
        self._has_labels = any(map(_SPAN.match, head))

    def place_of(self, column: int) -> str:
        return "list of spans" if column else "the title and abstract"

    def documents(self, lines: Lines) -> Iterator[Document]:
        first_line = 1
        its_lines: list[str] = []
        for number, line in lines:
            if its_lines and _TITLE.match(line):
                yield self._document(first_line, its_lines)
                first_line, its_lines = number, []
            its_lines.append(line)
        if its_lines:
            yield self._document(first_line, its_lines)

    def _document(self, first_line: int, lines: list[str]) -> Document:
        passages = list(filter(None, map(_PASSAGE.match, lines)))
        if not passages:
            if not all(map(is_blank, lines)):
                raise BadLine(first_line, "expected a title such as '1001|t|We sailed to Leeds.'")
            return Document(first_line, _Abstract(lines, [], []))
        others = [line for line in lines if not (is_blank(line) or _PASSAGE.match(line) or _SPAN.match(line))]
        text = " ".join(passage["text"] for passage in passages)
        document = Document(first_line, _Abstract(lines, passages, others), text, other_keys={"id": passages[0]["id"]})

        matches = filter(None, map(_SPAN.match, lines))
        spans = [GivenOffsets(int(each["start"]), int(each["end"]), each["type"], each["text"]) for each in matches]
        annotated = AnnotatedText(text, None, spans)
        labels = []
        for span, bounds in zip(spans, OffsetUnits().in_characters(annotated), strict=True):
            if bounds is None or not covers(text, bounds, span):
                return document._replace(fault=OffsetUnits().misfit(annotated, span))
            labels += trim_label(Label(*bounds, span.type), text)
        return document._replace(labels=labels, is_unclear=not labels) if labels or self._has_labels else document

    def spell_unchanged(self, document: Document) -> str:
        return "".join(f"{line}\n" for line in document.source.lines)

    def spell(self, document: Document, sentences: TaggedSentences) -> str:
        _, passages, relations = document.source
        id, text = passages[0]["id"], document.text or ""
        spans = [
            f"{id}\t{label.start}\t{label.end}\t{' '.join(text[label.start : label.end].split())}\t{label.type}"
            for label in found_labels(sentences)
        ]
        return "".join(f"{line}\n" for line in [*(passage[0] for passage in passages), *spans, *relations, ""])

    def spell_redacted(self, document: Document, labels: Sequence[Label]) -> str:
        lines, start = [], 0
        for passage in document.source.passages:
            length = len(passage["text"])
            shifted = [label._replace(start=max(0, label.start - start), end=label.end - start) for label in labels]
            within = [label for label in shifted if label.start < length and label.end > 0]
            lines.append(passage["head"] + redact(passage["text"], within))
            start += length + 1
        return "".join(f"{line}\n" for line in [*lines, ""])


def is_pubtator(head: Sequence[str]) -> bool:
    """Whether a file's first lines are a title and then an abstract or a span."""
    filled = [line for line in head[:10] if not is_blank(line)]
    return len(filled) > 1 and bool(_TITLE.match(filled[0]) and (_PASSAGE.match(filled[1]) or _SPAN.match(filled[1])))
