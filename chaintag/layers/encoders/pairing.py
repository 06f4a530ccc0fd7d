"""The last layer of the handout's biRNN-CRF, which pairs every context with every tag or tag bigram."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from chaintag import compiled

_CACHE = 2**19  # hidden units computed at once
_SAVED_BY_UNIT = 0.3e-9  # seconds
_LARGEST_FOR_EXP = 80  # beyond this, a factor might be 0 and the other infinite


def paired_scores(contexts: Tensor, tags: Tensor, theta: Tensor) -> Tensor:
    """(N, ...) θ · σ(context + tag), for `contexts` (N, H), `tags` (..., H) and `theta` (H,)."""
    columns = tags.reshape(-1, len(theta)).T.contiguous()  # (H, P)
    return _PairedScores.apply(contexts, columns, theta).unflatten(1, tags.shape[:-1])


class _PairedScores(torch.autograd.Function):
    """The (N, H, P) hidden layer is never held whole: it is made in pieces, and made again for the gradient."""

    @staticmethod
    def forward(ctx: Any, contexts: Tensor, tags: Tensor, theta: Tensor) -> Tensor:
        ctx.save_for_backward(contexts, tags, theta)
        scores = contexts.new_empty(len(contexts), tags.shape[1])
        ctx.loops = _loops_for(contexts, tags)
        if ctx.loops:
            ctx.factors = [each.detach().neg().exp_().contiguous().numpy() for each in (contexts, tags)]
            ctx.loops.paired_scores(*ctx.factors, theta.detach().numpy(), scores.numpy())
            return scores
        for rows, hidden in _pieces(contexts, tags):
            scores[rows] = torch.bmm(theta.expand(len(hidden), 1, -1), hidden)[:, 0]
        return scores

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        contexts, tags, theta = ctx.saved_tensors
        by_context, by_tag, by_theta = map(torch.zeros_like, ctx.saved_tensors)
        if ctx.loops:
            tables = gradient.contiguous(), by_context, by_tag, by_theta
            ctx.loops.paired_gradients(*ctx.factors, *(table.numpy() for table in tables))
        else:
            for rows, hidden in _pieces(contexts, tags):
                weighted = hidden * gradient[rows, None]
                by_theta += weighted.sum(2).sum(0)
                slope = weighted.addcmul_(weighted, hidden, value=-1)  # σ' = σ (1 - σ)
                by_context[rows] = slope.sum(2)
                by_tag += slope.sum(0)
        return by_context * theta, by_tag * theta[:, None], by_theta


def _loops_for(contexts: Tensor, tags: Tensor) -> Any:
    if not contexts.numel():
        return None
    loops = compiled.loops_on(contexts, saving=_SAVED_BY_UNIT * len(contexts) * tags.numel())
    return loops if loops and max(contexts.abs().max(), tags.abs().max()) < _LARGEST_FOR_EXP else None


def _pieces(contexts: Tensor, tags: Tensor) -> Iterator[tuple[slice, Tensor]]:
    span = max(1, _CACHE // tags.numel())
    for low in range(0, len(contexts), span):
        rows = slice(low, low + span)
        yield rows, (contexts[rows, :, None] + tags).sigmoid_()
