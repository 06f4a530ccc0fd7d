"""Feature hashing: strings and tuples as 64-bit keys, and tables that find the rows of many keys at once.

Saved models hold these keys, so the arithmetic is part of the file format.
"""

from __future__ import annotations

import zlib
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from chaintag.compiled import Kernels, with_kernel
from chaintag.compiled.constants import BASE, SCRAMBLE

_INVERSE = pow(BASE, -1, 2**64)
_HALF = np.uint64(32)  # of a key's bits
_FEW_KEYS = 40  # so few are found sooner by plain bisection than by buckets


# Making keys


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


def word_keys(words: Sequence[str]) -> np.ndarray:
    """The key under which a table holds each whole word."""
    return mix(Strings.of(words).whole())


def code_points(string: str) -> np.ndarray:
    """The code point of each character."""
    return np.frombuffer(string.encode("utf-32-le", "surrogatepass"), "<u4")


class Strings:
    """Many strings laid end to end, with the key of any substring in constant time.

    The key of c_0 c_1 ... is the polynomial hash Σ (c_i + 1) BASE^i, which is a difference of two running sums.
    """

    def __init__(self, codes: np.ndarray, lengths: np.ndarray) -> None:
        self.codes = codes  # the characters
        self.lengths = lengths
        self.stop = np.add.accumulate(lengths)
        self.start = self.stop - lengths
        is_short = len(codes) < len(_FIRST_POWERS[0])
        powers, self._inverses = _FIRST_POWERS if is_short else _powers_up_to(len(codes))
        self._sums = np.zeros(len(codes) + 1, np.uint64)
        np.add.accumulate((codes + 1) * powers[: len(codes)], out=self._sums[1:])

    @classmethod
    def of(cls, strings: Sequence[str]) -> Strings:
        return cls(code_points("".join(strings)), np.fromiter(map(len, strings), np.int64, len(strings)))

    def between(self, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
        """The key of the characters from each `start` to its `stop`."""
        return (self._sums.take(stop) - self._sums.take(start)) * self._inverses.take(start)

    def whole(self) -> np.ndarray:
        """The key of each string."""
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


# Looking keys up


class KeyedRows(NamedTuple):
    """A table with a row for each of some keys. Row 0, for any other key, is zero."""

    keys: KeyIndex
    values: np.ndarray  # (1 + keys, ...)

    @classmethod
    def with_rows(cls, keys: np.ndarray, rows: np.ndarray) -> KeyedRows:
        """The table of these `keys` (F,) and their `rows` (F, ...). Of two equal keys, the first counts."""
        keys, firsts = np.unique(keys, return_index=True)
        return cls(KeyIndex(keys), np.concatenate([np.zeros((1, *rows.shape[1:]), rows.dtype), rows[firsts]]))

    def entries(self) -> tuple[np.ndarray, np.ndarray]:
        """The table's keys (F,) and their rows (F, ...)."""
        return self.keys.keys[:-1].view(np.uint64), self.values[self.keys.rows[:-1]]

    def over(self, other: KeyedRows) -> KeyedRows:
        """This table, with the rows of `other` added for the keys that this one lacks."""
        return self.with_rows(*map(np.concatenate, zip(self.entries(), other.entries(), strict=True)))

    @property
    def is_empty(self) -> bool:
        return len(self.values) == 1

    def of(self, keys: np.ndarray, kernels: Kernels = None) -> np.ndarray:
        """The row of each key."""
        return self.values.take(self.keys.find(keys, kernels), 0)


class KeyIndex:
    """A sorted list of keys. A search starts at the bucket that a key's top bits point to."""

    def __init__(self, keys: np.ndarray) -> None:
        with_sentinel = np.append(keys.view(np.int64), 2**63 - 1)  # which stops every search
        order = np.append(with_sentinel[:-1].argsort(), len(keys)).astype(np.int32)  # it stays last, even in a tie
        self.keys = with_sentinel.take(order)
        self.rows = (order + 1) * (order < len(keys))  # the sentinel's is 0
        self.bits = len(keys).bit_length() + 1

        self.bucket_starts = np.zeros(2**self.bits + 1, np.int32)
        np.add.at(self.bucket_starts[1:], self.bucket(self.keys[:-1]), np.int32(1))
        np.add.accumulate(self.bucket_starts, out=self.bucket_starts)
        self.tables = self.keys, self.rows, self.bucket_starts, self.bits  # as the compiled kernels take the index

    def bucket(self, keys: np.ndarray) -> np.ndarray:
        """The top bits of signed keys, counted from 0."""
        return (keys >> (64 - self.bits)) + 2 ** (self.bits - 1)

    def find(self, keys: np.ndarray, kernels: Kernels = None) -> np.ndarray:
        """The row of each key: 1 + its index among the keys that the index was made of, or 0 if it is absent."""
        return _find(kernels, keys.ravel().view(np.int64), self).reshape(keys.shape)


@with_kernel(lambda kernels, wanted, index: kernels.find_keys(wanted, index.tables))
def _find(wanted: np.ndarray, index: KeyIndex) -> np.ndarray:
    places = index.keys.searchsorted(wanted) if len(wanted) <= _FEW_KEYS else _search_buckets(wanted, index)
    is_present = index.keys.take(places) == wanted
    return index.rows.take(places) * is_present  # multiplying by a mask is far quicker than branching on it


def _search_buckets(wanted: np.ndarray, index: KeyIndex) -> np.ndarray:
    """The place of the first key that is not below each wanted one."""
    places = index.bucket_starts.take(index.bucket(wanted)).astype(np.int64)
    places += index.keys.take(places) < wanted  # most searches end here, or where they started
    (searching,) = (index.keys.take(places) < wanted).nonzero()
    places[searching] = index.keys.searchsorted(wanted.take(searching))
    return places
