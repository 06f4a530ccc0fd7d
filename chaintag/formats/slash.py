"""Tokens with their tags attached: `word/TAG`, `word_TAG` or `word|POS|TAG`.

`Slash` has a sentence on each line, and `SlashPerLine` a token on each line. Both use a `Splitter` to take a token
apart. After them come the rules that detect these formats, and `RawLines`, the compiled fast path for untagged input.
"""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice, pairwise, repeat
from typing import Any

import numpy as np

from chaintag.compiled import Kernels, with_kernel
from chaintag.corpora.tags import NO_TAG
from chaintag.corpora.text import TokenTable
from chaintag.formats.base import (
    ALL_BUT_STRAYS,
    HALF,
    LONGEST_TOKEN,
    MOST_TOKENS,
    NEARLY_ALL,
    BadLine,
    Format,
    Line,
    Lines,
    Record,
    Roles,
    Tagged,
    TokenPerLine,
    are_several,
    is_blank,
    is_unwritable,
    share,
    split_at_spaces,
)
from chaintag.formats.column_stats import ColumnStats
from chaintag.formats.table import DOCSTART, ends_sentence, may_be_non_token

SENTENCE_MARKS = ("###/###", "###")


class _AttachedTags(Format):
    """What the two formats share: each token is split into its cells by `split`."""

    name = "slash"
    holds_several_columns = False

    def __init__(self, split: Splitter | None = None) -> None:
        self.split = split or Splitter()
        self.width = self.split.width
        self.roles = Roles() if self.width == 2 else None

    @property
    def needs_tagset(self) -> bool:
        return self.split.only is not None

    def notes(self) -> Iterator[tuple[int, str]]:
        if count := self.split.left_whole:
            yield logging.INFO, f"{count:,} tokens with a slash were left whole; --format slash splits them"


class Slash(_AttachedTags):
    """A sentence on each line, with each tag attached to its word."""

    def __init__(self, split: Splitter | None = None) -> None:
        super().__init__(split)
        self._fit_to_write: set[str | None] = {None}  # the tags that have been checked

    def cut(self, lines: Lines) -> Iterator[Record]:
        self.split.left_whole = 0
        for number, line in lines:
            words = split_at_spaces(line)
            if self.split.mark in line or self.width > 2:
                yield Record(line=number, columns=list(zip(*map(self.split, words), strict=True)))
            else:
                yield Record(line=number, columns=[words])

    def writes(self, name: str) -> bool:
        return name == "same" or (name == "slash" and self.split.mark == "/")

    def write(self, record: Record, tagged: Tagged) -> str:
        for word, tag in zip(record.words, tagged.tags, strict=True):
            token = word if tag is None else f"{word}/{tag}"
            misread = " " in token or token in SENTENCE_MARKS or Splitter()(token) != (word, tag or "")
            if misread or is_unwritable(word, tag):
                raise self.refuse(word, tag)
        return self._line([record.words], tagged)

    def rewrite(self, record: Record, tagged: Tagged) -> str:
        if not self._fit_to_write.issuperset(tagged.tags):  # the words were read in this format, so they fit
            for word, tag in zip(record.words, tagged.tags, strict=True):
                if tag is not None and not self.split.holds(tag):
                    raise self.refuse(word, tag)
            self._fit_to_write.update(tagged.tags)
        return self._line(record.columns if self.width > 2 else [record.words], tagged)

    def respell(self, record: Record, columns: Sequence[Sequence[str]]) -> str:
        return " ".join(map(self.split.spell, zip(*columns, strict=True))) + "\n"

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


class SlashPerLine(_AttachedTags, TokenPerLine):
    """A token on each line, with its tag attached."""

    def cut(self, lines: Lines) -> Iterator[Record]:
        self.split.left_whole = 0
        return super().cut(lines)

    def parse(self, number: int, line: str, position: int) -> Sequence[str] | Line:
        token = line.strip(" \t")
        if " " in token or "\t" in token:
            raise BadLine(number, "several tokens on a line, in a file that began with one token a line")
        return Line.BREAK if token in SENTENCE_MARKS else self.split(token)

    def fill(self, line: str, tags: Sequence[str | None], confidences: Sequence[float | None]) -> str:
        assert self.roles
        (tag,), (confidence,) = tags, confidences
        counted = self.split.left_whole  # this token was counted when it was read
        cells = self.split(line.strip(" \t"))
        self.split.left_whole = counted
        if tag is not None and not self.split.holds(tag):
            raise self.refuse(cells[self.roles.word], tag)
        return self.split.join(cells, self.roles.tag, tag, confidence)

    def join(self, line: str, cells: Sequence[str]) -> str:
        return self.split.spell(cells)


@dataclass
class Splitter:
    """Splits a token into `width` cells at its last marks: always, or only before one of the tags in `only`."""

    only: Collection[str] | None = None
    mark: str = "/"
    width: int = 2
    left_whole: int = 0  # counts the tokens that have the mark, but not before one of those tags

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
        return self.mark not in tag and " " not in tag and tag != "###" and not is_unwritable("word", tag)

    def spell(self, cells: Sequence[str]) -> str:
        """Return the token that has these cells."""
        return self.mark.join(cells) if any(cells[1:]) else cells[0]

    def join(self, cells: Sequence[str], column: int, tag: str | None, confidence: float | None) -> str:
        """Return the token made of these cells, with a new tag in this column."""
        parts = [*cells[:column], tag or "", *cells[column + 1 :]]
        if tag is None and self.width == 2:
            return parts[0]
        if confidence is not None:
            parts.append(f"{confidence:.4f}")
        return self.mark.join(parts)


