"""A list of names, and where in a text they occur."""

from __future__ import annotations

import os
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from chaintag.corpora.arguments import listed, plain_strings
from chaintag.corpora.formats.source import Source
from chaintag.corpora.text import Text
from chaintag.errors import ChaintagError
from chaintag.layers.features.keys import KeyIndex, Strings, mix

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
        """(N, 2) each token's place in the longest name that covers it: as it is written, and in any case."""
        words = _in_pieces(text.forms)
        as_written, in_any_case = self._indices
        matches = as_written.matches(words, text), in_any_case.matches(_folded(words), text)
        return np.stack([_roles(found, len(text.words)) for found in matches], 1)

    def share_in(self, text: Text) -> float:
        """Of its names, those that occur in the text."""
        _, index = self._indices
        met = {name for found in index.matches(_folded(_in_pieces(text.forms)), text) for name in found.names.tolist()}
        return len(met) / index.size

    @cached_property
    def _indices(self) -> tuple[_NameIndex, _NameIndex]:
        names = _in_pieces(self.names.split("\n"))
        return _NameIndex(names), _NameIndex(_folded(names))


def read_gazetteers(sources: object, encoding: str | None = None) -> tuple[Gazetteer, ...]:
    """From a path, or a list of paths and collections of names."""
    if isinstance(sources, str | os.PathLike):
        sources = [sources]
    return tuple(Gazetteer.of(source, encoding) for source in listed(sources or (), "a list of gazetteers"))


class _Matches(NamedTuple):
    """Of one length."""

    starts: np.ndarray
    names: np.ndarray  # a number for each distinct one
    length: int


class _NameIndex:
    def __init__(self, names: Sequence[str]) -> None:
        strings = Strings.of(names)
        piece_ends = np.flatnonzero(strings.codes == ord(" ")) + 1
        name_starts = strings.start[np.searchsorted(strings.stop, piece_ends)]
        self._beginnings = KeyIndex(np.unique(mix(strings.between(name_starts, piece_ends))))
        keys = np.unique(mix(strings.whole()))
        self._names = KeyIndex(keys)
        self.size = len(keys)

    def matches(self, types: Sequence[str], text: Text) -> Iterator[_Matches]:
        """The shortest first. Each round lengthens by one token the stretches that still begin some name."""
        words = Strings.of(types)
        word_keys, word_shifts = words.whole()[text.words], words.shifts()[text.words]  # (N,)
        sentence_ends = text.per_token(text.offsets[1:])

        # key(a b) = key(a) + shift(a) key(b), and shift(a b) = shift(a) shift(b)
        starts, keys, shifts = np.arange(len(text.words)), word_keys, word_shifts
        length = 1
        while len(starts):
            names = self._names.find(mix(keys))
            yield _Matches(starts[names > 0], names[names > 0], length)
            goes_on = (self._beginnings.find(mix(keys)) > 0) & (starts + length < sentence_ends[starts])
            starts = starts[goes_on]
            keys = keys[goes_on] + shifts[goes_on] * word_keys[starts + length]
            shifts = shifts[goes_on] * word_shifts[starts + length]
            length += 1


def _roles(matches: Iterable[_Matches], tokens: int) -> np.ndarray:
    """(N,). A later match overwrites an earlier one."""
    roles = np.full(tokens, NO_MATCH, np.uint64)
    for starts, _, length in matches:
        for inner in range(1, length - 1):
            roles[starts + inner] = INSIDE
        roles[starts + length - 1] = ENDS
        roles[starts] = BEGINS if length > 1 else SINGLE
    return roles


def _in_pieces(strings: Iterable[str]) -> list[str]:
    """With a space after each piece."""
    return [" ".join(_PIECE.findall(string)) + " " for string in strings]


def _folded(strings: Iterable[str]) -> list[str]:
    return list(map(str.casefold, strings))
