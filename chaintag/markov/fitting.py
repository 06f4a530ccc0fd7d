"""The M step: fitting softmax parameters to counts."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn


def log_likelihood(counts: Sequence[Tensor], tables: Sequence[Tensor]) -> Tensor:
    """Σ count · log p, with no term for an event that the tables rule out."""
    terms = [(c * table.masked_fill(table.isneginf(), 0)).sum() for c, table in zip(counts, tables, strict=True)]
    return torch.stack(terms).sum()


@torch.no_grad()
def set_softmax(free: Tensor, counts: Tensor, axis: int, rest: Tensor | float = 0.0) -> None:
    """Make softmax(free + rest) the ratios of `counts`. A distribution with no counts at all stays as it is."""
    free.copy_((counts.log() - rest).where(counts.sum(axis, keepdim=True) > 0, free))


def climb(parameters: list[nn.Parameter], objective: Callable[[], Tensor]) -> None:
    """Raise `objective` where there is no closed form. The line search never lets it fall (generalised EM)."""
    optimizer = torch.optim.LBFGS(parameters, max_iter=100, history_size=10, line_search_fn="strong_wolfe")

    def closure() -> Tensor:
        optimizer.zero_grad()
        loss = -objective()
        loss.backward(inputs=parameters)
        return loss.detach()

    optimizer.step(closure)
    optimizer.zero_grad()
