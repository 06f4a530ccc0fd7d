"""The order of a batch's tokens: time-major, longest sentence first, with no padding.

    sentences   a b      rows   c a | d b | e      sizes   2 2 1
                c d e

The sentences that reach a position are the first few of those that reached the one before, so a
step of any recurrence is one operation on two slices.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from chaintag.compiled import Kernels
from chaintag.corpora.text import PackedOrder, offsets_of


class Packing(PackedOrder):
    """Where each token of a batch lies, and where its neighbours do.

    There are `sizes[j]` rows at position j. The first `width` rows open the sentences that are not empty.
    """

    keeps_endings = False  # asks a `Chain` to keep the transition to EOS apart, which only showing α and β needs

    def __init__(
        self, lengths: Sequence[int] | np.ndarray, device: torch.device | str = "cpu", kernels: Kernels = None
    ) -> None:
        """The trellis runs on `device`, and uses the compiled `kernels` if there are any."""
        super().__init__(lengths)
        self.device = torch.device(device)
        self.kernels = kernels

    def pack(self, flat: Tensor) -> Tensor:
        """Reorder (N, ...) from one sentence after another into rows."""
        return flat.index_select(0, self._flat)

    def unpack(self, rows: Tensor) -> Tensor:
        """Reorder (N, ...) from rows into one sentence after another."""
        return torch.empty_like(rows).index_copy(0, self._flat, rows)

    def total(self, values: Tensor) -> Tensor:
        """(N,) -> (B,) sums by sentence."""
        wide = values.to(widest_float(self.device))
        return wide.new_zeros(len(self.lengths)).index_add(0, self.sentence, wide).to(values.dtype)

    def neighbours(self, offsets: Sequence[int]) -> Tensor:
        """(N, len(offsets)) the row that many tokens along, or N where that is outside the sentence."""
        position = self._position[:, None] + np.asarray(offsets)
        inside = (position >= 0) & (position < self.lengths[self._sentence, None])
        rows = self._starts[np.where(inside, position, 0)] + self._rank[:, None]
        return self._tensor(np.where(inside, rows, len(position)))

    def rows_in(self, other: Packing, offset: int) -> Tensor:
        """(N,) our tokens' rows in a packing of the same sentences with `offset` more tokens before each."""
        return self._tensor(other._starts[self._position + offset] + self._rank)

    def pad(self, rows: Tensor) -> Tensor:
        """(N, D) -> (positions, width, D), with zeros after each sentence's end."""
        grid = rows.new_zeros(len(self.sizes) * self.width, rows.shape[1]).index_copy(0, self._cells, rows)
        return grid.view(len(self.sizes), self.width, rows.shape[1])

    def unpad(self, grid: Tensor) -> Tensor:
        """(positions, width, D) -> (N, D)"""
        return grid.flatten(0, 1).index_select(0, self._cells)

    @cached_property
    def sentence(self) -> Tensor:
        """(N,) each row's sentence."""
        return self._tensor(self._sentence)

    @cached_property
    def rank(self) -> Tensor:
        """(N,) the row that opens this row's sentence."""
        return self._tensor(self._rank)

    @cached_property
    def previous(self) -> Tensor:
        """(N - width,) the row of the token before, for rows [width:]."""
        return self._tensor((self._starts[self._position - 1] + self._rank)[self.width :])

    @cached_property
    def mirror(self) -> Tensor:
        """(N,) the row as far from the sentence's end as this one is from its start."""
        from_the_end = self.lengths[self._sentence] - 1 - self._position
        return self._tensor(self._starts[from_the_end] + self._rank)

    @property
    def first(self) -> Tensor:
        """(width,) the rows that open the sentences."""
        return self.rank[: self.width]

    @cached_property
    def last(self) -> Tensor:
        """(width,) the row that closes the sentence which each of rows [:width] opens."""
        return self._tensor(self.last_rows())

    @cached_property
    def is_empty(self) -> Tensor:
        """(B,) whether each sentence has no tokens."""
        return self._tensor(self.lengths == 0)

    @cached_property
    def rows_by_sentence(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows (N,) of one sentence after another, and where each sentence starts among those (B + 1,)."""
        offsets = offsets_of(self.lengths)
        rows = np.empty(len(self._position), np.int64)
        rows[self.locate(offsets)] = np.arange(len(rows))
        return rows, offsets

    @cached_property
    def _flat(self) -> Tensor:
        """(N,) each row's index if the sentences are laid one after another."""
        return self._tensor(self.locate(offsets_of(self.lengths)))

    @cached_property
    def _cells(self) -> Tensor:
        """(N,) each row's index in a flattened (positions, width) grid."""
        return self._tensor(self._position * self.width + self._rank)

    def _tensor(self, array: np.ndarray) -> Tensor:
        with torch.inference_mode(False):  # a cached index may later serve autograd
            return torch.from_numpy(array).to(self.device)


def widest_float(device: torch.device) -> torch.dtype:
    """The dtype for long sums. MPS has no float64."""
    return torch.float32 if device.type == "mps" else torch.float64
