"""The one sentence type that every format reads into, and what the formats share."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from enum import Enum, auto

from chaintag.errors import ChaintagError

MOST_TOKENS = 1_000_000  # in a sentence
LONGEST_TOKEN = 100_000

Lines = Iterable[tuple[int, str]]  # numbered from 1
_UNWRITABLE = re.compile("[\n\r\t\0\ud800-\udfff]|^\ufeff")


@dataclass(slots=True)
class Record:
    """A sentence as it was read. One with no words carries only blank lines or comments."""

    words: list[str]
    tags: list[str | None] | None = None  # None if there are none at all
    line: int = 0
    source: Sequence[str] = ()  # the lines to write back
    rows: Sequence[int] = ()  # which of them hold the words

    def line_of(self, token: int) -> int:
        return self.line + (self.rows[token] if self.rows else 0)


@dataclass(slots=True)
class Tagged:
    """What a tagger made of a sentence. A tag is None if no tagging explains the sentence."""

    tags: Sequence[str | None]
    confidence: Sequence[float] | None = None
    nbest: Sequence[tuple[Sequence[str | None], float]] | None = None


class BadLine(Exception):
    """Carries (line number, cause) up to the reader, which knows the file's name."""


class Format:
    name: str

    def read(self, lines: Lines) -> Iterator[Record]:
        raise NotImplementedError

    def write(self, words: Sequence[str], tagged: Tagged) -> str:
        """A sentence from anywhere, in this format."""
        raise NotImplementedError

    def rewrite(self, record: Record, tagged: Tagged) -> str:
        """A record that this format read, with nothing changed but its tags."""
        return self.write(record.words, tagged)

    def refuse(self, word: str, tag: str | None) -> ChaintagError:
        return ChaintagError(
            f"the {self.name} format cannot hold the word {word[:40]!r} with the tag {tag!r}; use --output_format jsonl"
        )


class Row(Enum):
    """What a line is when it is not a token."""

    COMMENT = auto()
    BREAK = auto()


class TokenPerLine(Format):
    """Formats with a token on each line and a break between sentences."""

    def parse(self, number: int, line: str, position: int) -> tuple[str, str | None] | Row:
        """The word and tag on a non-blank line, which follows `position` tokens of its sentence."""
        raise NotImplementedError

    def fill(self, line: str, tag: str | None, confidence: float | None) -> str:
        """A token's line, with a new tag."""
        raise NotImplementedError

    def opens_sentence(self) -> bool:
        """Whether the token just parsed begins a sentence even with no break before it."""
        return False

    def untagged(self, word: str, position: int) -> str:
        """A new line for a token."""
        return word

    def read(self, lines: Lines) -> Iterator[Record]:
        source: list[str] = []
        found: list[tuple[str, str | None, int]] = []  # word, tag, index in source
        number = 0

        def finish(last: int) -> Record:
            words, tags, rows = ([token[i] for token in found] for i in range(3))
            record = Record(words, tags if any(tags) else None, last - len(source) + 1, source.copy(), rows)  # type: ignore[arg-type]
            source.clear()
            found.clear()
            return record

        for number, line in lines:
            row = self.parse(number, line, len(found)) if line.strip(" \t") else Row.BREAK
            if isinstance(row, tuple):
                if found and self.opens_sentence():
                    yield finish(number - 1)
                found.append((*row, len(source)))
            source.append(line)
            if row is Row.BREAK or len(found) > MOST_TOKENS:  # the reader refuses the long one
                yield finish(number)
        if source:
            yield finish(number)

    def write(self, words: Sequence[str], tagged: Tagged) -> str:
        lines = [self.untagged(word, i) for i, word in enumerate(words)]
        for i, (line, word, tag) in enumerate(zip(lines, words, tagged.tags, strict=True)):
            if unwritable(word, tag) or not self._round_trips(line, i, word, tag):
                raise self.refuse(word, tag)
        return self.rewrite(Record([], source=[*lines, ""], rows=range(len(lines))), tagged)

    def rewrite(self, record: Record, tagged: Tagged) -> str:
        lines = list(record.source)
        confidence: Iterable[float | None] = tagged.confidence or [None] * len(record.rows)
        for row, tag, p in zip(record.rows, tagged.tags, confidence, strict=True):
            lines[row] = self.fill(lines[row], tag, p)
        return "\n".join(lines) + "\n"

    def _round_trips(self, line: str, position: int, word: str, tag: str | None) -> bool:
        try:
            return self.parse(0, self.fill(line, tag, None), position) == (word, tag)
        except BadLine:
            return False


def unwritable(word: str, tag: str | None) -> bool:
    """Whether no line-based format could hold this token."""
    return not word or tag == "" or bool(_UNWRITABLE.search(word + (tag or "")))


def tokens(line: str) -> list[str]:
    """Split at ASCII spaces and tabs alone. `str.split` would also split at U+00A0 and its kin."""
    line = line.replace("\t", " ").strip(" ")
    return line.split(" ") if line and "  " not in line else list(filter(None, line.split(" ")))
