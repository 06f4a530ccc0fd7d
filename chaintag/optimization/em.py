"""Expectation maximisation (section B.5), and its variants that guess one tagging (B.4)."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from chaintag import devices, process, trellis
from chaintag.batches import Batch, Dataset
from chaintag.optimization import Step, TrainingMethod, skip_impossible
from chaintag.trellis import Potentials

_DECODERS: dict[str, Callable[[Potentials], Tensor]] = {"hard-em": trellis.viterbi, "mc-em": trellis.sample}


class EM(TrainingMethod):
    """Each step is an E step and then `maximize`, which is given the expected counts for each of the model's tables."""

    def __init__(
        self, model: _TabularModel, maximize: Callable[..., None], data: Dataset, variant: str, batch_tokens: int
    ) -> None:
        self._model = model
        self._maximize = maximize
        self._text = data.text
        self._decode = _DECODERS.get(variant)
        self._batches = list(data.batches(batch_tokens, process.shard(np.arange(len(data.text)))))

    def step(self) -> Step:
        counts, log_likelihood = self._e_step()
        self._maximize(*counts)
        return Step(len(self._text), -log_likelihood / self._text.size_with_eos)

    def _e_step(self) -> tuple[list[Tensor], float]:
        """The E step. The expected count of an event is ∂ log Z / ∂ its log-probability  (equation 27)."""
        with torch.no_grad():
            tables = [table.detach().clone().requires_grad_() for table in self._model.log_tables()]
        counts = [torch.zeros_like(table) for table in tables]
        for table, count in zip(tables, counts, strict=True):
            table.grad = count  # where `backward` adds them up

        total = 0.0
        for batch in self._batches:
            potentials = self._model.training_potentials(batch, tables)
            tau = batch.tau
            if self._decode:
                tau = self._decode(trellis.restrict(potentials, tau))
            log_likelihood = skip_impossible(trellis.log_z(potentials, tau)) @ batch.weights
            log_likelihood.backward(inputs=tables)
            total += log_likelihood.item()
        return [devices.all_reduce(count) for count in counts], sum(devices.all_gather(total))


class _TabularModel(Protocol):
    """A model whose potentials come from tables of log-probabilities."""

    def log_tables(self) -> Sequence[Tensor]: ...

    def training_potentials(self, batch: Batch, tables: Sequence[Tensor]) -> Potentials: ...
