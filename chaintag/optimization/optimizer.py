"""Adam and Adagrad on dense or sparse gradients, with weight averaging.

torch.optim takes seconds to import, which is longer than most of our models take to train, and
it cannot average sparse updates without touching every row at every step.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from chaintag.compiled import Kernels, with_kernel
from chaintag.devices import usable_kernels

_BETA1 = 0.9
_BETA2 = 0.99

_Slots = dict[str, Tensor]  # one parameter's running statistics
_Rows = Tensor | None  # the rows that a sparse gradient touches, or None for all


@dataclass(frozen=True)
class StepRule:
    """How one parameter moves: by lr · gradient / √(its typical square + eps²)."""

    lr: float
    adagrad: bool = False  # with one sum of squares for each row, which saves memory and tags better; otherwise Adam
    eps: float | Tensor = 1e-6


class Optimizer:
    """Moves each parameter by its rule. A sparse gradient updates only its own rows, and their statistics.

    With an `average`, step s has a weight in proportion to s ** average in the parameters that `averaged` shows.
    """

    def __init__(self, rules: dict[Tensor, StepRule], average: int | None = None, kernels: Kernels = None) -> None:
        self._kernels = kernels
        self._rules = rules
        self._average = average
        self._slots = [self._new_slots(parameter, rule) for parameter, rule in rules.items()]
        self.steps = 0
        self.rate = 1.0  # scales every learning rate

    def _new_slots(self, parameter: Tensor, rule: StepRule) -> _Slots:
        if rule.adagrad:
            slots = {"square": torch.zeros_like(parameter[..., :1])}
        else:
            slots = {"square": torch.zeros_like(parameter), "mean": torch.zeros_like(parameter)}
        if self._average is not None:
            slots["lag"] = torch.zeros_like(parameter)
        return slots

    @torch.no_grad()
    def step(self, gradients: Sequence[Tensor | None], scheduled_rate: float = 1.0) -> None:
        """Take one step. `scheduled_rate` scales only Adam's learning rates, since Adagrad's shrink by themselves."""
        self.steps += 1
        for (parameter, rule), slots, gradient in zip(self._rules.items(), self._slots, gradients, strict=True):
            if gradient is None:
                continue
            rows = None
            if gradient.is_sparse:
                gradient = gradient.coalesce()
                rows, gradient = gradient.indices()[0], gradient.values()
            step_size = -rule.lr * self.rate * (1.0 if rule.adagrad else scheduled_rate)
            lag_factor = None if self._average is None else float(self.steps - 1) ** (self._average + 1)
            update = _Update(parameter, rule, slots, rows, gradient, step_size, self.steps, lag_factor)
            kernels = usable_kernels(self._kernels, parameter) if update.suits_kernels else None
            _apply(kernels, update)

    @contextmanager
    def averaged(self) -> Iterator[None]:
        """Within the block, each parameter is its average over the steps so far, if we keep averages.

        With p = average + 1, the change Δ_s is in the fraction 1 - ((s - 1) / T)^p of the average, so
        θ_average = θ_T - Σ_s (s - 1)^p Δ_s / T^p. That sum is the `lag`.
        """
        latest = {}
        if self._average is not None and self.steps:
            for parameter, slots in zip(self._rules, self._slots, strict=True):
                latest[parameter] = parameter.detach().clone()
                # In place, since cuDNN wants an LSTM's weights to stay where it put them.
                parameter.detach().sub_(slots["lag"], alpha=self.steps ** -(self._average + 1))
        try:
            yield
        finally:
            for parameter, value in latest.items():
                parameter.detach().copy_(value)

    def state(self) -> dict[str, Any]:
        return {"steps": self.steps, "rate": self.rate, "slots": self._slots}

    def restore(self, state: dict[str, Any]) -> None:
        self.steps = state["steps"]
        self.rate = state["rate"]
        for slots, saved in zip(self._slots, state["slots"], strict=True):
            for name, table in slots.items():
                table.copy_(saved[name])


class _Update(NamedTuple):
    """One step of one parameter."""

    parameter: Tensor
    rule: StepRule
    slots: _Slots
    rows: _Rows
    gradient: Tensor  # of those rows
    step_size: float  # the learning rate, negated
    step: int  # counted from 1
    lag_factor: float | None  # see `Optimizer.averaged`

    @property
    def suits_kernels(self) -> bool:
        """Whether there is a compiled kernel for this kind of update."""
        is_sparse_and_averaged = self.rows is not None and self.lag_factor is not None
        return is_sparse_and_averaged and self.parameter.is_contiguous() and isinstance(self.rule.eps, float)


def _apply_compiled(kernels: Kernels, update: _Update) -> None:
    parameter, rule, slots, rows, gradient, step_size, step, lag_factor = update
    assert rows is not None
    names = ("square", "lag") if rule.adagrad else ("mean", "square", "lag")
    tensors = parameter.detach(), *(slots[name] for name in names), rows.contiguous(), gradient.contiguous()
    arrays = [tensor.numpy() for tensor in tensors]
    if rule.adagrad:
        kernels.adagrad_rows(*arrays, rule.eps, step_size, lag_factor)
    else:
        kernels.adam_rows(*arrays, (_BETA1, _BETA2), step, rule.eps, step_size, lag_factor)


@with_kernel(_apply_compiled)
def _apply(update: _Update) -> None:
    parameter, rule, slots, rows, gradient, step_size, step, lag_factor = update
    if rule.adagrad:
        change = _adagrad(slots, rows, gradient, rule.eps, step_size)
    else:
        change = _adam(slots, rows, gradient, rule.eps, step).mul_(step_size)
    _add(parameter, rows, change)
    if lag_factor is not None:
        _add(slots["lag"], rows, change.mul_(lag_factor))


def _adam(slots: _Slots, rows: _Rows, gradient: Tensor, eps: float | Tensor, step: int) -> Tensor:
    """mean / √(square + eps²), for running averages that are corrected for having started at 0."""
    mean = _read(slots["mean"], rows).lerp_(gradient, 1 - _BETA1)
    square = _read(slots["square"], rows).mul_(_BETA2).addcmul_(gradient, gradient, value=1 - _BETA2)
    _write_back(slots["mean"], rows, mean)
    _write_back(slots["square"], rows, square)
    corrected_square = square / (1 - _BETA2**step)
    return corrected_square.add_(eps**2).rsqrt_().mul_(mean).div_(1 - _BETA1**step)


def _adagrad(slots: _Slots, rows: _Rows, gradient: Tensor, eps: float | Tensor, step_size: float) -> Tensor:
    """step_size · gradient / √(the sum of all its squares so far + eps²)"""
    square = _read(slots["square"], rows).add_(torch.linalg.vector_norm(gradient, dim=-1, keepdim=True).square_())
    _write_back(slots["square"], rows, square)
    scale = square.add(eps**2).rsqrt_().mul_(step_size)
    return gradient * scale if rows is None else gradient.mul_(scale)  # a sparse one is large, and may be overwritten


def _read(table: Tensor, rows: _Rows) -> Tensor:
    """The table itself, or a copy of some rows."""
    return table if rows is None else table.index_select(0, rows)


def _write_back(table: Tensor, rows: _Rows, values: Tensor) -> None:
    if rows is not None:
        table.index_copy_(0, rows, values)


def _add(table: Tensor, rows: _Rows, values: Tensor) -> None:
    if rows is None:
        table.add_(values)
    else:
        table.index_add_(0, rows, values)
