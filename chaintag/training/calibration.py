"""Temperature scaling, for models whose training loss leaves their scores too bold or too timid."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..trellis import Chain
from .objectives import conditional


@torch.no_grad()
def fit_sharpness(examples: Sequence[tuple[Chain, Tensor]]) -> float:
    """The factor on all scores, 1 / temperature, under which the examples' tags are likeliest."""

    def loss(log_factor: float) -> float:
        losses = (conditional(chain * math.exp(log_factor), tags).sum().item() for chain, tags in examples)
        return sum(losses) + log_factor**2  # the prior keeps a few easy sentences from sending it to infinity

    # Golden-section search: each round keeps one inner point and 62% of the interval.
    ratio, low, high = (math.sqrt(5) - 1) / 2, -3.0, 3.0
    inner = low + ratio * (high - low)
    best = loss(inner)
    while abs(high - low) > 0.02:
        other = high - ratio * (high - low)
        if (value := loss(other)) < best:
            high, inner, best = inner, other, value
        else:
            low, high = high, other
    return math.exp(inner)
