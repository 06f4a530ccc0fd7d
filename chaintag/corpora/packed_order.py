"""The tokens of many sentences in time-major order. The top of trellis/packing.py has a diagram."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

import numpy as np


def offsets_of(lengths: np.ndarray) -> np.ndarray:
    """(S + 1,) where each sentence starts if they lie end to end, and where the last ends."""
    offsets = np.zeros(len(lengths) + 1, np.int64)
    np.add.accumulate(lengths, out=offsets[1:])
    return offsets


class PackedOrder:
    """The row of each token, for B sentences with N tokens in all."""

    def __init__(self, lengths: Sequence[int] | np.ndarray) -> None:
        self.lengths = np.asarray(lengths, dtype=np.int64)  # (B,)
        ended = np.bincount(self.lengths).cumsum()[:-1]  # how many sentences end before each position
        sizes = len(self.lengths) - ended
        self.sizes: list[int] = sizes.tolist()  # how many sentences reach each position
        self.width = self.sizes[0] if self.sizes else 0  # non-empty sentences; rows [:width] open them

        self._starts = sizes.cumsum() - sizes  # each position's first row
        self._position = np.repeat(np.arange(len(sizes)), sizes)  # (N,)
        self._rank = np.arange(len(self._position)) - self._starts[self._position]  # (N,) within its position
        longest_first = np.argsort(-self.lengths, kind="stable")
        self._sentence = longest_first[self._rank]  # (N,)

    def locate(self, offsets: np.ndarray) -> np.ndarray:
        """(N,) each row's index in a flat text in which sentence b begins at offsets[b]."""
        return offsets[self._sentence] + self._position

    def last_rows(self) -> np.ndarray:
        """(width,) the row that closes the sentence which each of rows [:width] opens."""
        lengths = self.lengths[self._sentence[: self.width]]
        return self._starts[lengths - 1] + self._rank[: self.width]

    def steps(self) -> list[tuple[slice, slice]]:
        """For each position but the first: the rows of the tokens before it, and its own rows."""
        starts = self._starts.tolist()
        return [
            (slice(before, before + size), slice(here, here + size))
            for (before, here), size in zip(pairwise(starts), self.sizes[1:], strict=True)
        ]
