"""A gazetteer: a list of names, and where in a text they occur."""

from __future__ import annotations

import os
import re
from bisect import bisect_right
from collections.abc import Sequence
from functools import cached_property, lru_cache
from itertools import groupby
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from chaintag.corpora.characters import fold
from chaintag.corpora.strings import checked_list, plain_strings
from chaintag.corpora.text import TokenTable
from chaintag.errors import ChaintagError
from chaintag.formats.source import Source

# A token's role in a name
NO_MATCH, _SINGLE, _BEGINS, _INSIDE, _ENDS = range(5)
ROLE_NAMES = ("outside", "whole", "first", "inside", "last")

_UNSPACED = "\u0e00-\u0eff\u3040-\u30ff\u3400-\u9fff"  # Thai, Lao, kana and Chinese characters
_PIECE = re.compile(rf"[^\W{_UNSPACED}]+|\S")


class Gazetteer:
    """A list of names. Names and tokens are split into pieces, so `St. John's` matches however it is tokenised."""

    def __init__(self, label: str, names: str) -> None:
        self.label = label  # for messages
        self.names = names  # one to a line

    @classmethod
    def of(cls, source: object, encoding: str | None = None) -> Gazetteer:
        """The gazetteer in a file, given its path, or of a program's collection of names."""
        if isinstance(source, Gazetteer):
            return source
        if isinstance(source, str | os.PathLike):
            label = os.path.basename(source)
            lines = list(Source(source, encoding).lines())
        else:
            label = "the list of names"
            lines = plain_strings(checked_list(source, "a gazetteer's path, or its names"), "name")
        names = sorted({" ".join(line.split()) for line in lines} - {""})
        if not names:
            raise ChaintagError(f"the gazetteer is empty: {label} holds no names")
        return cls(label, "\n".join(names))

    def roles(self, text: TokenTable) -> np.ndarray:
        """(2, N) each token's role in the longest name that covers it: as it is written, and in any case."""
        roles = np.zeros((2, len(text.words)), np.uint64)
        if matches := self._index.matches(text):
            _mark_roles(list(filter(self._index.is_as_written, matches)), roles[0])
            _mark_roles(matches, roles[1])
        return roles

    def share_in(self, text: TokenTable) -> float:
        """The share of the names that occur in the text, in any case."""
        return len({match.name for match in self._index.matches(text)}) / len(self._index.folded)

    @cached_property
    def _index(self) -> NameIndex:
        return NameIndex(self.names.split("\n"))


def read_gazetteers(sources: object, encoding: str | None = None) -> tuple[Gazetteer, ...]:
    """The gazetteers for a path, or for a list of paths and collections of names."""
    if isinstance(sources, str | os.PathLike):
        sources = [sources]
    return tuple(Gazetteer.of(source, encoding) for source in checked_list(sources or (), "a list of gazetteers"))


class NameIndex:
    """Some names in pieces, and all their prefixes, so that a search can stop as soon as no name could match."""

    def __init__(self, names: Sequence[str]) -> None:
        self._as_written = set(map(in_pieces, names))
        self.folded = set(map(str.casefold, self._as_written))
        self._beginnings = shorter = set(self.folded)
        while shorter := {name[: name.rfind(" ", 0, -1) + 1] for name in shorter} - {""}:
            self._beginnings |= shorter

    def matches(self, text: TokenTable) -> list[_Match]:
        """Every stretch of a sentence that is a name in any case, the shortest first."""
        types, beginnings = list(map(_word_pieces, text.forms)), self._beginnings
        openers = {number for number, (_, folded) in enumerate(types) if folded in beginnings}
        if not openers:
            return []
        words, sentence_ends = text.words.tolist(), text.offsets.tolist()
        matches = []
        for start in [token for token, word in enumerate(words) if word in openers]:
            as_written = folded = ""
            for token in range(start, sentence_ends[bisect_right(sentence_ends, start)]):
                more_as_written, more_folded = types[words[token]]
                as_written, folded = as_written + more_as_written, folded + more_folded
                if folded not in beginnings:
                    break
                if folded in self.folded:
                    matches.append(_Match(token + 1 - start, start, folded, as_written))
        return sorted(matches)

    def is_as_written(self, match: _Match) -> bool:
        """Whether the match has a name's own casing."""
        return match.as_written in self._as_written


_NameIndex = NameIndex  # as pickles of 0.3 name it


class _Match(NamedTuple):
    length: int  # in tokens
    start: int
    name: str  # with its case folded
    as_written: str


def _mark_roles(matches: list[_Match], roles: np.ndarray) -> None:
    """Fill in `roles` (N,) from the sorted `matches`.

    A longer name overwrites a shorter. Among names of one length, beginning beats ending, which beats inside.
    """
    for length, same_length in groupby(matches, key=itemgetter(0)):
        starts = [match.start for match in same_length]
        for start in starts if length > 2 else ():
            roles[start + 1 : start + length - 1] = _INSIDE
        for start in starts:
            roles[start + length - 1] = _ENDS
        for start in starts:
            roles[start] = _BEGINS if length > 1 else _SINGLE


def in_pieces(string: str) -> str:
    """The folded string, with a space after each of its pieces."""
    return " ".join(_PIECE.findall(fold(string))) + " "


@lru_cache(2**14)
def _word_pieces(word: str) -> tuple[str, str]:
    """A word in pieces: as it is written, and with its case folded."""
    pieces = in_pieces(word)
    return pieces, pieces.casefold()
