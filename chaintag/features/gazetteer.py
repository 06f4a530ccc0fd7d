"""A list of names, and where in a text they occur."""

from __future__ import annotations

import os
import re
import unicodedata
from bisect import bisect_right
from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import groupby
from typing import NamedTuple

import numpy as np

from chaintag.corpora.arguments import listed, plain_strings
from chaintag.corpora.formats.source import Source
from chaintag.corpora.text import Text
from chaintag.errors import ChaintagError

NO_MATCH, SINGLE, BEGINS, INSIDE, ENDS = range(5)

_UNSPACED = "\u0e00-\u0eff\u3040-\u30ff\u3400-\u9fff"  # Thai, Lao, kana and Chinese characters
_PIECE = re.compile(rf"[^\W{_UNSPACED}]+|\S")


class Gazetteer:
    """Names and tokens are both cut into pieces, so `St. John's` matches however a corpus has split it."""

    def __init__(self, label: str, names: str) -> None:
        self.label = label  # for messages
        self.names = names  # one to a line

    @classmethod
    def of(cls, source: object, encoding: str | None = None) -> Gazetteer:
        """From a file's path, or from a program's collection of names."""
        if isinstance(source, Gazetteer):
            return source
        if isinstance(source, str | os.PathLike):
            label = os.path.basename(source)
            lines = [line for block in Source(source, encoding).blocks() for line in block]
        else:
            label = "the list of names"
            lines = plain_strings(listed(source, "a gazetteer's path, or its names"), "name")
        names = sorted({" ".join(line.split()) for line in lines} - {""})
        if not names:
            raise ChaintagError(f"the gazetteer is empty: {label} holds no names")
        return cls(label, unicodedata.normalize("NFC", "\n".join(names)))

    def roles(self, text: Text) -> np.ndarray:
        """(2, N) each token's place in the longest name that covers it: as it is written, and in any case."""
        words = _in_pieces(text.forms)
        roles = np.zeros((2, len(text.words)), np.uint64)
        for row, index, spellings in zip(roles, self.indices, (words, _folded(words)), strict=True):
            _mark(index.matches(spellings, text), row)
        return roles

    def share_in(self, text: Text) -> float:
        """The share of its names that occur in the text."""
        _, index = self.indices
        met = {match.name for match in index.matches(_folded(_in_pieces(text.forms)), text)}
        return len(met) / len(index.names)

    @cached_property
    def indices(self) -> tuple[_NameIndex, _NameIndex]:
        """Its names as they are written, and in any case."""
        names = _in_pieces(self.names.split("\n"))
        return _NameIndex(names), _NameIndex(_folded(names))


def read_gazetteers(sources: object, encoding: str | None = None) -> tuple[Gazetteer, ...]:
    """From a path, or a list of paths and collections of names."""
    if isinstance(sources, str | os.PathLike):
        sources = [sources]
    return tuple(Gazetteer.of(source, encoding) for source in listed(sources or (), "a list of gazetteers"))


class _Match(NamedTuple):
    length: int  # in tokens
    start: int
    name: str


class _NameIndex:
    """Some names in pieces, and every run of pieces that begins one."""

    def __init__(self, names: Sequence[str]) -> None:
        self.names = set(names)
        self._beginnings = set(names)
        shorter = self.names
        while shorter := {name[: name.rfind(" ", 0, -1) + 1] for name in shorter} - {""}:
            self._beginnings |= shorter

    def matches(self, types: Sequence[str], text: Text) -> list[_Match]:
        """Every stretch of a sentence that is a name, given the pieces of the text's `types`."""
        beginnings = self._beginnings
        if beginnings.isdisjoint(types):
            return []
        words, sentence_ends = text.words.tolist(), text.offsets.tolist()
        (starts,) = np.array([word in beginnings for word in types]).take(text.words).nonzero()
        matches = []
        for start in starts.tolist():
            stretch = ""
            for token in range(start, sentence_ends[bisect_right(sentence_ends, start)]):
                stretch += types[words[token]]
                if stretch not in beginnings:
                    break
                if stretch in self.names:
                    matches.append(_Match(token + 1 - start, start, stretch))
        return matches


def _mark(matches: list[_Match], roles: np.ndarray) -> None:
    """Fill in `roles` (N,). A longer name overwrites a shorter. Of one length, beginning beats ending beats inside."""
    for length, same_length in groupby(sorted(matches), key=lambda match: match.length):
        starts = [match.start for match in same_length]
        for start in starts if length > 2 else ():
            roles[start + 1 : start + length - 1] = INSIDE
        for start in starts:
            roles[start + length - 1] = ENDS
        for start in starts:
            roles[start] = BEGINS if length > 1 else SINGLE


def _in_pieces(strings: Iterable[str]) -> list[str]:
    """Each string with a space after each of its pieces."""
    return [(s if s.isascii() and s.isalnum() else " ".join(_PIECE.findall(s))) + " " for s in strings]


def _folded(strings: Iterable[str]) -> list[str]:
    return list(map(str.casefold, strings))
