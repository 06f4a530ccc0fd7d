"""Looking up rows of a dense table."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from chaintag import compiled


def rows_of(table: Tensor, rows: np.ndarray) -> Tensor:
    """table[rows], with a gradient that is summed in a fixed order."""
    if table.requires_grad and (loops := compiled.loops_on(table)):
        return _LoopedSums.apply(table, rows.reshape(-1, 1), loops)
    return table.index_select(0, torch.from_numpy(rows).to(table.device))


def sums_of_rows(table: Tensor, rows: np.ndarray) -> Tensor:
    """table[rows].sum(1), for `rows` (n, F)."""
    if table.requires_grad and (loops := compiled.loops_on(table)):
        return _LoopedSums.apply(table, rows, loops)
    return torch.nn.functional.embedding_bag(torch.from_numpy(rows).to(table.device), table, mode="sum")


class _LoopedSums(torch.autograd.Function):
    """torch's own gradient takes longer than forward-backward does."""

    @staticmethod
    def forward(ctx: Any, table: Tensor, rows: np.ndarray, loops: Any) -> Tensor:
        ctx.shape, ctx.rows, ctx.loops = table.shape, np.ascontiguousarray(rows, np.int32), loops
        return torch.from_numpy(loops.sum_rows(table.detach().contiguous().numpy(), ctx.rows))

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        sums = np.zeros(ctx.shape, np.float32)
        ctx.loops.add_to_rows(sums, ctx.rows, gradient.contiguous().numpy())
        return torch.from_numpy(sums), None, None
