"""The two numbers that are fitted on the dev data after training: the temperature and the outside penalty.

Temperature scaling is for models whose training loss leaves their scores too bold or too timid.

The outside penalty trades precision for recall. The likeliest tagging leaves out each doubtful span, which F1 punishes.
A penalty on each O that follows an O gives a span of n tokens a bonus of n + 1 times as much.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch

from chaintag.batches import Batch
from chaintag.corpora.text import TokenTable
from chaintag.inference.decode import DecodeOptions
from chaintag.models.base import Model
from chaintag.models.decoding import decode
from chaintag.optimization.objectives import conditional
from chaintag.scoring.scorer import headline_score
from chaintag.trellis import Potentials

_ENOUGH_TOKENS = 50_000  # to fit the temperature
_PENALTIES = np.arange(0, 3.1, 0.25)
_FEW_PENALTIES = (0, 1, 2, 3)  # for use before the temperature, usually about 1.5, is fitted
_LEAST_F1_GAIN = 0.001  # a smaller gain is luck


class CachedPotentials:
    """A text with a model's potentials for it, which are valid until the model's parameters change.

    With these, trying one more temperature or penalty does not run the model again.
    """

    def __init__(self, model: Model, text: TokenTable) -> None:
        self._model = model
        self._text = text
        self._potentials: dict[bytes, Potentials] = {}

    def batches(self) -> Iterator[Batch]:
        data = self._model.dataset(self._text)
        return data.batches_with_progress(self._model.batch_tokens(data))

    @torch.no_grad()
    def potentials(self, batch: Batch) -> Any:
        key = batch.sentences.tobytes()
        if key not in self._potentials:
            self._potentials[key] = self._model.potentials(batch)
        return self._potentials[key]

    def f1(self, outside_penalty: float) -> float:
        """The span F1 of the text, when it is decoded with this penalty."""
        tagging = decode(self._model, self._text, DecodeOptions(outside_penalty=outside_penalty), self.potentials)
        _, f1 = headline_score(self._model, self._text, tagging)
        return f1


def fit_temperature(dev: CachedPotentials) -> float:
    """Return the divisor of all the model's scores under which the tags of `dev` are likeliest."""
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
    """Return the argument at which a function is least. Each round keeps one inner point, and 62% of the interval."""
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


def fit_outside_penalty(dev: CachedPotentials) -> float:
    """Return the penalty under which the spans of `dev` get the best F1."""
    scores = np.array(list(map(dev.f1, _PENALTIES.tolist())))
    smoothed = np.convolve(np.pad(scores, 1, mode="edge"), [0.25, 0.5, 0.25], mode="valid")
    if smoothed.max() < scores[0] + _LEAST_F1_GAIN:
        return 0.0
    return float(_PENALTIES[smoothed.argmax()])


def best_f1(dev: CachedPotentials) -> float:
    """Return the F1 under the best of a few penalties. Early stopping watches this, as a finished model has one."""
    return max(map(dev.f1, _FEW_PENALTIES))
