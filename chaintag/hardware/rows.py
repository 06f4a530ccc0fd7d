"""Looking up rows of a dense table, with gradients that are summed in a fixed order."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from chaintag.compiled import Loops, with_twin
from chaintag.hardware.devices import if_they_suit


def rows_of(table: Tensor, rows: np.ndarray, loops: Loops = None) -> Tensor:
    """table[rows], for `rows` (n,)."""
    if table.requires_grad and if_they_suit(loops, table):
        return _SumsInLoops.apply(table, rows.reshape(-1, 1), loops)
    return table.index_select(0, torch.from_numpy(rows).to(table.device))


def sums_of_rows(table: Tensor, rows: np.ndarray, loops: Loops = None) -> Tensor:
    """table[rows].sum(1), for `rows` (n, F)."""
    loops = if_they_suit(loops, table)
    return _SumsInLoops.apply(table, rows, loops) if loops and table.requires_grad else _sum_rows(loops, table, rows)


def _sum_rows_in_loops(loops: Loops, table: Tensor, rows: np.ndarray) -> Tensor:
    return torch.from_numpy(loops.sum_rows(table.detach().contiguous().numpy(), np.ascontiguousarray(rows, np.int32)))


@with_twin(_sum_rows_in_loops)
def _sum_rows(table: Tensor, rows: np.ndarray) -> Tensor:
    return torch.nn.functional.embedding_bag(torch.from_numpy(rows).to(table.device), table, mode="sum")


@with_twin(lambda loops, table, rows, values: loops.add_to_rows(table, rows, values))
def _add_to_rows(table: np.ndarray, rows: np.ndarray, values: np.ndarray) -> None:
    np.add.at(table, rows, values[:, None])


class _SumsInLoops(torch.autograd.Function):
    """Sums of rows with a gradient of their own, since torch's takes longer than forward-backward does."""

    @staticmethod
    def forward(ctx: Any, table: Tensor, rows: np.ndarray, loops: Loops) -> Tensor:
        ctx.shape, ctx.rows, ctx.loops = table.shape, np.ascontiguousarray(rows, np.int32), loops
        return _sum_rows(loops, table, ctx.rows)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        sums = np.zeros(ctx.shape, np.float32)
        _add_to_rows(ctx.loops, sums, ctx.rows, gradient.contiguous().numpy())
        return torch.from_numpy(sums), None, None
