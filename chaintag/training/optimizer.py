"""Adam and Adagrad on dense or sparse gradients, with weight averaging.

torch.optim takes seconds to import, which is longer than most of our models take to train, and
it cannot average sparse updates without touching every row at every step.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

_BETA1, _BETA2 = 0.9, 0.99


@dataclass(frozen=True)
class Rule:
    """How one parameter moves: by lr · gradient / (its typical size + eps)."""

    lr: float
    adagrad: bool = False  # with one size for each row, which saves memory and tags better; otherwise Adam
    eps: float | Tensor = 1e-6


class Optimizer:
    """A sparse gradient updates only its own rows, and their statistics."""

    def __init__(self, rules: Sequence[tuple[Tensor, Rule]], average: int | None = None) -> None:
        self.parameters, self._rules = [parameter for parameter, _ in rules], [rule for _, rule in rules]
        self._average = average
        self.steps, self.rate = 0, 1.0  # `rate` scales every learning rate
        self._slots: list[dict[str, Tensor]] = []
        for parameter, rule in rules:
            names = ["square", *([] if rule.adagrad else ["mean"]), *([] if average is None else ["lag"])]
            self._slots.append(
                {
                    name: torch.zeros_like(parameter[..., :1] if rule.adagrad and name == "square" else parameter)
                    for name in names
                }
            )

    @torch.no_grad()
    def step(self, gradients: Sequence[Tensor | None]) -> None:
        self.steps += 1
        for parameter, rule, slots, gradient in zip(self.parameters, self._rules, self._slots, gradients, strict=True):
            if gradient is None:
                continue
            rows = None
            if gradient.is_sparse:
                gradient = gradient.coalesce()
                rows, gradient = gradient.indices()[0], gradient.values()
            direction = self._direction(rule, slots, rows, gradient)
            _add(parameter, rows, direction, -rule.lr * self.rate)
            if self._average is not None:
                _add(slots["lag"], rows, direction, -rule.lr * self.rate * (self.steps - 1) ** (self._average + 1))

    def _direction(self, rule: Rule, slots: dict[str, Tensor], rows: Tensor | None, gradient: Tensor) -> Tensor:
        moments = {
            name: table if rows is None else table.index_select(0, rows)
            for name, table in slots.items()
            if name != "lag"
        }
        if rule.adagrad:
            square = moments["square"].add_(gradient.square().sum(-1, keepdim=True))
        else:
            square = moments["square"].lerp_(gradient.square(), 1 - _BETA2) / (1 - _BETA2**self.steps)
            gradient = moments["mean"].lerp_(gradient, 1 - _BETA1) / (1 - _BETA1**self.steps)
        if rows is not None:
            for name, values in moments.items():
                slots[name].index_copy_(0, rows, values)
        return gradient * square.add(rule.eps**2).rsqrt_()

    @contextmanager
    def averaged(self) -> Iterator[None]:
        """Within the block, each parameter is its average over the steps so far, if we keep averages.

        With p = average + 1, the change Δ_s is in the fraction 1 - ((s - 1) / T)^p of the average, so
        θ_average = θ_T - Σ_s (s - 1)^p Δ_s / T^p. That sum is the `lag`.
        """
        latest = [parameter.data for parameter in self.parameters]
        if self._average is not None and self.steps:
            for parameter, slots in zip(self.parameters, self._slots, strict=True):
                parameter.data = parameter.data.sub(slots["lag"], alpha=self.steps ** -(self._average + 1))
        try:
            yield
        finally:
            for parameter, value in zip(self.parameters, latest, strict=True):
                parameter.data = value

    def state(self) -> dict[str, Any]:
        return {"steps": self.steps, "rate": self.rate, "slots": self._slots}

    def restore(self, state: dict[str, Any]) -> None:
        self.steps, self.rate = state["steps"], state["rate"]
        for slots, saved in zip(self._slots, state["slots"], strict=True):
            for name, table in slots.items():
                table.copy_(saved[name])


def _add(table: Tensor, rows: Tensor | None, values: Tensor, factor: float) -> None:
    if rows is None:
        table.add_(values, alpha=factor)
    else:
        table.index_add_(0, rows, values * factor)
