"""Strings and tuples as 64-bit keys. Saved models hold these keys, so the arithmetic is part of the file format."""

from __future__ import annotations

import zlib
from collections.abc import Sequence
from functools import cache

import numpy as np

from chaintag.runtime.hashing import BASE, SCRAMBLE

_INVERSE = pow(BASE, -1, 2**64)
_HALF = np.uint64(32)  # of a key's bits


def mix(*parts: np.ndarray) -> np.ndarray:
    """One well-spread key for each tuple of `parts`, which are arrays of keys or of small integers."""
    key = parts[0].astype(np.uint64, copy=False) * SCRAMBLE
    for part in parts[1:]:
        key = mixed_in(key, part)
    return key


def mixed_in(key: np.ndarray, part: np.ndarray) -> np.ndarray:
    """One round of `mix`: the key of a tuple with one more part."""
    return ((key ^ (key >> _HALF)) + part) * SCRAMBLE


@cache
def salts(*names: str) -> np.ndarray:
    """(len(names), 1) a key for each name, to keep features of different kinds apart."""
    return mix(np.array([zlib.crc32(name.encode()) for name in names], np.uint64))[:, None]


def codes_of(string: str) -> np.ndarray:
    """The code point of each character."""
    return np.frombuffer(string.encode("utf-32-le", "surrogatepass"), "<u4")


class Strings:
    """Many strings laid end to end, with the key of any substring in constant time.

    The key of c_0 c_1 ... is Σ (c_i + 1) BASE^i, which is a difference of two running sums.
    """

    def __init__(self, codes: np.ndarray, lengths: np.ndarray) -> None:
        self.codes = codes  # the characters
        self.lengths = lengths
        self.stop = np.add.accumulate(lengths)
        self.start = self.stop - lengths
        powers, self._inverses = _powers(len(codes))
        self._sums = np.zeros(len(codes) + 1, np.uint64)
        np.add.accumulate((codes + 1) * powers[: len(codes)], out=self._sums[1:])

    @classmethod
    def of(cls, strings: Sequence[str]) -> Strings:
        return cls(codes_of("".join(strings)), np.fromiter(map(len, strings), np.int64, len(strings)))

    def between(self, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
        """The key of the characters from each `start` to its `stop`."""
        return (self._sums.take(stop) - self._sums.take(start)) * self._inverses.take(start)

    def whole(self) -> np.ndarray:
        return self.between(self.start, self.stop)

    def collapsed(self) -> Strings:
        """The strings with each run of one character cut to a single one."""
        is_kept = np.ones(len(self.codes) + 1, bool)
        np.not_equal(self.codes[1:], self.codes[:-1], out=is_kept[1:-1])
        is_kept[self.start] = True
        kept = is_kept[:-1].nonzero()[0]
        return Strings(self.codes.take(kept), kept.searchsorted(self.stop) - kept.searchsorted(self.start))


def _powers_up_to(most: int) -> np.ndarray:
    """(2, most + 1) BASE to the powers 1, 2, ..., and the inverses of those."""
    return np.repeat(np.array([[BASE], [_INVERSE]], np.uint64), most + 1, 1).cumprod(1)


_FIRST_POWERS = tuple(_powers_up_to(2**12))


def _powers(most: int) -> Sequence[np.ndarray]:
    return _FIRST_POWERS if most < len(_FIRST_POWERS[0]) else tuple(_powers_up_to(most))


def word_keys(words: Sequence[str]) -> np.ndarray:
    """The key under which a table holds each whole word."""
    return mix(Strings.of(words).whole())
