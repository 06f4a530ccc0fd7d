"""Ordinary prose."""

from __future__ import annotations

from collections.abc import Callable, Iterator

from chaintag.corpora.formats.base import Lines, Passage, Record
from chaintag.corpora.formats.slash import Slash
from chaintag.corpora.formats.tokenizer import Tokenizer

_LONGEST_PARAGRAPH = 2**16  # characters held back while waiting for a blank line


class Prose(Slash):
    """Reads prose, and writes word/TAG. Its lines still have their ends, so that offsets count those too."""

    name = "text"

    def __init__(self, frequency: Callable[[str], float]) -> None:
        super().__init__()
        self._tokenizer = Tokenizer(frequency, "--format text")

    def cut(self, lines: Lines) -> Iterator[Record]:
        """Cut at each blank line, and after each line that ends like a sentence, so that a pipe need not wait."""
        held: list[str] = []
        first_line = 1
        start = end = 0  # of the held lines, in characters
        for number, line in lines:
            held.append(line)
            end += len(line)
            if not line.strip() or end - start > _LONGEST_PARAGRAPH or self._tokenizer.ends_sentence(line):
                yield from self._sentences("".join(held), start, first_line)
                held, start, first_line = [], end, number + 1
        yield from self._sentences("".join(held), start, first_line)

    def _sentences(self, paragraph: str, start: int, line: int) -> Iterator[Record]:
        for tokens in self._tokenizer.sentences(paragraph):
            offsets = [(start + token.start, start + token.end) for token in tokens]
            words = [token.word for token in tokens]
            yield Record(line=line, columns=[words], passage=Passage(paragraph, start, offsets))
