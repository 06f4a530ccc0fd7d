"""Expectation maximisation (section B.5), and its variants that guess one tagging (B.4)."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .. import distributed, trellis
from ..batches import Batch, Dataset
from ..trellis import Potentials
from .loop import Method, possible
from .recipe import Recipe

_GUESS: dict[str, Callable[[Potentials], Tensor]] = {"hard-em": trellis.viterbi, "mc-em": trellis.sample}


class EM(Method):
    """For a model whose `potentials` come from `tables` of log-probabilities, which `maximize` refits to counts."""

    def __init__(
        self,
        tables: Callable[[], list[Tensor]],
        potentials: Callable[[Batch, list[Tensor]], Potentials],
        maximize: Callable[[list[Tensor]], None],
        data: Dataset,
        recipe: Recipe,
        size: int,
    ) -> None:
        self._tables, self._potentials, self._maximize = tables, potentials, maximize
        self._data, self._guess = data, _GUESS.get(recipe.method)
        self._batches = list(data.batches(size, distributed.share(np.arange(len(data.text)))))

    def step(self) -> tuple[int, float]:
        with torch.no_grad():
            tables = [table.detach().clone() for table in self._tables()]
        for table in tables:
            table.requires_grad_().grad = torch.zeros_like(table)
        total = 0.0
        # E step: the expected count of an event is ∂ log Z / ∂ its log-probability  (equation 27)
        for batch in self._batches:
            potentials, tags = self._potentials(batch, tables), batch.tags
            if self._guess:
                tags = self._guess(trellis.restrict(potentials, tags))
            likelihood = possible(trellis.log_z(potentials, tags)) @ batch.weights
            likelihood.backward(inputs=tables)
            total -= likelihood.item()
        self._maximize([distributed.add_up(table.grad) for table in tables])  # type: ignore[arg-type]
        text = self._data.text
        return len(text), sum(distributed.gather(total)) / (len(text.words) + len(text))
