"""The training loop, with early stopping: take steps, measure the dev loss at intervals, and keep the best model."""

from __future__ import annotations

import logging
import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from chaintag import devices, process
from chaintag.devices import random_state, set_random_state
from chaintag.errors import ChaintagError
from chaintag.inference.base import CurvePoint
from chaintag.optimization import TrainingMethod
from chaintag.optimization.config import TrainConfig
from chaintag.progress import Stage, stage

log = logging.getLogger(__name__)

CHECKPOINT_SECONDS = 120  # between checkpoints, at least
_SHARE_FOR_CHECKPOINTS = 0.02  # of the time, at most
_TAGGING_COST = 1 / 3  # of the time to train on a sentence, since tagging needs no backward pass
_DIVERGED = 1000  # nats a token; guessing uniformly among a million words costs 14


class TrainingInterrupted(process.Interrupted):
    """A signal stopped training between two steps, so the best model so far is sound."""

    has_checkpoint = False


@dataclass
class Progress:
    """How far a run has come. A checkpoint stores these fields."""

    seen: int = 0  # sentences
    evaluated: int = 0  # `seen` at the last evaluation
    best: float = math.inf  # the watched loss of the model to keep
    best_seen: int = 0  # `seen` at that point
    stale: int = 0  # evaluations since the last gain
    total: float = 0.0  # training loss since the last evaluation, weighted by sentences
    history: list[CurvePoint] = field(default_factory=list)


