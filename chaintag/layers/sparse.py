"""Tables with a row for each feature key that training met. Row 0, for any other key, is zero."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from chaintag.archive import COARSE, FINE
from chaintag.batches import sums_of_rows
from chaintag.compiled import Kernels, with_kernel
from chaintag.corpora.counts import WordCounts
from chaintag.devices import usable_kernels
from chaintag.features.hashing import KeyedRows, KeyIndex
from chaintag.features.spelling import ambiguity_classes
from chaintag.layers.parameters import dropout_mask

_MIN_WEIGHT = 0.05  # pruning drops any smaller weight
_MAX_WEIGHTS = 2**26  # in one table; with very many tags, only the commonest features fit


class Table(nn.Module):
    """A row of values for each of F hashed keys, after a row 0 for any other key."""

    keys: Tensor  # (F,)
    values: Tensor  # (1 + F, ...)

    def __init__(self, values: Tensor) -> None:
        super().__init__()
        self.register_buffer("keys", torch.zeros(0, dtype=torch.int64))
        if isinstance(values, nn.Parameter):
            self.register_parameter("values", values)
        else:
            self.register_buffer("values", values)
        self._index = KeyIndex(np.zeros(0, np.uint64))
        self._indexed_keys: Tensor | None = None

    def index(self) -> KeyIndex:
        """The hash index of the keys, which is rebuilt whenever they have been replaced."""
        keys = self.keys
        if self._indexed_keys is not keys:  # learning, loading and moving all replace them
            self._index = KeyIndex(self.key_array())
            self._indexed_keys = keys
        return self._index

    @property
    def is_empty(self) -> bool:
        return not self.keys.numel()

    def rows(self, keys: np.ndarray, kernels: Kernels = None) -> np.ndarray:
        """The row of each key, or 0 if the table lacks it."""
        return self.index().find(keys, kernels)

    def keyed_rows(self) -> KeyedRows:
        """A copy of the table as it now stands, in numpy."""
        return KeyedRows(self.index(), self.values.detach().cpu().numpy().copy())

    def key_array(self) -> np.ndarray:
        """(F,) the keys, as numpy's unsigned integers."""
        return self.keys.cpu().numpy().view(np.uint64)

    def replace(self, keys: np.ndarray, values: Tensor) -> None:
        """Hold these distinct `keys` (F,) and their `values` (F, ...), and no others."""
        self.keys = torch.from_numpy(keys.view(np.int64)).to(self.keys.device)
        values = torch.cat([self.values.detach()[:1], values.detach().to(self.values)])
        self.values = nn.Parameter(values) if isinstance(self.values, nn.Parameter) else values


class AmbiguityClasses(Table):
    """Each tagged word's ambiguity class, which is an attribute of the words that resemble it."""

    def __init__(self) -> None:
        super().__init__(torch.zeros(1, dtype=torch.int32))

    def learn(self, counts: WordCounts) -> None:
        keys, classes = ambiguity_classes(counts)
        self.replace(keys, torch.from_numpy(classes))


