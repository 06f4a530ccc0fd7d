"""Finding the rows of many keys at once."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from chaintag.compiled import Loops, with_twin

_FEW_KEYS = 40  # are found sooner by plain bisection


class KeyIndex:
    """A sorted list of keys, entered at the place that a key's top bits point to."""

    def __init__(self, keys: np.ndarray) -> None:
        with_sentinel = np.append(keys.view(np.int64), 2**63 - 1)  # which stops every search
        order = np.append(with_sentinel[:-1].argsort(), len(keys)).astype(np.int32)  # it stays last, even in a tie
        self.keys = with_sentinel.take(order)
        self.rows = (order + 1) * (order < len(keys))  # the sentinel's is 0
        self.bits = len(keys).bit_length() + 1

        self.bucket_starts = np.zeros(2**self.bits + 1, np.int32)
        np.add.at(self.bucket_starts[1:], self.bucket(self.keys[:-1]), np.int32(1))
        np.add.accumulate(self.bucket_starts, out=self.bucket_starts)
        self.tables = self.keys, self.rows, self.bucket_starts, self.bits  # as the compiled loops take it

    def bucket(self, keys: np.ndarray) -> np.ndarray:
        """The top bits of signed keys, counted from 0."""
        return (keys >> (64 - self.bits)) + 2 ** (self.bits - 1)

    def find(self, keys: np.ndarray, loops: Loops = None) -> np.ndarray:
        """1 + each key's index among those given, or 0 if it is absent."""
        return _find(loops, keys.ravel().view(np.int64), self).reshape(keys.shape)


@with_twin(lambda loops, wanted, index: loops.find_keys(wanted, index.tables))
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
        """Its keys (F,) and their rows (F, ...)."""
        return self.keys.keys[:-1].view(np.uint64), self.values[self.keys.rows[:-1]]

    def over(self, other: KeyedRows) -> KeyedRows:
        """The table with the other's rows too, for the keys that it lacks."""
        return self.with_rows(*map(np.concatenate, zip(self.entries(), other.entries(), strict=True)))

    @property
    def is_empty(self) -> bool:
        return len(self.values) == 1

    def of(self, keys: np.ndarray, loops: Loops = None) -> np.ndarray:
        """The row of each key."""
        return self.values.take(self.keys.find(keys, loops), 0)
