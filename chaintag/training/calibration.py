"""Temperature scaling, for models whose training loss leaves their scores too bold or too timid."""

from __future__ import annotations

import math
from collections.abc import Callable

from chaintag.optimization.objectives import conditional
from chaintag.training.scored import ScoredText

_ENOUGH_TOKENS = 50_000  # to fit one number


def fit_temperature(dev: ScoredText) -> float:
    """The divisor of all the model's scores under which the tags of `dev` are likeliest."""
    examples = []
    for batch in dev.batches():
        is_early = batch.tensor(batch.data.text.offsets[batch.sentences] < _ENOUGH_TOKENS)  # (B,)
        if is_early.any():
            examples.append((dev.potentials(batch).select(is_early), batch.tau[is_early[batch.packing.sentence]]))

    def loss(log_factor: float) -> float:
        factor = math.exp(log_factor)
        total = sum(conditional(chain * factor, tags).sum().item() for chain, tags in examples)
        return total + log_factor**2  # the prior keeps a few easy sentences from sending it to infinity

    return 1 / math.exp(_golden_section_minimum(loss, -3.0, 3.0))


def _golden_section_minimum(function: Callable[[float], float], low: float, high: float) -> float:
    """Where a function is least. Each round keeps one inner point, and 62% of the interval."""
    ratio = (math.sqrt(5) - 1) / 2
    inner = low + ratio * (high - low)
    least = function(inner)
    while abs(high - low) > 0.02:
        other = high - ratio * (high - low)
        value = function(other)
        if value < least:
            high = inner
            inner, least = other, value
        else:
            low, high = high, other
    return inner
