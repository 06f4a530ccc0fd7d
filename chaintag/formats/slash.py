"""`word/TAG` tokens, or `word_TAG` or `word|POS|TAG`: a sentence on each line, or a token on each line."""

from __future__ import annotations

import logging
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice, repeat
from typing import Any

import numpy as np

from chaintag.compiled import Kernels, with_kernel
from chaintag.corpora.tags import NO_TAG
from chaintag.corpora.text import TokenTable
from chaintag.formats.base import (
    LONGEST_TOKEN,
    MOST_TOKENS,
    BadLine,
    Format,
    Line,
    Lines,
    Record,
    Roles,
    Tagged,
    TokenPerLine,
    tokens,
    unwritable,
)

# `word/TAG` tokens, or `word_TAG` or `word|POS|TAG`: a sentence on each line, or a token on each line.


SENTENCE_MARKS = ("###/###", "###")


@dataclass
class Splitter:
    """Cuts a token into `width` cells at its last marks: always, or only before one of the tags in `only`."""

    only: Collection[str] | None = None
    mark: str = "/"
    width: int = 2
    left_whole: int = 0

    def __call__(self, token: str) -> Sequence[str]:
        if self.width > 2:
            cells = token.rsplit(self.mark, self.width - 1)
            return cells if len(cells) == self.width and cells[0] else [token, *[""] * (self.width - 1)]
        word, _, tag = token.rpartition(self.mark)
        if word and tag:
            if self.only is None or tag in self.only:
                return word, tag
            self.left_whole += 1
        return token, ""

    def holds(self, tag: str) -> bool:
        """Whether a token with this tag would be read back as it was written."""
        return self.mark not in tag and " " not in tag and tag != "###" and not unwritable("word", tag)

    def join(self, cells: Sequence[str], column: int, tag: str | None, confidence: float | None) -> str:
        """The token with a new tag in this column."""
        parts = [*cells[:column], tag or "", *cells[column + 1 :]]
        if tag is None and self.width == 2:
            return parts[0]
        if confidence is not None:
            parts.append(f"{confidence:.4f}")
        return self.mark.join(parts)

    def notes(self) -> Iterator[tuple[int, str]]:
        if self.left_whole:
            yield logging.INFO, f"{self.left_whole:,} tokens with a slash were left whole; --format slash splits them"


class Slash(Format):
    """A sentence on each line, with each tag attached to its word."""

    name = "slash"
    holds_several = False

    def __init__(self, split: Splitter | None = None) -> None:
        self.split = split or Splitter()
        self.width = self.split.width
        self.roles = Roles() if self.width == 2 else None
        self._fit_to_write: set[str | None] = {None}

    def cut(self, lines: Lines) -> Iterator[Record]:
        self.split.left_whole = 0
        for number, line in lines:
            words = tokens(line)
            if self.split.mark in line or self.width > 2:
                yield Record(line=number, columns=list(zip(*map(self.split, words), strict=True)))
            else:
                yield Record(line=number, columns=[words])

    def notes(self) -> Iterator[tuple[int, str]]:
        return self.split.notes()

    def writes(self, name: str) -> bool:
        return name == "same" or (name == "slash" and self.split.mark == "/")

    def write(self, record: Record, tagged: Tagged) -> str:
        for word, tag in zip(record.words, tagged.tags, strict=True):
            token = word if tag is None else f"{word}/{tag}"
            misread = " " in token or token in SENTENCE_MARKS or Splitter()(token) != (word, tag or "")
            if misread or unwritable(word, tag):
                raise self.refuse(word, tag)
        return self._line([record.words], tagged)

    def rewrite(self, record: Record, tagged: Tagged) -> str:
        if not self._fit_to_write.issuperset(tagged.tags):  # the words were read in this format, so they fit
            for word, tag in zip(record.words, tagged.tags, strict=True):
                if tag is not None and not self.split.holds(tag):
                    raise self.refuse(word, tag)
            self._fit_to_write.update(tagged.tags)
        return self._line(record.columns if self.width > 2 else [record.words], tagged)

    def _line(self, columns: Sequence[Sequence[str]], tagged: Tagged) -> str:
        assert self.roles
        if len(columns) == 1 and tagged.confidence is None and all(tagged.tags):
            # The usual case, with no Python call for each token.
            parts: list[Any] = [" ", "word", self.split.mark, "tag"] * len(tagged.tags)
            parts[1::4] = columns[0]
            parts[3::4] = tagged.tags
            return "".join(parts)[1:] + "\n"
        rows = zip(*columns, strict=True)
        written = map(self.split.join, rows, repeat(self.roles.tag), tagged.tags, tagged.confidence or repeat(None))
        return " ".join(written) + "\n"