class SparseWeights(Table):
    """Trainable rows of `width` numbers, summed over an item's features."""

    def __init__(self, width: int, std: float = 0.0) -> None:
        super().__init__(nn.Parameter(torch.zeros(1, width)))
        self._std = std

    def learn(self, *groups: tuple[np.ndarray, np.ndarray | float]) -> None:
        """Add a row for each new key whose counts sum to 1 or more. Each group is (keys, counts that broadcast)."""
        all_keys = np.concatenate([keys.ravel() for keys, _ in groups])
        all_counts = np.concatenate([np.broadcast_to(counts, keys.shape).ravel() for keys, counts in groups])
        keys, totals = _common_keys(all_keys, all_counts.astype(np.float64, copy=False))
        new = np.flatnonzero(self.rows(keys) == 0)
        room = max(0, _MAX_WEIGHTS // self.values.shape[1] - len(self.values))
        new = new[np.argsort(-totals[new], kind="stable")[:room]]  # common rows lie together, and stay in cache

        old_rows = len(self.values)
        self.keys = torch.cat([self.keys, torch.from_numpy(keys[new].view(np.int64)).to(self.keys)])
        self.values = nn.Parameter(nn.functional.pad(self.values.detach(), (0, 0, 0, len(new))))
        if self._std:
            self.values.data[old_rows:].normal_(std=self._std)

    def clear(self) -> None:
        """Remove every key."""
        self.replace(self.key_array()[:0], self.values[:0])

    def prune(self, gently: bool = False) -> None:
        """Drop the weights that training left small, and round the rest so that they compress well."""
        threshold, steps_in_one = (0.5 / FINE, FINE) if gently else (_MIN_WEIGHT, COARSE)
        weights = self.values.detach()[1:]
        keep = torch.maximum(weights.amax(1), -weights.amin(1)) >= threshold
        weights = weights[keep]
        weights.masked_fill_(weights.abs() < threshold, 0).mul_(steps_in_one).round_().div_(steps_in_one)
        self.replace(self.key_array()[keep.cpu().numpy()], weights)

    def forward(self, rows: np.ndarray, dropout: float = 0.0, kernels: Kernels = None) -> Tensor:
        """(n, width) the sum of each item's `rows` (n, F). Training leaves each out with probability `dropout`."""
        if not (self.training and dropout):
            return _SumRows.apply(self.values, rows, None, kernels)
        kept = dropout_mask(rows.shape, dropout).numpy()
        rows_or_zero = rows * kept  # much quicker than np.where on a random mask
        return _SumRows.apply(self.values, rows_or_zero, None, kernels) / (1 - dropout)

    def weighted(self, rows: np.ndarray, amounts: np.ndarray) -> Tensor:
        """(n, width) sums in which each row is multiplied by one of the `amounts` (n, F)."""
        return _SumRows.apply(self.values, rows, torch.from_numpy(amounts).to(self.values), None)


def _common_keys(keys: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct keys whose counts sum to 1 or more, in order, and those sums."""
    signed, places = torch.from_numpy(keys.view(np.int64)).sort()  # torch's radix sort is quicker than numpy's
    ordered, order = signed.numpy().view(np.uint64), places.numpy()
    run_starts = np.flatnonzero(np.diff(ordered, prepend=~ordered[:1]))
    totals = np.add.reduceat(counts[order], run_starts)
    return ordered[run_starts][totals >= 1], totals[totals >= 1]


class _SumRows(torch.autograd.Function):
    """X W for a sparse matrix X, of ones or of `amounts`.

    The gradient Xᵀ G is the same kind of sum, with each row of W once.
    """

    @staticmethod
    def forward(ctx: Any, weights: Tensor, rows: np.ndarray, amounts: Tensor | None, kernels: Kernels) -> Tensor:
        ctx.rows, ctx.amounts, ctx.shape, ctx.kernels = rows, amounts, weights.shape, kernels
        if not rows.size:
            return weights.new_zeros(len(rows), weights.shape[1])
        if amounts is None:
            return sums_of_rows(weights.detach(), rows, kernels)
        cells = torch.from_numpy(rows).to(weights.device)
        return nn.functional.embedding_bag(cells, weights.detach(), mode="sum", per_sample_weights=amounts)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None, None]:
        touched, sums = _sums_by_row(
            usable_kernels(ctx.kernels, gradient), ctx.rows, gradient, ctx.amounts, ctx.shape[0]
        )
        if sums.is_mps:  # which lacks sparse tensors
            return sums.new_zeros(ctx.shape).index_copy_(0, touched.long(), sums), None, None, None
        sparse = torch.sparse_coo_tensor(
            touched[None].long(), sums, ctx.shape, device=sums.device, is_coalesced=True, check_invariants=False
        )
        return sparse, None, None, None


def _sums_by_row_compiled(
    kernels: Kernels, item_rows: np.ndarray, gradient: Tensor, amounts: Tensor | None, size: int
) -> tuple[Tensor, Tensor]:
    assert amounts is None
    touched, sums = kernels.sums_by_row(np.ascontiguousarray(item_rows), gradient.contiguous().numpy(), size)
    return torch.from_numpy(touched), torch.from_numpy(sums)


@with_kernel(_sums_by_row_compiled)
def _sums_by_row(item_rows: np.ndarray, gradient: Tensor, amounts: Tensor | None, size: int) -> tuple[Tensor, Tensor]:
    """The rows of W that occur in `item_rows`, and the gradient of each. Row 0 stays zero, so it is left out.

    W has `size` rows.
    """
    rows = torch.from_numpy(item_rows).to(gradient.device)
    cells = rows.flatten().nonzero()[:, 0]
    sorted_rows, order = rows.flatten().index_select(0, cells).sort(stable=True)
    cells = cells.index_select(0, order)
    items = cells // max(1, rows.shape[1])
    if amounts is not None:
        amounts = amounts.flatten().index_select(0, cells)

    touched, uses = sorted_rows.unique_consecutive(return_counts=True)
    starts = uses.cumsum(0) - uses
    sums = nn.functional.embedding_bag(items, gradient.contiguous(), starts, mode="sum", per_sample_weights=amounts)
    return touched, sums
