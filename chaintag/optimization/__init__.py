"""Ways to improve parameters: objectives, SGD and EM. Nothing here knows a model."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any, NamedTuple

from torch import Tensor

log = logging.getLogger(__name__)


# What the training loop asks of SGD or EM.


class Step(NamedTuple):
    sentences: int  # how many it used
    loss: float  # theirs, per token


class TrainingMethod:
    """A way to improve the parameters. Only `step` is needed."""

    def step(self) -> Step:
        """Update the parameters once."""
        raise NotImplementedError

    def averaged(self) -> AbstractContextManager[None]:
        """A block within which the parameters are the ones to evaluate and keep."""
        return nullcontext()

    def slow_down(self) -> None:
        """Take shorter steps, since the last evaluation showed no gain."""

    def state(self) -> dict[str, Any]:
        return {}

    def restore(self, state: dict[str, Any]) -> None:
        """Go on from an earlier `state`."""


def skip_impossible(values: Tensor) -> Tensor:
    """(B,) the values with 0 for ±inf, since a sentence that the model rules out can teach it nothing."""
    impossible = values.isinf()
    if impossible.any():
        log.warning("Some training sentences have probability 0 under the model, and are skipped")
    return values.masked_fill(impossible, 0).float()


class Alternating(TrainingMethod):
    """Several methods, each for parameters of its own."""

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
        for method, its_state in zip(self._methods, state["each"], strict=True):
            method.restore(its_state)
