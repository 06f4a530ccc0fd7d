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
        return _LoopedRows.apply(table, rows, loops)
    return table.index_select(0, torch.from_numpy(rows).to(table.device))


class _LoopedRows(torch.autograd.Function):
    """torch's own gradient takes longer than forward-backward does."""

    @staticmethod
    def forward(ctx: Any, table: Tensor, rows: np.ndarray, loops: Any) -> Tensor:
        ctx.shape, ctx.rows, ctx.loops = table.shape, rows, loops
        return table.index_select(0, torch.from_numpy(rows))

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        sums = np.zeros(ctx.shape, np.float32)
        ctx.loops.add_to_rows(sums, ctx.rows, gradient.contiguous().numpy())
        return torch.from_numpy(sums), None, None
