"""Minibatch stochastic gradient descent (section B.3)."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from itertools import count, islice
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import distributed
from ..batches import Batch, Dataset
from .loop import Method, possible
from .optimizer import Optimizer, Rule
from .recipe import Recipe


class SGD(Method):
    """Descends on `loss`, which gives (B,) losses for a batch of at most `size` tokens."""

    def __init__(
        self,
        loss: Callable[[Batch], Tensor],
        rules: Sequence[tuple[Tensor, Rule]],
        data: Dataset,
        recipe: Recipe,
        size: int,
    ) -> None:
        self._loss, self._data, self._recipe, self._size = loss, data, recipe, size
        self._optimizer = Optimizer(rules, recipe.average)
        self._anchors = [p.detach().clone() for p in self._optimizer.parameters] if recipe.anchor else []
        self._minibatches = self._draw()

    def step(self) -> tuple[int, float]:
        sentences, parameters = next(self._minibatches), self._optimizer.parameters
        gradients: list[Tensor | None] = [None] * len(parameters)
        total = 0.0
        # With fewer sentences than processes, each takes them all: every process must have a gradient to add.
        shared = len(sentences) >= distributed.size()
        for batch in self._data.batches(self._size, distributed.share(sentences) if shared else sentences):
            loss = possible(self._loss(batch)) @ batch.weights / (1 if shared else distributed.size())
            gradients = list(map(_add, gradients, torch.autograd.grad(loss, parameters, allow_unused=True)))
            total += loss.item()
        gradients = [None if gradient is None else distributed.add_up(gradient) for gradient in gradients]
        self._optimizer.step(self._penalised(gradients, len(sentences) / len(self._data.text)))
        return len(sentences), sum(distributed.gather(total)) / (self._data.text.lengths[sentences] + 1).sum().item()

    @torch.no_grad()
    def _penalised(self, gradients: list[Tensor | None], share: float) -> list[Tensor | None]:
        """Add this minibatch's `share` of the L2 terms. A parameter at -inf is a fixed zero probability."""
        parameters, reg, anchor = self._optimizer.parameters, self._recipe.reg, self._recipe.anchor
        if reg or anchor:
            pulls = [reg * p for p in parameters]
            for pull, p, start in zip(pulls, parameters, self._anchors, strict=False):
                pull += anchor * (p - start)
            return [_add(2 * share * pull.nan_to_num_(0, 0, 0), g) for pull, g in zip(pulls, gradients, strict=True)]
        return gradients

    def _draw(self) -> Iterator[np.ndarray]:
        """Minibatches for ever, reshuffled at each pass. They depend on the seed alone, so a run can resume."""
        lengths, size = self._data.text.lengths, self._recipe.minibatch_size
        for epoch in count():
            random = np.random.default_rng([self._recipe.seed, epoch])
            order = random.permutation(len(lengths))
            if self._recipe.bucketed:  # the noise varies who shares a minibatch
                order = np.argsort(lengths * random.uniform(0.85, 1.15, len(lengths)))
            minibatches = np.array_split(order, -(-len(order) // size))
            yield from (minibatches[i] for i in random.permutation(len(minibatches)))

    def averaged(self) -> AbstractContextManager[None]:
        return self._optimizer.averaged()

    def slow_down(self) -> None:
        self._optimizer.rate *= self._recipe.decay

    def state(self) -> dict[str, Any]:
        return {"optimizer": self._optimizer.state(), "anchors": self._anchors}

    def restore(self, state: dict[str, Any]) -> None:
        self._optimizer.restore(state["optimizer"])
        for anchor, saved in zip(self._anchors, state["anchors"], strict=False):
            anchor.copy_(saved)
        self._minibatches = islice(self._draw(), self._optimizer.steps, None)


def _add(a: Tensor | None, b: Tensor | None) -> Tensor | None:
    return b if a is None else a if b is None else a + b
