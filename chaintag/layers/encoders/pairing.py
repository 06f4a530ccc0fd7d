"""The last layer of the handout's biRNN-CRF, which pairs every context with every tag or tag bigram."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from chaintag.compiled import Loops, with_twin
from chaintag.hardware.devices import if_they_suit

_CACHE = 2**19  # hidden units computed at once
_LARGEST_FOR_EXP = 80  # beyond this, a factor might be 0 and the other infinite


def paired_scores(contexts: Tensor, tags: Tensor, theta: Tensor, loops: Loops = None) -> Tensor:
    """(N, ...) θ · σ(context + tag), for `contexts` (N, H), `tags` (..., H) and `theta` (H,)."""
    columns = tags.reshape(-1, len(theta)).T.contiguous()  # (H, P)
    return _PairedScores.apply(contexts, columns, theta, loops).unflatten(1, tags.shape[:-1])


class _PairedScores(torch.autograd.Function):
    """The (N, H, P) hidden layer is never held whole: it is made in pieces, and made again for the gradient."""

    @staticmethod
    def forward(ctx: Any, contexts: Tensor, tags: Tensor, theta: Tensor, loops: Loops) -> Tensor:
        ctx.save_for_backward(contexts, tags, theta)
        ctx.loops = loops if if_they_suit(loops, contexts) and _are_moderate(contexts, tags) else None
        return _scores(ctx.loops, contexts, tags, theta)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor, Tensor, None]:
        contexts, tags, theta = ctx.saved_tensors
        by_context, by_tag, by_theta = sums = tuple(map(torch.zeros_like, ctx.saved_tensors))
        _add_gradients(ctx.loops, contexts, tags, gradient, sums)
        return by_context * theta, by_tag * theta[:, None], by_theta, None


def _scores_in_loops(loops: Loops, contexts: Tensor, tags: Tensor, theta: Tensor) -> Tensor:
    scores = contexts.new_empty(len(contexts), tags.shape[1])
    loops.paired_scores(_factor(contexts), _factor(tags), theta.detach().numpy(), scores.numpy())
    return scores


@with_twin(_scores_in_loops)
def _scores(contexts: Tensor, tags: Tensor, theta: Tensor) -> Tensor:
    scores = contexts.new_empty(len(contexts), tags.shape[1])
    for rows, hidden in _pieces(contexts, tags):
        scores[rows] = torch.bmm(theta.expand(len(hidden), 1, -1), hidden)[:, 0]
    return scores


def _add_gradients_in_loops(
    loops: Loops, contexts: Tensor, tags: Tensor, gradient: Tensor, sums: tuple[Tensor, ...]
) -> None:
    tables = [table.numpy() for table in (gradient.contiguous(), *sums)]
    loops.paired_gradients(_factor(contexts), _factor(tags), *tables)


@with_twin(_add_gradients_in_loops)
def _add_gradients(contexts: Tensor, tags: Tensor, gradient: Tensor, sums: tuple[Tensor, ...]) -> None:
    """Add to the gradients of the contexts, the tags and θ. The first two are yet to be multiplied by θ."""
    by_context, by_tag, by_theta = sums
    for rows, hidden in _pieces(contexts, tags):
        weighted = hidden * gradient[rows, None]
        by_theta += weighted.sum(2).sum(0)
        slope = weighted.addcmul_(weighted, hidden, value=-1)  # σ' = σ (1 - σ)
        by_context[rows] = slope.sum(2)
        by_tag += slope.sum(0)


def _are_moderate(contexts: Tensor, tags: Tensor) -> bool:
    return bool(contexts.numel() and max(contexts.abs().max(), tags.abs().max()) < _LARGEST_FOR_EXP)


def _factor(values: Tensor) -> np.ndarray:
    """exp(-values), which the loops take in place of the values."""
    return values.detach().neg().exp_().contiguous().numpy()


def _pieces(contexts: Tensor, tags: Tensor) -> Iterator[tuple[slice, Tensor]]:
    span = max(1, _CACHE // tags.numel())
    for low in range(0, len(contexts), span):
        rows = slice(low, low + span)
        yield rows, (contexts[rows, :, None] + tags).sigmoid_()
