"""Minibatch stochastic gradient descent (section B.3)."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from itertools import count, islice
from typing import Any

import numpy as np
import torch
from torch import Tensor

from chaintag import devices, process
from chaintag.batches import Batch, Dataset
from chaintag.optimization import Step, TrainingMethod, skip_impossible
from chaintag.optimization.config import TrainConfig
from chaintag.optimization.optimizer import Optimizer, StepRule

_Gradients = list[Tensor | None]  # None for a parameter that played no part


class SGD(TrainingMethod):
    """Minimises `loss`, which gives (B,) losses for a batch of at most `batch_tokens`.

    The `widths` (S,) are the sentences' lengths as the network pads them, if it does not count in tokens.
    """

    def __init__(
        self,
        loss: Callable[[Batch], Tensor],
        rules: dict[Tensor, StepRule],
        data: Dataset,
        config: TrainConfig,
        batch_tokens: int,
        widths: np.ndarray | None = None,
    ) -> None:
        self._loss = loss
        self._data = data
        self._config = config
        self._batch_tokens = batch_tokens
        self._widths = data.text.lengths if widths is None else widths
        self._parameters = list(rules)
        self._optimizer = Optimizer(rules, config.average, data.kernels)
        self._anchors = [parameter.detach().clone() for parameter in rules] if config.anchor else []
        self._minibatches = _draw_minibatches(data.text.lengths, self._widths, config)

    def step(self) -> Step:
        sentences = next(self._minibatches)
        loss, gradients = self._loss_and_gradients(sentences)
        if self._config.reg or self._config.anchor:
            share = len(sentences) / len(self._data.text)
            gradients = list(map(_add, self._l2_gradients(share), gradients))
        self._optimizer.step(gradients, self._config.scheduled_rate(self._optimizer.steps, len(self._data.text)))
        tokens = int((self._data.text.lengths[sentences] + 1).sum())
        return Step(len(sentences), loss / tokens)

    def _loss_and_gradients(self, sentences: np.ndarray) -> tuple[float, _Gradients]:
        """The loss and its gradients, summed over a minibatch, which may take several batches and processes."""
        if len(sentences) >= process.world_size():
            local_sentences, copies = process.shard(sentences), 1
        else:  # every process must have a gradient to add, so each takes them all
            local_sentences, copies = sentences, process.world_size()

        total = 0.0
        gradients: _Gradients = [None] * len(self._parameters)
        for batch in self._data.batches(self._batch_tokens, local_sentences):
            loss = skip_impossible(self._loss(batch)) @ batch.weights / copies
            batch_gradients = torch.autograd.grad(loss, self._parameters, allow_unused=True)
            gradients = list(map(_add, gradients, batch_gradients))
            total += loss.item()

        gradients = [None if gradient is None else devices.all_reduce(gradient) for gradient in gradients]
        return sum(devices.all_gather(total)), gradients

    @torch.no_grad()
    def _l2_gradients(self, share: float) -> Iterator[Tensor]:
        """The gradients of this minibatch's `share` of reg ‖θ‖² + anchor ‖θ - θ_start‖²."""
        for i, parameter in enumerate(self._parameters):
            half_gradient = self._config.reg * parameter
            if self._anchors:
                half_gradient += self._config.anchor * (parameter - self._anchors[i])
            yield 2 * share * half_gradient.nan_to_num_(0, 0, 0)  # a parameter at -inf is a fixed zero probability

    def averaged(self) -> AbstractContextManager[None]:
        return self._optimizer.averaged()

    def slow_down(self) -> None:
        self._optimizer.rate *= self._config.decay

    def state(self) -> dict[str, Any]:
        return {"optimizer": self._optimizer.state(), "anchors": self._anchors}

    def restore(self, state: dict[str, Any]) -> None:
        self._optimizer.restore(state["optimizer"])
        for anchor, saved in zip(self._anchors, state["anchors"], strict=False):
            anchor.copy_(saved)
        from_the_start = _draw_minibatches(self._data.text.lengths, self._widths, self._config)
        self._minibatches = islice(from_the_start, self._optimizer.steps, None)


def _draw_minibatches(lengths: np.ndarray, widths: np.ndarray, config: TrainConfig) -> Iterator[np.ndarray]:
    """Yield minibatches for ever, reshuffled at each pass. They depend on the seed alone, so a run can resume."""
    minibatches_per_pass = math.ceil(len(lengths) / config.minibatch_size)
    for epoch in count():
        random = np.random.default_rng([config.seed, epoch])
        order = random.permutation(len(lengths))
        if config.bucketed:
            noise = random.uniform(1 - config.jitter, 1 + config.jitter, len(lengths))
            order = np.argsort(widths * noise)
        if config.even_tokens:
            minibatches = _split_by_tokens(order, lengths, minibatches_per_pass)
        else:
            minibatches = np.array_split(order, minibatches_per_pass)
        for i in random.permutation(len(minibatches)):
            yield minibatches[i]


def _split_by_tokens(order: np.ndarray, lengths: np.ndarray, parts: int) -> list[np.ndarray]:
    """Split the sentences into `parts` with like numbers of tokens. A very long sentence makes the parts fewer."""
    tokens_before = lengths[order].cumsum() - lengths[order]
    part = tokens_before * parts // lengths.sum()
    return np.split(order, np.flatnonzero(np.diff(part)) + 1)


def _add(first: Tensor | None, second: Tensor | None) -> Tensor | None:
    """The sum of two gradients, either of which may be missing."""
    if first is None:
        return second
    if second is None:
        return first
    return first + second
