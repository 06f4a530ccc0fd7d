"""`word/TAG` tokens: a sentence on each line, or a token on each line."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import repeat
from typing import Any

from chaintag.corpora.formats.base import BadLine, Format, Lines, Record, Row, Tagged, TokenPerLine, tokens, unwritable

SEPARATORS = ("###/###", "###")


@dataclass
class Splitter:
    """Splits a token at its last slash: always, or only before one of the tags in `only`."""

    only: Collection[str] | None = None
    left_whole: int = 0

    def __call__(self, token: str) -> tuple[str, str | None]:
        word, _, tag = token.rpartition("/")
        if word and tag:
            if self.only is None or tag in self.only:
                return word, tag
            self.left_whole += 1
        return token, None


def _join(word: str, tag: str | None, confidence: float | None) -> str:
    if tag is None:
        return word
    return f"{word}/{tag}" if confidence is None else f"{word}/{tag}/{confidence:.4f}"


@cache
def _holds(tag: str) -> bool:
    return "/" not in tag and " " not in tag and tag != "###" and not unwritable("word", tag)


class Slash(Format):
    name = "slash"

    def __init__(self, split: Splitter | None = None) -> None:
        self.split = split or Splitter()
        self._fitting: set[str | None] = set()  # tags already found fit to write

    def read(self, lines: Lines) -> Iterator[Record]:
        for number, line in lines:
            words = tokens(line)
            if "/" not in line:
                yield Record(words, None, number)
            else:
                words, tags = map(list, zip(*map(self.split, words), strict=True))
                yield Record(words, tags if any(tags) else None, number)

    def write(self, words: Sequence[str], tagged: Tagged) -> str:
        for word, tag in zip(words, tagged.tags, strict=True):
            token = _join(word, tag, None)
            if unwritable(word, tag) or " " in token or token in SEPARATORS or Splitter()(token) != (word, tag):
                raise self.refuse(word, tag)
        return self._line(words, tagged)

    def rewrite(self, record: Record, tagged: Tagged) -> str:
        if not self._fitting.issuperset(tagged.tags):  # the words were read in this format, so they fit
            if not all(_holds(tag) for tag in tagged.tags if tag is not None):
                return self.write(record.words, tagged)
            self._fitting.update(tagged.tags)
        return self._line(record.words, tagged)

    def _line(self, words: Sequence[str], tagged: Tagged) -> str:
        if tagged.confidence is None and all(tagged.tags):  # the usual case, with no Python call per token
            parts: list[Any] = [" ", "", "/", ""] * len(words)
            parts[1::4], parts[3::4] = words, tagged.tags
            return "".join(parts)[1:] + "\n"
        confidence: Iterable[float | None] = tagged.confidence or repeat(None)
        return " ".join(map(_join, words, tagged.tags, confidence)) + "\n"


class SlashPerLine(TokenPerLine):
    name = "slash"

    def __init__(self, split: Splitter) -> None:
        self.split = split

    def parse(self, number: int, line: str, position: int) -> tuple[str, str | None] | Row:
        token = line.strip(" \t")
        if " " in token or "\t" in token:
            raise BadLine(number, "several tokens on a line, in a file that began with one token a line")
        return Row.BREAK if token in SEPARATORS else self.split(token)

    def fill(self, line: str, tag: str | None, confidence: float | None) -> str:
        word = Splitter(self.split.only)(line.strip(" \t"))[0]
        if tag is not None and not _holds(tag):
            raise self.refuse(word, tag)
        return _join(word, tag, confidence)
