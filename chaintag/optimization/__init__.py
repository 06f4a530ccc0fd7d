"""Ways to improve parameters: objectives, SGD and EM. Nothing here knows a model.

This file has `TrainingMethod`, which is all that the training loop asks of SGD or EM, and what those two share.
"""

from __future__ import annotations

import logging
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any, NamedTuple

from torch import Tensor

log = logging.getLogger(__name__)


class Step(NamedTuple):
    """What one update of the parameters reports."""

    sentences: int  # how many the step used
    loss: float  # of those sentences, per token


class TrainingMethod:
    """A way to improve the parameters. A subclass need only define `step`."""

    def step(self) -> Step:
        """Update the parameters once."""
        raise NotImplementedError

    def averaged(self) -> AbstractContextManager[None]:
        """A block within which the parameters are the ones to evaluate and keep."""
        return nullcontext()

    def slow_down(self) -> None:
        """Take shorter steps, since the last evaluation showed no gain."""

    def state(self) -> dict[str, Any]:
        """What a checkpoint must hold to resume the run."""
        return {}

    def restore(self, state: dict[str, Any]) -> None:
        """Resume from an earlier `state`."""


class Alternating(TrainingMethod):
    """Several methods that take turns, each updating parameters of its own."""

    def __init__(self, methods: Sequence[TrainingMethod]) -> None:
        self._methods = methods

    def step(self) -> Step:
        steps = [method.step() for method in self._methods]
        return Step(max(step.sentences for step in steps), sum(step.loss for step in steps))

    @contextmanager
    def averaged(self) -> Iterator[None]:
        with ExitStack() as stack:
            for method in self._methods:
                stack.enter_context(method.averaged())
            yield

    def slow_down(self) -> None:
        for method in self._methods:
            method.slow_down()

    def state(self) -> dict[str, Any]:
        return {"each": [method.state() for method in self._methods]}

    def restore(self, state: dict[str, Any]) -> None:
        for method, saved in zip(self._methods, state["each"], strict=True):
            method.restore(saved)


def skip_impossible(values: Tensor) -> Tensor:
    """(B,) the values with 0 for ±inf, since a sentence that the model rules out can teach it nothing."""
    impossible = values.isinf()
    if impossible.any():
        log.warning("Some training sentences have probability 0 under the model, and are skipped")
    return values.masked_fill(impossible, 0).float()