# Detection


_TOKENS_TO_JUDGE = 2000
_FEWEST_TAGGED = 3  # tokens, to believe in a mark other than the slash, or in a token of several cells
_ENOUGH_TO_RECUR = 20  # tokens, among which tags would repeat


def slash_format(head: list[str], splitter: Splitter) -> Slash | SlashPerLine:
    """Return the format with a sentence or a token on each line, whichever the file has."""
    return SlashPerLine(splitter) if has_token_per_line(head) else Slash(splitter)


def has_token_per_line(head: list[str]) -> bool:
    """Whether there is a token on each line, with breaks. With no breaks, the lines are sentences of one word."""
    is_break = [is_blank(line) or (line.startswith("</") and ends_sentence(line)) for line in head]
    has_break = any(map(is_sentence_mark, head)) or (False, True) in pairwise(is_break)
    rows = [line for line in head if not may_be_non_token(line)] or [line for line in head if not is_blank(line)]
    return has_break and share(rows, lambda line: len(split_at_spaces(line)) == 1) > ALL_BUT_STRAYS


def is_sentence_mark(line: str) -> bool:
    return line.strip(" \t") in SENTENCE_MARKS


def detect_splitter(head: list[str]) -> Splitter | None:
    """Return the way to split the file's tokens if most have a tag attached, or else None."""
    lines = [line for line in head if not line.startswith(("# ", DOCSTART)) and not is_sentence_mark(line)]
    words = split_at_spaces(" ".join(lines))
    words = words[:: 1 + len(words) // _TOKENS_TO_JUDGE]
    slashed = share(words, is_slashed)
    for mark in "|_":
        if _attaches_tags(mark, words, slashed):
            return Splitter(None, mark, _cells_in_token(words, mark))
    return Splitter(None, "/", _cells_in_token(words, "/")) if slashed >= HALF else None


def is_slashed(token: str) -> bool:
    return 0 < token.rfind("/") < len(token) - 1


def _attaches_tags(mark: str, words: Sequence[str], slashed: float) -> bool:
    """Whether a mark separates words from tags, as in `ferry_NN`, in more than the share that is `slashed`."""
    parts = [word.rpartition(mark) for word in words]
    endings = ColumnStats([[tag for word, _, tag in parts if word and tag]])
    attached = len(endings.values) / max(1, len(words))
    if len(endings.values) < _FEWEST_TAGGED or attached < HALF or attached <= slashed:
        return False
    look_like_tags = endings.is_written_like_tags and not endings.is_numeric
    are_few = len(words) < _ENOUGH_TO_RECUR or are_several(set(words), endings.counts)
    return look_like_tags or (attached >= NEARLY_ALL and are_few)


def _cells_in_token(words: Sequence[str], mark: str) -> int:
    """How many cells a token has: over two only if nearly all agree, since a word may hold the mark too."""
    widths = Counter(word.count(mark) + 1 for word in words)
    width, count = widths.most_common(1)[0]
    return width if width > 2 and count >= max(_FEWEST_TAGGED, NEARLY_ALL * len(words)) else 2


# The fast path for untagged lines


@dataclass(frozen=True)
class RawLines:
    """Lines of untagged words, which the kernels read and write in place of `Slash`. Large input is usually such."""

    text: TokenTable
    _lengths: np.ndarray  # of all the lines, blank ones too
    _spellings: np.ndarray  # the word types in UTF-8, each followed by a newline
    _mark: str
    _kernels: Kernels

    @classmethod
    def read(cls, lines: Sequence[str], split: Splitter, kernels: Kernels) -> RawLines | None:
        """Number the lines' words. Return None if they hold a tag or break a limit, so that `Slash` reads them."""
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
        """Return the lines with these `tags` (N,), all of which the format must be able to hold."""
        endings = ["", *(self._mark + tag for tag in tagset)]  # the first is for NO_TAG
        return _write_lines(self._kernels, self, tags - NO_TAG, endings)


@with_kernel(lambda kernels, lines: kernels.number_words(_as_utf8(lines)))
def _number_words(lines: Sequence[str]) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """Return each token's type, each line's length and the types' spellings.

    Without the kernels return None, since `Slash` is then as quick.
    """
    return None


def _write_lines_compiled(kernels: Kernels, lines: RawLines, tags: np.ndarray, endings: list[str]) -> bytes:
    return kernels.write_lines(lines.text.words, lines._spellings, tags, _as_utf8(endings), lines._lengths).tobytes()


@with_kernel(_write_lines_compiled)
def _write_lines(lines: RawLines, tags: np.ndarray, endings: list[str]) -> bytes:
    written = (lines.text.types[word] + endings[tag] for word, tag in zip(lines.text.words, tags, strict=True))
    return "".join(" ".join(islice(written, length)) + "\n" for length in lines._lengths).encode()


def _as_utf8(lines: Sequence[str]) -> np.ndarray:
    return np.frombuffer("\n".join([*lines, ""]).encode(), np.uint8)
