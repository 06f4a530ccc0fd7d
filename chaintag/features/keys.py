"""Strings and tuples as 64-bit keys. Saved models hold these keys, so the arithmetic is part of the file format."""

from __future__ import annotations

import zlib
from collections.abc import Sequence

import numpy as np

_BASE = 0x9E3779B97F4A7C15  # odd, so it has an inverse modulo 2^64
_INVERSE = pow(_BASE, -1, 2**64)
_SCRAMBLE = np.uint64(0xD6E8FEB86659FD93)


def mix(*parts: np.ndarray | str) -> np.ndarray:
    """One key for each tuple of `parts`, which are arrays of keys or small integers, and names."""
    key = np.zeros(1, np.uint64)
    for part in parts:
        key = key + (
            np.uint64(zlib.crc32(part.encode())) if isinstance(part, str) else part.astype(np.uint64, copy=False)
        )
        key *= _SCRAMBLE
        key ^= key >> np.uint64(32)
    return key


class Strings:
    """Many strings laid end to end, with the key of any substring in constant time.

    The key of c_0 c_1 ... is Σ (c_i + 1) BASE^i, which is a difference of two running sums.
    """

    def __init__(self, codes: np.ndarray, lengths: np.ndarray) -> None:
        self.codes, self.lengths = codes, lengths
        self.stop = lengths.cumsum()
        self.start = self.stop - lengths
        powers, self._inverses = (np.full(len(codes) + 1, base, np.uint64).cumprod() for base in (_BASE, _INVERSE))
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
        last = marks[np.searchsorted(marks, self.stop) - 1]
        return self.between(np.where(last >= self.start, last + 1, self.stop), self.stop)

    def collapsed(self) -> Strings:
        """With each run of one character cut to a single one."""
        keep = np.append(self.codes != np.roll(self.codes, 1), False)
        keep[self.start] = True
        kept = np.append(0, keep.cumsum())
        return Strings(self.codes[keep[:-1]], kept[self.stop] - kept[self.start])


class KeyIndex:
    """Finds many keys at once: a sorted list, entered at the place that a key's top bits point to."""

    def __init__(self, keys: np.ndarray) -> None:
        order = np.argsort(keys)
        self._keys = np.append(keys[order], np.uint64(2**64 - 1))  # a sentinel stops every search
        self._rows = np.append(order + 1, 0).astype(np.int32)
        bits = len(keys).bit_length() + 2
        self._shift = np.uint64(64 - bits)
        sizes = np.bincount((keys >> self._shift).view(np.int64), minlength=2**bits)
        self._first = (sizes.cumsum() - sizes).astype(np.int32)

    def find(self, keys: np.ndarray) -> np.ndarray:
        """1 + each key's index among those given, or 0 if it is absent."""
        wanted = keys.ravel()
        at = self._first.take((wanted >> self._shift).view(np.int64)).astype(np.int64)
        behind = np.flatnonzero(self._keys.take(at) < wanted)
        while len(behind):
            at[behind] += 1
            behind = behind[self._keys.take(at[behind]) < wanted[behind]]
        return (self._rows.take(at) * (self._keys.take(at) == wanted)).reshape(keys.shape)
