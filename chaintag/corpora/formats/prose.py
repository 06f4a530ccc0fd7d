"""Ordinary prose."""

from __future__ import annotations

from collections.abc import Iterator

from chaintag.corpora.formats.base import Lines, Record, Tagged
from chaintag.corpora.formats.running_text import RunningText
from chaintag.corpora.formats.slash import Slash


class Prose(RunningText, Slash):
    """Reads prose, and writes word/TAG. Its lines still have their ends, so that offsets count those too."""

    name = "text"

    def cut(self, lines: Lines) -> Iterator[Record]:
        for paragraphs in self.in_batches(self.cutter.paragraphs(lines), lambda paragraph: len(paragraph.text)):
            for paragraph, sentences in zip(paragraphs, self.cutter.sentences(paragraphs), strict=True):
                for passage in sentences:
                    yield Record(line=paragraph.line, columns=[passage.words], passage=passage)

    def rewrite(self, record: Record, tagged: Tagged) -> str:
        """The sentence as word/TAG. A space within a word, as in the French `10 000`, becomes a no-break space."""
        if " " in "".join(record.words):
            record = Record([word.replace(" ", "\xa0") for word in record.words])
        return super().rewrite(record, tagged)
