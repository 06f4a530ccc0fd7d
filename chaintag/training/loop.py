"""The training loop: step, evaluate at intervals, keep the best, and stop when the gains do."""

from __future__ import annotations

import logging
import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import asdict, dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from .. import ChaintagError, distributed
from ..console import Interrupted
from ..devices import random_state, set_random_state
from .recipe import Recipe

log = logging.getLogger(__name__)

CHECKPOINT_SECONDS = 120
_DIVERGED = 1000  # nats a token; guessing uniformly among a million words costs 14


class Stopped(Interrupted):
    """A signal stopped training between two steps, so the best model so far is sound."""


class Method:
    """A way to improve the parameters. Only `step` is needed."""

    def step(self) -> tuple[int, float]:
        """Update once. Returns the number of sentences used, and their loss per token."""
        raise NotImplementedError

    def averaged(self) -> AbstractContextManager[None]:
        """A block within which the parameters are the ones to evaluate and keep."""
        return nullcontext()

    def slow_down(self) -> None:
        """The last evaluation showed no gain."""

    def state(self) -> dict[str, Any]:
        return {}

    def restore(self, state: dict[str, Any]) -> None:
        """Go on from an earlier `state`."""


@dataclass
class Progress:
    seen: int = 0  # sentences
    evaluated: int = 0  # `seen` at the last evaluation
    best: float = math.inf
    best_seen: int = 0
    stale: int = 0  # evaluations since the last gain
    total: float = 0.0  # training loss since the last evaluation, weighted by sentences
    history: list[dict[str, float]] = field(default_factory=list)


class Run:
    """Trains `network` by `method` on a number of `sentences`, watching `loss`."""

    def __init__(
        self,
        network: nn.Module,
        method: Method,
        loss: Callable[[], float],
        recipe: Recipe,
        sentences: int,
        untrained: bool,
    ) -> None:
        self._untrained, self._device = untrained, next(network.parameters()).device
        self._network, self._method, self._loss, self._recipe = network, method, loss, recipe
        self._interval, self._limit = recipe.interval(sentences), recipe.limit(sentences)
        self._patience = recipe.evaluations_to_wait(sentences)
        self.progress = Progress()
        self.best = {name: value.clone() for name, value in network.state_dict().items()}

    def fit(self, checkpoint: Callable[[], None]) -> None:
        """Leaves the best parameters in the network, however it ends."""
        from tqdm import tqdm

        progress, saved, stop = self.progress, time.monotonic(), 0
        hide = None if log.isEnabledFor(logging.INFO) else True  # None hides it unless on a terminal
        bar = tqdm(total=self._limit, initial=progress.seen, unit=" sentences", leave=False, disable=hide)
        with bar, _deferred_signals() as signals:
            try:
                if not progress.history:
                    self._evaluate()
                while not stop and progress.seen < self._limit and progress.stale < self._patience:
                    bar.update(self._step())
                    if progress.seen - progress.evaluated >= self._interval or progress.seen >= self._limit:
                        self._evaluate()
                        bar.set_postfix_str(f"best {progress.best:.4f}")
                    if time.monotonic() - saved > CHECKPOINT_SECONDS:
                        checkpoint()
                        saved = time.monotonic()
                    stop = max(distributed.gather(max(signals, default=0)))
                if stop:
                    checkpoint()
                    self._consider()
                    raise Stopped(stop)
            finally:
                self._network.load_state_dict(self.best)
        kept = f"the model from sentence {progress.best_seen:,}" if progress.best_seen else "the starting model"
        log.info(f"Trained for {progress.seen:,} sentences, and kept {kept}")

    @property
    def reached_limit(self) -> bool:
        return self.progress.seen >= self._limit

    def _step(self) -> int:
        self._network.train()
        try:
            with torch.enable_grad():
                count, loss = self._method.step()
        finally:
            self._network.eval()
        if not loss < _DIVERGED:  # NaN too
            raise ChaintagError(f"training diverged: the loss is {loss:.3g} a token; try a smaller --lr")
        self.progress.seen += count
        self.progress.total += loss * count
        return count

    def _evaluate(self) -> None:
        progress, before = self.progress, self.progress.best
        point = {"sentences": progress.seen, "watched": self._consider()}
        if progress.seen:
            point["training"] = progress.total / (progress.seen - progress.evaluated)
        log.debug(", ".join(f"{name} {value:.6g}" for name, value in point.items()))
        progress.history.append(point)
        progress.evaluated, progress.total = progress.seen, 0.0
        gained = before == math.inf or before - point["watched"] > self._recipe.tolerance * abs(before)
        progress.stale = 0 if gained else progress.stale + 1
        if not gained:
            self._method.slow_down()

    def _consider(self) -> float:
        """Measure the present model, and keep it if it is the best."""
        with self._method.averaged(), torch.no_grad():
            value = distributed.gather(float(self._loss()))[0]
            if math.isnan(value):
                raise ChaintagError("training diverged: the watched loss is not a number; try a smaller --lr")
            # A loss that cannot tell a trained model from a blank one is no reason to keep the blank one.
            blind = self._untrained and all(point["watched"] == value for point in self.progress.history)
            if value < self.progress.best or self.progress.best == math.inf or blind:
                self.progress.best, self.progress.best_seen = value, self.progress.seen
                for name, tensor in self._network.state_dict().items():
                    self.best[name].copy_(tensor)
        return value

    def state(self) -> dict[str, Any]:
        """What it takes to go on, beside the `best` parameters."""
        return {
            "parameters": self._network.state_dict(),
            "method": self._method.state(),
            "progress": asdict(self.progress),
            "random": torch.get_rng_state(),
            "random_by_device": {self._device.type: random_state(self._device)},
        }

    def restore(self, state: dict[str, Any]) -> None:
        self._network.load_state_dict(state["parameters"])
        self._method.restore(state["method"])
        self.progress = Progress(**state["progress"])
        torch.set_rng_state(state["random"])
        if (saved := state.get("random_by_device", {}).get(self._device.type)) is not None:
            set_random_state(self._device, saved)


def possible(values: Tensor) -> Tensor:
    """(B,) with 0 in place of ±inf: a sentence that the model rules out can teach it nothing."""
    impossible = values.isinf()
    if impossible.any():
        log.warning("Some training sentences have probability 0 under the model, and are skipped")
    return values.masked_fill(impossible, 0).float()


@contextmanager
def _deferred_signals() -> Iterator[list[int]]:
    """Note a first Ctrl-C or SIGTERM in the list, so that the step in hand can finish. A second stops at once."""
    received: list[int] = []

    def note(number: int, frame: object) -> None:
        if received:
            raise KeyboardInterrupt
        received.append(number)

    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    handlers = {number: signal.signal(number, note) for number in numbers}
    try:
        yield received
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
