"""The biRNN-CRF's last layer, θ · σ(context + tag), and its gradient.

σ(c + t) = 1 / (1 + exp(-c) exp(-t)). The loops are given those two factors, (N, H) and (H, P), so no pair needs an exp.
"""

from __future__ import annotations

from typing import Any

from numpy import ndarray as Array

from chaintag.compiled.jit import loop, step
from chaintag.compiled.simd import LANES, add_to_part, load_part, splat, store_part, total


@step
def _sigmoid(contexts: Array, tags: Array, n: int, h: int, p: int) -> Any:
    return splat(1) / (splat(1) + splat(contexts[n, h]) * load_part(tags, h, p, 0))


@loop
def paired_scores(contexts: Array, tags: Array, theta: Array, scores: Array) -> None:
    """Fill `scores` (N, P) with θ · σ(context + tag)."""
    for n in range(len(contexts)):
        for p in range(0, tags.shape[1], LANES):
            sums = splat(0)
            for h in range(len(theta)):
                sums = sums + splat(theta[h]) * _sigmoid(contexts, tags, n, h, p)
            store_part(scores, n, p, sums)


@loop
def paired_gradients(
    contexts: Array, tags: Array, gradient: Array, by_context: Array, by_tag: Array, by_theta: Array
) -> None:
    """Add to the gradients of the contexts, the tags and θ. The first two are yet to be multiplied by θ."""
    for n in range(len(contexts)):
        for h in range(len(by_theta)):
            of_context = of_theta = splat(0)
            for p in range(0, tags.shape[1], LANES):
                hidden = _sigmoid(contexts, tags, n, h, p)
                weighted = hidden * load_part(gradient, n, p, 0)
                slope = weighted - weighted * hidden  # σ' = σ (1 - σ)
                of_theta, of_context = of_theta + weighted, of_context + slope
                add_to_part(by_tag, h, p, slope)
            by_context[n, h] += total(of_context)
            by_theta[h] += total(of_theta)
