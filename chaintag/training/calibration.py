"""Temperature scaling, for models whose training loss leaves their scores too bold or too timid."""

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
from chaintag.scoring.scorer import Scorer
from chaintag.trellis import Potentials

# The dev data with a model's potentials, so that trying one more temperature or penalty does not run the model.


class ScoredText:
    """A text with a model's potentials for it, which hold good until the model's parameters change."""

    def __init__(self, model: Model, text: TokenTable) -> None:
        self._model = model
        self._text = text
        self._potentials: dict[bytes, Potentials] = {}

    def batches(self) -> Iterator[Batch]:
        data = self._model.dataset(self._text)
        return data.shown_batches(self._model.batch_tokens(data))

    @torch.no_grad()
    def potentials(self, batch: Batch) -> Any:
        key = batch.sentences.tobytes()
        if key not in self._potentials:
            self._potentials[key] = self._model.potentials(batch)
        return self._potentials[key]

    def f1(self, outside_penalty: float) -> float:
        tagging = decode(self._model, self._text, DecodeOptions(outside_penalty=outside_penalty), self.potentials)
        _, f1 = Scorer.of(self._text, tagging, self._model).headline()
        return f1


# Temperature scaling, for models whose training loss leaves their scores too bold or too timid.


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


# Trading precision for recall. The likeliest tagging leaves out each doubtful span, which F1 punishes.
#
# A penalty on each O that follows an O gives a span of n tokens a bonus of n + 1 times as much.


_PENALTIES = np.arange(0, 3.1, 0.25)
_FEW_PENALTIES = (0, 1, 2, 3)  # before the temperature is fitted, which is about 1.5
_WORTHWHILE = 0.001  # of F1; a smaller gain is luck


def best_f1(dev: ScoredText) -> float:
    """The F1 under the best of a few penalties. Early stopping goes by it, as the finished model will have one."""
    return max(map(dev.f1, _FEW_PENALTIES))


def fit_outside_penalty(dev: ScoredText) -> float:
    """The penalty under which the spans of `dev` get the best F1."""
    scores = np.array(list(map(dev.f1, _PENALTIES.tolist())))
    smoothed = np.convolve(np.pad(scores, 1, mode="edge"), [0.25, 0.5, 0.25], mode="valid")
    if smoothed.max() < scores[0] + _WORTHWHILE:
        return 0.0
    return float(_PENALTIES[smoothed.argmax()])
