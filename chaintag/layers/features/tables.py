"""Tables with a row for each feature key that training met. Row 0, for any other key, is zero."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from chaintag import compiled
from chaintag.layers.dropout import survivors
from chaintag.layers.features.keys import KeyIndex, mix, sort_keys
from chaintag.runtime.compression import COARSE, FINE

_LEAST_WEIGHT = 0.05  # that is kept after training
_MOST_WEIGHTS = 2**26  # in one table; with very many tags, only the commonest features fit


class Table(nn.Module):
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
        keys = self.keys
        if self._indexed_keys is not keys:  # learning, loading and moving all replace them
            self._index = KeyIndex(self.known())
            self._indexed_keys = keys
        return self._index

    @property
    def is_empty(self) -> bool:
        return not self.keys.numel()

    def rows(self, keys: np.ndarray) -> np.ndarray:
        return self.index().find(keys)

    def array(self) -> np.ndarray:
        """The values, which on the CPU are not copied."""
        return self.values.detach().cpu().numpy()

    def known(self) -> np.ndarray:
        return self.keys.cpu().numpy().view(np.uint64)

    def replace(self, keys: np.ndarray, values: Tensor) -> None:
        """Hold these distinct `keys` (F,) and their `values` (F, ...), and no others."""
        self.keys = torch.from_numpy(keys.view(np.int64)).to(self.keys.device)
        values = torch.cat([self.values.detach()[:1], values.detach().to(self.values)])
        self.values = nn.Parameter(values) if isinstance(self.values, nn.Parameter) else values


class WordNumbers(NamedTuple):
    """A `WordTable` as it now stands, on the CPU."""

    keys: KeyIndex
    values: np.ndarray

    def of(self, words: np.ndarray) -> np.ndarray:
        """From the keys of whole words; 0 for an unknown one."""
        return self.values.take(self.keys.find(mix(words)), 0)


class WordTable(Table):
    """Whole numbers for words."""

    def numbers(self) -> WordNumbers:
        return WordNumbers(self.index(), self.array())


class SparseWeights(Table):
    """Trainable rows of `width` numbers, summed over an item's features."""

    def __init__(self, width: int, std: float = 0.0) -> None:
        super().__init__(nn.Parameter(torch.zeros(1, width)))
        self._std = std

    def learn(self, *groups: tuple[np.ndarray, np.ndarray | float]) -> None:
        """From groups of (keys, counts that broadcast to them), add a row for each new key counted 1 or more."""
        keys, totals = _total_by_key(groups)
        new = np.flatnonzero((totals >= 1) & (self.rows(keys) == 0))
        room = max(0, _MOST_WEIGHTS // self.values.shape[1] - len(self.values))
        new = new[np.argsort(-totals[new], kind="stable")[:room]]  # common rows lie together, and stay in cache

        old_rows = len(self.values)
        self.keys = torch.cat([self.keys, torch.from_numpy(keys[new].view(np.int64)).to(self.keys)])
        self.values = nn.Parameter(nn.functional.pad(self.values.detach(), (0, 0, 0, len(new))))
        if self._std:
            self.values.data[old_rows:].normal_(std=self._std)

    def clear(self) -> None:
        self.replace(self.known()[:0], self.values[:0])

    def prune(self, gently: bool = False) -> None:
        """For scores, after training: keep only the weights that have earned it, rounded so that they store well."""
        least, steps_in_one = (0.5 / FINE, FINE) if gently else (_LEAST_WEIGHT, COARSE)
        weights = self.values.detach()[1:]
        keep = torch.maximum(weights.amax(1), -weights.amin(1)) >= least
        weights = weights[keep]
        weights.masked_fill_(weights.abs() < least, 0).mul_(steps_in_one).round_().div_(steps_in_one)
        self.replace(self.known()[keep.cpu().numpy()], weights)

    def forward(self, rows: np.ndarray, dropout: float = 0.0) -> Tensor:
        """(n, F) rows -> (n, width). In training, each feature is left out with probability `dropout`."""
        if not (self.training and dropout):
            return _SumRows.apply(self.values, rows, None)
        kept = survivors(rows.shape, dropout).numpy()
        rows_or_zero = rows * kept  # much quicker than np.where on a random mask
        return _SumRows.apply(self.values, rows_or_zero, None) / (1 - dropout)

    def weighted(self, rows: np.ndarray, amounts: np.ndarray) -> Tensor:
        """The same, with each row multiplied by one of the `amounts` (n, F)."""
        return _SumRows.apply(self.values, rows, torch.from_numpy(amounts).to(self.values))


def _total_by_key(groups: Sequence[tuple[np.ndarray, np.ndarray | float]]) -> tuple[np.ndarray, np.ndarray]:
    """The distinct keys in order, and the sum of each one's counts. Those that sum to under 1 may be left out."""
    keys = np.concatenate([keys.ravel() for keys, _ in groups])
    counts = np.concatenate([np.broadcast_to(counts, keys.shape).ravel() for keys, counts in groups])
    if loops := compiled.loops(0):  # leaves far fewer to sort
        keys, counts = loops.total_by_key(keys, counts.astype(np.float64, copy=False))
        keys, counts = keys[counts >= 1], counts[counts >= 1]
    ordered, order = sort_keys(keys)
    run_starts = np.flatnonzero(np.diff(ordered, prepend=ordered[:1] - 1))
    return ordered[run_starts].view(np.uint64), np.add.reduceat(counts[order], run_starts)


class _SumRows(torch.autograd.Function):
    """X W for a sparse matrix X, of ones or of `amounts`.

    The gradient Xᵀ G is the same kind of sum, with each row of W once.
    """

    @staticmethod
    def forward(ctx: Any, weights: Tensor, rows: np.ndarray, amounts: Tensor | None) -> Tensor:
        ctx.amounts = amounts
        ctx.rows = torch.from_numpy(rows).to(weights.device)
        ctx.shape = weights.shape
        if not rows.size:
            return weights.new_zeros(len(rows), weights.shape[1])
        if amounts is None and ctx.needs_input_grad[0] and (loops := compiled.loops_on(weights)):
            return torch.from_numpy(loops.sum_rows(weights.numpy(force=True), np.ascontiguousarray(rows)))
        return nn.functional.embedding_bag(ctx.rows, weights.detach(), mode="sum", per_sample_weights=amounts)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        if ctx.amounts is None and (loops := compiled.loops_on(gradient)):
            arrays = ctx.rows.contiguous().numpy(), gradient.contiguous().numpy()
            touched, sums = map(torch.from_numpy, loops.sums_by_row(*arrays, ctx.shape[0]))
        else:
            touched, sums = _sums_by_row(ctx.rows, gradient, ctx.amounts)
        if sums.is_mps:  # which lacks sparse tensors
            return sums.new_zeros(ctx.shape).index_copy_(0, touched.long(), sums), None, None
        sparse = torch.sparse_coo_tensor(
            touched[None].long(), sums, ctx.shape, device=sums.device, is_coalesced=True, check_invariants=False
        )
        return sparse, None, None


def _sums_by_row(rows: Tensor, gradient: Tensor, amounts: Tensor | None) -> tuple[Tensor, Tensor]:
    """Sort the cells of `rows` by the row of W that they name. Row 0 stays zero, so it is left out."""
    cells = rows.flatten().nonzero()[:, 0]
    named, order = rows.flatten().index_select(0, cells).sort(stable=True)
    cells = cells.index_select(0, order)
    items = cells // max(1, rows.shape[1])
    if amounts is not None:
        amounts = amounts.flatten().index_select(0, cells)

    touched, uses = named.unique_consecutive(return_counts=True)
    starts = uses.cumsum(0) - uses
    return touched, nn.functional.embedding_bag(
        items, gradient.contiguous(), starts, mode="sum", per_sample_weights=amounts
    )