class SlashPerLine(TokenPerLine):
    """A token on each line, with its tag attached."""

    name = "slash"
    holds_several = False

    def __init__(self, split: Splitter) -> None:
        self.split = split
        self.width = split.width
        self.roles = Roles() if self.width == 2 else None

    def cut(self, lines: Lines) -> Iterator[Record]:
        self.split.left_whole = 0
        return super().cut(lines)

    def parse(self, number: int, line: str, position: int) -> Sequence[str] | Line:
        token = line.strip(" \t")
        if " " in token or "\t" in token:
            raise BadLine(number, "several tokens on a line, in a file that began with one token a line")
        return Line.BREAK if token in SENTENCE_MARKS else self.split(token)

    def notes(self) -> Iterator[tuple[int, str]]:
        return self.split.notes()

    def fill(self, line: str, tags: Sequence[str | None], confidences: Sequence[float | None]) -> str:
        assert self.roles
        (tag,), (confidence,) = tags, confidences
        counted = self.split.left_whole
        cells = self.split(line.strip(" \t"))
        self.split.left_whole = counted
        if tag is not None and not self.split.holds(tag):
            raise self.refuse(cells[self.roles.word], tag)
        return self.split.join(cells, self.roles.tag, tag, confidence)


# The compiled twin of `Slash`, for many lines that have no tags: the usual large input.


@dataclass(frozen=True)
class RawLines:
    """Some lines of untagged words, as the compiled loops have numbered them."""

    text: TokenTable
    _lengths: np.ndarray  # of all the lines, blank ones too
    _spellings: np.ndarray  # see `number_words`
    _mark: str
    _loops: Kernels

    @classmethod
    def read(cls, lines: Sequence[str], split: Splitter, kernels: Kernels) -> RawLines | None:
        """The lines as a text, or None if they hold a tag or break a limit. `Slash` then deals with them."""
        if (numbered := _number_words(kernels, lines)) is None:
            return None
        words, lengths, spellings = numbered
        types = spellings.tobytes().decode().split("\n")[:-1]
        if not types or lengths.max() > MOST_TOKENS or max(map(len, types)) > LONGEST_TOKEN:
            return None

        trial = replace(split, left_whole=0)
        left_whole = []
        for number in [number for number, word in enumerate(types) if split.mark in word]:
            trial.left_whole = 0
            _, tag = trial(types[number])
            if tag:
                return None
            if trial.left_whole:
                left_whole.append(number)
        split.left_whole += int(np.bincount(words)[left_whole].sum())

        text = TokenTable(types, [], words, np.full_like(words, NO_TAG), lengths[lengths > 0])
        return cls(text, lengths, spellings, split.mark, kernels)

    def rewrite(self, tags: np.ndarray, tagset: Sequence[str]) -> bytes:
        """The lines with these `tags` (N,), all of which the format must be able to hold."""
        endings = ["", *(self._mark + tag for tag in tagset)]  # the first is for NO_TAG
        return _write_lines(self._loops, self, tags - NO_TAG, endings)


@with_kernel(lambda kernels, lines: kernels.number_words(_as_utf8(lines)))
def _number_words(lines: Sequence[str]) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """Give no numbering, since without the loops `Slash` is as quick."""
    return None


def _write_in_loops(kernels: Kernels, lines: RawLines, tags: np.ndarray, endings: list[str]) -> bytes:
    return kernels.write_lines(lines.text.words, lines._spellings, tags, _as_utf8(endings), lines._lengths).tobytes()


@with_kernel(_write_in_loops)
def _write_lines(lines: RawLines, tags: np.ndarray, endings: list[str]) -> bytes:
    tokens = (lines.text.types[word] + endings[tag] for word, tag in zip(lines.text.words, tags, strict=True))
    return "".join(" ".join(islice(tokens, length)) + "\n" for length in lines._lengths).encode()


def _as_utf8(lines: Sequence[str]) -> np.ndarray:
    return np.frombuffer("\n".join([*lines, ""]).encode(), np.uint8)
