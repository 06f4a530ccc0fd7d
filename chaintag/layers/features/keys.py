"""Strings and tuples as 64-bit keys. Saved models hold these keys, so the arithmetic is part of the file format."""

from __future__ import annotations

import copy
import zlib
from collections.abc import Callable, Sequence
from functools import cache, lru_cache
from itertools import groupby

import numpy as np
import torch

from chaintag import compiled
from chaintag.runtime.hashing import BASE, SCRAMBLE, Cut

_INVERSE = pow(BASE, -1, 2**64)
_FEW_KEYS = 2000  # are found sooner by plain bisection
_SAVED_BY_KEY = 10e-9  # seconds


def mix(*parts: np.ndarray) -> np.ndarray:
    """One well-spread key for each tuple of `parts`, which are arrays of keys or of small integers."""
    key = parts[0].astype(np.uint64, copy=False) * SCRAMBLE
    for part in parts[1:]:
        key = (key ^ (key >> np.uint64(32))) + part
        key *= SCRAMBLE
    return key


@cache
def salts(*names: str) -> np.ndarray:
    """(len(names), 1) a key for each name, to keep features of different kinds apart."""
    return mix(np.array([zlib.crc32(name.encode()) for name in names], np.uint64))[:, None]


def key_of_cut(string: str, how: Cut, n: int) -> int:
    """What `Strings.cut` gives, for one string."""
    return min(len(string), n) if how is Cut.LENGTH else _key(_PARTS[how](string, n))


_PARTS: dict[Cut, Callable[[str, int], str]] = {
    Cut.PREFIX: lambda string, n: string[:n],
    Cut.SUFFIX: lambda string, n: string[-n:],
    Cut.STEM: lambda string, n: string[: -n or None],
    Cut.AFTER_LAST: lambda string, n: string.rpartition(chr(n))[2] if chr(n) in string else "",
    Cut.COLLAPSED: lambda string, n: "".join([letter for letter, _ in groupby(string)]),
}


@lru_cache(2**14)
def _key(string: str) -> int:
    key = 0
    for letter in reversed(string):
        key = key * BASE + ord(letter) + 1
    return key % 2**64


def codes_of(string: str) -> np.ndarray:
    return np.frombuffer(string.encode("utf-32-le", "surrogatepass"), "<u4")


class Strings:
    """Many strings laid end to end, with the key of any substring in constant time.

    The key of c_0 c_1 ... is Σ (c_i + 1) BASE^i, which is a difference of two running sums.
    """

    def __init__(self, codes: np.ndarray, lengths: np.ndarray) -> None:
        self.codes = codes  # the characters
        self.lengths = lengths
        self.stop = lengths.cumsum()
        self.start = self.stop - lengths
        powers = np.full(len(codes) + 1, BASE, np.uint64).cumprod()
        self._inverses = np.full(len(codes) + 1, _INVERSE, np.uint64).cumprod()
        self._sums = np.zeros(len(codes) + 1, np.uint64)
        np.cumsum((codes + 1) * powers[:-1], out=self._sums[1:])

    @classmethod
    def of(cls, strings: Sequence[str]) -> Strings:
        return cls(codes_of("".join(strings)), np.fromiter(map(len, strings), np.int64, len(strings)))

    def select(self, indices: np.ndarray) -> Strings:
        """Some of them, in an array of any shape."""
        some = copy.copy(self)
        some.start, some.stop, some.lengths = self.start[indices], self.stop[indices], self.lengths[indices]
        return some

    def between(self, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
        return (self._sums[stop] - self._sums[start]) * self._inverses[start]

    def whole(self) -> np.ndarray:
        return self.between(self.start, self.stop)

    def shifts(self) -> np.ndarray:
        """BASE to each string's length: what the key of a string that follows it is multiplied by."""
        return np.uint64(BASE) ** self.lengths.astype(np.uint64)

    def cut(self, how: Cut, n: np.ndarray) -> np.ndarray:
        """The key of a part of each string. `n` broadcasts to them."""
        start, stop = self.start, self.stop
        if how == Cut.PREFIX:
            return self.between(start, np.minimum(start + n, stop))
        if how == Cut.SUFFIX:
            return self.between(np.maximum(stop - n, start), stop)
        if how == Cut.STEM:
            return self.between(start, np.maximum(stop - n, start))
        if how == Cut.AFTER_LAST:
            marks = np.append(-1, np.flatnonzero(self.codes == n.item()))
            last = marks[np.searchsorted(marks, stop) - 1]  # may be in an earlier string
            return self.between(np.where(last >= start, last + 1, stop), stop)
        if how == Cut.LENGTH:
            return np.minimum(self.lengths, n).astype(np.uint64)
        return self._collapsed().whole().reshape(start.shape)

    def _collapsed(self) -> Strings:
        """Of strings that lie side by side."""
        low, high = self.start.min(initial=len(self.codes)), self.stop.max(initial=0)
        codes, start, stop = self.codes[low:high], self.start.ravel() - low, self.stop.ravel() - low
        keep = np.ones(len(codes) + 1, bool)
        np.not_equal(codes[1:], codes[:-1], out=keep[1:-1])
        keep[start] = True
        kept_before = keep.cumsum() - keep
        return Strings(codes[keep[:-1]], kept_before[stop] - kept_before[start])


class KeyIndex:
    """Finds many keys at once: a sorted list, entered at the place that a key's top bits point to."""

    def __init__(self, keys: np.ndarray) -> None:
        ordered, order = sort_keys(keys)
        self._keys = np.append(ordered, 2**63 - 1)  # a sentinel stops every search
        self._rows = np.append(order + 1, 0).astype(np.int32)
        self._bits = len(keys).bit_length() + 1
        sizes = np.bincount(self._bucket(ordered) + 1, minlength=2**self._bits + 1)
        self._bucket_starts = sizes.cumsum(dtype=np.int32)
        self.tables = self._keys, self._rows, self._bucket_starts, self._bits  # for the compiled loops

    def _bucket(self, keys: np.ndarray) -> np.ndarray:
        """The top bits of signed keys, counted from 0."""
        return (keys >> (64 - self._bits)) + 2 ** (self._bits - 1)

    def find(self, keys: np.ndarray) -> np.ndarray:
        """1 + each key's index among those given, or 0 if it is absent."""
        wanted = keys.ravel().view(np.int64)
        if loops := compiled.loops(_SAVED_BY_KEY * len(wanted)):
            return loops.find_keys(wanted, self.tables).reshape(keys.shape)
        if len(wanted) <= _FEW_KEYS:
            places = self._keys.searchsorted(wanted)
            return (self._rows.take(places) * (self._keys.take(places) == wanted)).reshape(keys.shape)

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