class TrainingLoop:
    """Trains `network` by `method` on a corpus of so many `sentences`, and keeps the parameters with the least `loss`.

    `untrained` says that the network has learned nothing yet. `unit` is the log's word for a sentence. `dev_size`,
    counted in sentences of the corpus's mean length, helps to estimate how long the run will take.
    """

    def __init__(
        self,
        network: nn.Module,
        method: TrainingMethod,
        loss: Callable[[], float],
        config: TrainConfig,
        sentences: int,
        untrained: bool,
        unit: str = "sentence",
        dev_size: float = 0,
        name_of_loss: Callable[[], str] = lambda: "loss",
    ) -> None:
        self._network = network
        self._device = next(network.parameters()).device
        self._method = method
        self._loss = loss
        self._name_of_loss = name_of_loss
        self._untrained = untrained
        self._unit = unit
        self._dev_size = dev_size
        self._has_schedule = bool(config.warmup)
        self._stops_early = not config.no_early_stopping
        self._sentences = sentences
        self._tolerance = config.tolerance
        self._interval = config.interval(sentences)
        self._limit = config.limit(sentences)
        self._patience = config.evaluations_to_wait(sentences)
        self.progress = Progress()
        self.best_parameters = {name: value.clone() for name, value in self._trainable_state().items()}

    @property
    def reached_limit(self) -> bool:
        return self.progress.seen >= self._limit

    def fit(self, save_checkpoint: Callable[[], None]) -> None:
        """Train until the limit, or until the gains stop. The network ends with the best parameters, come what may."""
        progress = self.progress
        with self._stage() as training, process.deferring_signals() as received:
            try:
                if not (progress.seen or (self._untrained and self._has_schedule)):
                    self._evaluate()  # the starting model is a candidate too
                next_checkpoint = time.monotonic() + CHECKPOINT_SECONDS
                while not self.reached_limit and progress.stale < self._patience:
                    training.advance(self._step())
                    if progress.seen - progress.evaluated >= self._interval or self.reached_limit:
                        self._evaluate()
                    if time.monotonic() > next_checkpoint:
                        next_checkpoint = _when_to_repeat(save_checkpoint)
                    if signal := max(devices.all_gather(max(received, default=0))):  # received by any process
                        save_checkpoint()
                        self._keep_if_best()
                        raise TrainingInterrupted(signal)
                if progress.seen > progress.evaluated:  # it was resumed with a limit that it had passed
                    self._evaluate()
            finally:
                self._network.load_state_dict(self.best_parameters, strict=False)

    def report(self, kept: str | None = None) -> None:
        """Log how long the run was, and which model was `kept`, if that is not simply its best."""
        progress = self.progress
        best = f"the model from {self._unit} {progress.best_seen:,}" if progress.best_seen else "the starting model"
        log.info(f"Trained for {progress.seen:,} {self._unit}s, and kept {kept or best}")

    @contextmanager
    def _stage(self) -> Iterator[Stage]:
        """Show the progress of training within the block."""
        with stage("Training", self._limit, self._unit, done=self.progress.seen) as training:
            training.may_end_early = self._stops_early and self._patience * self._interval < self._limit
            if self._has_schedule:  # then no evaluation has been timed yet
                training.hidden_work = _TAGGING_COST * self._dev_size / self._interval
            yield training

    def _trainable_state(self) -> dict[str, Tensor]:
        """The network's state without its frozen weights, which need no copies."""
        frozen = {name for name, weights in self._network.named_parameters() if not weights.requires_grad}
        return {name: tensor for name, tensor in self._network.state_dict().items() if name not in frozen}

    def _step(self) -> int:
        """Take one step, and return the number of sentences in it."""
        self._network.train()
        try:
            with torch.enable_grad():
                step = self._method.step()
        finally:
            self._network.eval()
        if not step.loss < _DIVERGED:  # NaN too
            raise ChaintagError(f"training diverged: the loss is {step.loss:.3g} a token; try a smaller --lr")
        self.progress.seen += step.sentences
        self.progress.total += step.loss * step.sentences
        return step.sentences

    def _evaluate(self) -> None:
        """Add a point to the learning curve, and lower the learning rate if the dev loss has not fallen enough."""
        progress = self.progress
        best_before = progress.best
        watched = self._keep_if_best()

        training = progress.total / (progress.seen - progress.evaluated) if progress.seen else None
        point = CurvePoint(progress.seen, watched, training)
        self._log_evaluation(point)
        progress.history.append(point)
        progress.evaluated = progress.seen
        progress.total = 0.0

        has_gained = best_before == math.inf or best_before - watched > self._tolerance * abs(best_before)
        if has_gained or not self._stops_early:
            progress.stale = 0
        else:
            progress.stale += 1
            self._method.slow_down()

    def _log_evaluation(self, point: CurvePoint) -> None:
        """Log an evaluation, for --verbose."""
        when = f"Pass {point.sentences / self._sentences:.3g}, {self._unit} {point.sentences:,}"
        training = "" if point.training is None else f", training loss {point.training:.6g}"
        log.debug(f"{when}: watched {self._name_of_loss()} {point.watched:.6g}{training}")

    def _keep_if_best(self) -> float:
        """Measure the model, keep its parameters if they are the best so far, and return its watched loss."""
        progress = self.progress
        with self._method.averaged(), torch.no_grad():
            watched = devices.all_gather(float(self._loss()))[0]
            if math.isnan(watched):
                raise ChaintagError("training diverged: the watched loss is not a number; try a smaller --lr")
            # A loss that cannot tell a trained model from a blank one is no reason to keep the blank one.
            blind = self._untrained and all(point.watched == watched for point in progress.history)
            if watched < progress.best or progress.best == math.inf or blind or not self._stops_early:
                progress.best = watched
                progress.best_seen = progress.seen
                for name, tensor in self._trainable_state().items():
                    self.best_parameters[name].copy_(tensor)
        return watched

    def state(self) -> dict[str, Any]:
        """Return all that is needed to resume the run, apart from the best parameters."""
        return {
            "parameters": self._trainable_state(),
            "method": self._method.state(),
            "progress": asdict(self.progress),
            "random": torch.get_rng_state(),
            "random_by_device": {self._device.type: random_state(self._device)},
        }

    def restore(self, state: dict[str, Any]) -> None:
        self._network.load_state_dict(state["parameters"], strict=False)
        self._method.restore(state["method"])
        history = [CurvePoint(**point) for point in state["progress"]["history"]]
        self.progress = Progress(**state["progress"] | {"history": history})
        torch.set_rng_state(state["random"])
        if self._device.type in state["random_by_device"]:
            set_random_state(self._device, state["random_by_device"][self._device.type])


def _when_to_repeat(save_checkpoint: Callable[[], None]) -> float:
    """Save a checkpoint, and return the time for the next. Checkpoints that are slow to write come seldom."""
    start = time.monotonic()
    save_checkpoint()
    now = time.monotonic()
    return now + max(CHECKPOINT_SECONDS, (now - start) / _SHARE_FOR_CHECKPOINTS)
