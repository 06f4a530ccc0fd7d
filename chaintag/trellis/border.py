"""Taking a bordered table apart, as one step of autograd. As slices it would cost more than forward-backward."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from chaintag.trellis.numbering import BOUNDARY


class MoveBorder(torch.autograd.Function):
    """Gives the unary scores with the border added at each sentence's two ends, and the table without it."""

    @staticmethod
    def forward(ctx: Any, unary: Tensor, table: Tensor, last: Tensor) -> tuple[Tensor, Tensor]:
        """`last` (width,) are the rows that close the sentences. The first rows open them."""
        ctx.last = last
        with_edges = unary.clone(memory_format=torch.contiguous_format)
        with_edges[: len(last)].add_(table[BOUNDARY, 1:])
        with_edges.index_copy_(0, last, with_edges.index_select(0, last).add_(table[1:, BOUNDARY]))
        return with_edges, table[1:, 1:].clone()

    @staticmethod
    def backward(ctx: Any, of_unary: Tensor, of_transitions: Tensor) -> tuple[Tensor, Tensor | None, None]:
        if not ctx.needs_input_grad[1]:
            return of_unary, None, None
        of_table = torch.nn.functional.pad(of_transitions, (1, 0, 1, 0))
        of_table[BOUNDARY, 1:] = of_unary[: len(ctx.last)].sum(0)
        of_table[1:, BOUNDARY] = of_unary.index_select(0, ctx.last).sum(0)
        return of_unary, of_table, None
