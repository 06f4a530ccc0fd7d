"""What every way of cutting shares: text is parted into paragraphs, and each of those is cut by itself."""

from __future__ import annotations

import io
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import NamedTuple

from chaintag.corpora.passage import Passage

_LONGEST_PARAGRAPH = 2**16  # characters held back while waiting for a blank line


class Paragraph(NamedTuple):
    text: str
    start: int = 0  # in the whole text
    line: int = 1


class Cutter:
    """Cuts running text into sentences of words."""

    finds_sentences = True  # if not, a document is one sequence, and so is a line of prose
    characters_at_once = 0  # that it likes to be given

    def sentences(self, paragraphs: Sequence[Paragraph]) -> list[list[Passage]]:
        """The sentences of each paragraph."""
        raise NotImplementedError

    def ends_sentence(self, line: str) -> bool:
        """Whether a sentence ends with this line, whatever comes next."""
        raise NotImplementedError

    def paragraphs(self, lines: Iterable[tuple[int, str]]) -> Iterator[Paragraph]:
        """Part lines, which have their ends, at each blank one, and after a sentence, so that a pipe need not wait."""
        held: list[str] = []
        first_line = 1
        start = end = 0  # of the held lines, in characters
        for number, line in lines:
            held.append(line)
            end += len(line)
            is_over = not (line.strip() and self.finds_sentences) or end - start > _LONGEST_PARAGRAPH
            if is_over or self.ends_sentence(line):
                yield Paragraph("".join(held), start, first_line)
                held, start, first_line = [], end, number + 1
        if held:
            yield Paragraph("".join(held), start, first_line)

    def documents(self, texts: Sequence[str]) -> list[list[Passage]]:
        """The sentences of each text."""
        by_text = list(map(self._paragraphs_of, texts))
        found = iter(self.sentences(list(chain.from_iterable(by_text))))
        return [list(chain.from_iterable(islice(found, len(paragraphs)))) for paragraphs in by_text]

    def _paragraphs_of(self, text: str) -> list[Paragraph]:
        if self.finds_sentences and ("\n" in text or "\r" in text):
            return list(self.paragraphs(enumerate(io.StringIO(text, newline=""), 1)))
        return [Paragraph(text)]
