"""Strings and tuples as 64-bit keys. Saved models hold these keys, so the arithmetic is part of the file format."""

from __future__ import annotations

import zlib
from collections.abc import Sequence
from functools import cache

import numpy as np
import torch

_BASE = 0x9E3779B97F4A7C15  # odd, so it has an inverse modulo 2^64
_INVERSE = pow(_BASE, -1, 2**64)
_SCRAMBLE = np.uint64(0xD6E8FEB86659FD93)


def mix(*parts: np.ndarray) -> np.ndarray:
    """One well-spread key for each tuple of `parts`, which are arrays of keys or of small integers."""
    key = parts[0].astype(np.uint64, copy=False) * _SCRAMBLE
    for part in parts[1:]:
        key = (key ^ (key >> np.uint64(32))) + part
        key *= _SCRAMBLE
    return key


@cache
def salts(*names: str) -> np.ndarray:
    """(len(names), 1) a key for each name, to keep features of different kinds apart."""
    return mix(np.array([zlib.crc32(name.encode()) for name in names], np.uint64))[:, None]


class Strings:
    """Many strings laid end to end, with the key of any substring in constant time.

    The key of c_0 c_1 ... is Σ (c_i + 1) BASE^i, which is a difference of two running sums.
    """

    def __init__(self, codes: np.ndarray, lengths: np.ndarray) -> None:
        self.codes = codes  # the characters
        self.lengths = lengths
        self.stop = lengths.cumsum()
        self.start = self.stop - lengths
        powers = np.full(len(codes) + 1, _BASE, np.uint64).cumprod()
        self._inverses = np.full(len(codes) + 1, _INVERSE, np.uint64).cumprod()
        self._sums = np.zeros(len(codes) + 1, np.uint64)
        np.cumsum((codes + 1) * powers[:-1], out=self._sums[1:])

    @classmethod
    def of(cls, strings: Sequence[str]) -> Strings:
        codes = np.frombuffer("".join(strings).encode("utf-32-le", "surrogatepass"), "<u4")
        return cls(codes, np.fromiter(map(len, strings), np.int64, len(strings)))

    def between(self, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
        return (self._sums[stop] - self._sums[start]) * self._inverses[start]

    def whole(self) -> np.ndarray:
        return self.between(self.start, self.stop)

    def shifts(self) -> np.ndarray:
        """BASE to each string's length: what the key of a string that follows it is multiplied by."""
        return np.uint64(_BASE) ** self.lengths.astype(np.uint64)

    def prefix(self, n: int) -> np.ndarray:
        return self.between(self.start, np.minimum(self.start + n, self.stop))

    def suffix(self, n: int) -> np.ndarray:
        return self.between(np.maximum(self.stop - n, self.start), self.stop)

    def stem(self, n: int) -> np.ndarray:
        """Without the last n characters."""
        return self.between(self.start, np.maximum(self.stop - n, self.start))

    def after_last(self, character: str) -> np.ndarray:
        """What follows the last `character`, or nothing if there is none."""
        marks = np.append(-1, np.flatnonzero(self.codes == ord(character)))
        last = marks[np.searchsorted(marks, self.stop) - 1]  # may be in an earlier string
        return self.between(np.where(last >= self.start, last + 1, self.stop), self.stop)

    def collapsed(self) -> Strings:
        """With each run of one character cut to a single one."""
        keep = np.append(self.codes != np.roll(self.codes, 1), False)
        keep[self.start] = True
        kept_before = np.append(0, keep.cumsum())
        return Strings(self.codes[keep[:-1]], kept_before[self.stop] - kept_before[self.start])


class KeyIndex:
    """Finds many keys at once: a sorted list, entered at the place that a key's top bits point to."""

    def __init__(self, keys: np.ndarray) -> None:
        ordered, order = sort_keys(keys)
        self._keys = np.append(ordered, 2**63 - 1)  # a sentinel stops every search
        self._rows = np.append(order + 1, 0).astype(np.int32)
        self._bits = len(keys).bit_length() + 1
        sizes = np.bincount(self._bucket(ordered) + 1, minlength=2**self._bits + 1)
        self._bucket_starts = sizes.cumsum(dtype=np.int32)

    def _bucket(self, keys: np.ndarray) -> np.ndarray:
        """The top bits of signed keys, counted from 0."""
        return (keys >> (64 - self._bits)) + 2 ** (self._bits - 1)

    def find(self, keys: np.ndarray) -> np.ndarray:
        """1 + each key's index among those given, or 0 if it is absent."""
        wanted = keys.ravel().view(np.int64)
        places = self._bucket_starts.take(self._bucket(wanted)).astype(np.int64)
        found = self._keys.take(places)

        searching = np.flatnonzero(found < wanted)  # most searches end where they start
        while len(searching):
            next_places = places.take(searching) + 1
            next_keys = self._keys.take(next_places)
            places[searching] = next_places
            found[searching] = next_keys
            searching = searching[next_keys < wanted.take(searching)]

        rows = self._rows.take(places)
        rows *= found == wanted  # a mask that has no pattern is far quicker to multiply by than to branch on
        return rows.reshape(keys.shape)


def sort_keys(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The keys in order as signed integers, and where each came from. torch's radix sort is the faster."""
    ordered, order = torch.from_numpy(keys.view(np.int64)).sort()
    return ordered.numpy(), order.numpy()
