"""The scores at a sentence's two edges. Each class is one step of autograd, where slices would be many slow ones."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from chaintag.corpora.numbering import BOUNDARY


class SplitBorder(torch.autograd.Function):
    """Takes a bordered table apart: into the transitions (K, K), and the scores (K,) of starting and of ending."""

    @staticmethod
    def forward(ctx: Any, table: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return table[1:, 1:].clone(), table[BOUNDARY, 1:].clone(), table[1:, BOUNDARY].clone()

    @staticmethod
    def backward(ctx: Any, of_transitions: Tensor, of_start: Tensor, of_end: Tensor) -> Tensor:
        of_table = torch.nn.functional.pad(of_transitions, (1, 0, 1, 0))
        of_table[BOUNDARY, 1:] = of_start
        of_table[1:, BOUNDARY] = of_end
        return of_table


class AddEdges(torch.autograd.Function):
    """Adds `start` to the unary scores of the rows that open the sentences, and `end` to those of the `last` rows."""

    @staticmethod
    def forward(ctx: Any, unary: Tensor, start: Tensor, end: Tensor, last: Tensor) -> Tensor:
        ctx.last = last
        with_edges = unary.clone(memory_format=torch.contiguous_format)
        with_edges[: len(last)].add_(start)
        return with_edges.index_copy_(0, last, with_edges.index_select(0, last).add_(end))

    @staticmethod
    def backward(ctx: Any, of_unary: Tensor) -> tuple[Tensor, Tensor, Tensor, None]:
        # Where one `start` or `end` serves all the sentences, autograd sums these rows.
        return of_unary, of_unary[: len(ctx.last)], of_unary.index_select(0, ctx.last), None
