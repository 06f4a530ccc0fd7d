"""The settings of a training run. Each model class has its defaults, and the user's options revise them."""

from __future__ import annotations

import math
from dataclasses import dataclass

DIRECT_METHODS = ("gibbs", "spectral")  # methods of induction that give the counts directly, with no steps


@dataclass(frozen=True)
class TrainConfig:
    """The settings of a run. Sizes count sentences. A *round* is a pass, or `fewest_steps` of SGD if that is more."""

    method: str = "sgd"
    objective: str = "conditional"
    seed: int = 0
    raw_weight: float = 0.1  # of an untagged sentence, relative to a tagged one
    smoothing: float = 0.0  # λ

    # Stopping
    evalbatch_size: int | None = None  # between evaluations; by default a round
    max_steps: int | None = None  # by default as many as `rounds` take
    rounds: int = 30
    is_brief: bool = False  # the `rounds` are few by design, so a run is meant to improve to its end
    fewest_steps: int = 20  # so that a small corpus gets more passes
    tolerance: float = 1e-3  # a smaller relative gain is no gain
    patience: int = 3  # evaluations in a row with no gain
    no_early_stopping: bool = False  # train to the limit and keep the last model, whatever the evaluations show

    # Gradient steps
    lr: float = 0.01
    minibatch_size: int = 32
    reg: float = 0.0  # the objective is Σ_sentences loss + reg ‖θ‖² + anchor ‖θ - θ_start‖²
    anchor: float = 0.0
    decay: float = 0.5  # multiplies the learning rate after an evaluation with no gain
    cost: float = 0.0  # on each wrong tag, inside log Z
    average: int | None = None  # evaluate and keep an average of the weights, with step s weighted as s ** average
    bucketed: bool = False  # minibatches of sentences of like length
    jitter: float = 0.15  # the relative noise on those lengths, which varies who shares a minibatch
    even_tokens: bool = False  # minibatches of like numbers of tokens, with `minibatch_size` sentences on average
    warmup: float = 0.0  # if not 0: the share of the run in which Adam's rate rises from 0, before it falls back to 0

    @property
    def needs_temperature(self) -> bool:
        """Whether the loss is other than log p, which leaves the probabilities over- or underconfident."""
        return bool(self.cost) or self.objective in ("perceptron", "svm")

    def interval(self, sentences: int) -> int:
        """How many sentences to train on between evaluations, for a corpus of this many `sentences`."""
        return self.evalbatch_size or self._round_size(sentences)

    def limit(self, sentences: int) -> int:
        """How many sentences to train on at most, for a corpus of this many `sentences`."""
        return self.max_steps or self.rounds * max(self._round_size(sentences), self.interval(sentences))

    def scheduled_rate(self, step: int, sentences: int) -> float:
        """The factor on Adam's learning rate at this `step`, which is counted from 0."""
        if not self.warmup:
            return 1.0
        steps_in_a_pass = math.ceil(sentences / self.minibatch_size)
        done = (step + 0.5) / (self.limit(sentences) / sentences * steps_in_a_pass)
        return max(0.01, min(done / self.warmup, (1 - done) / (1 - self.warmup)))

    def evaluations_to_wait(self, sentences: int) -> int:
        """How many evaluations with no gain end the run: `patience`, or more if they come very often."""
        least_wait = self.patience * self._min_round_size(sentences)
        return max(self.patience, math.ceil(least_wait / self.interval(sentences)))

    def _round_size(self, sentences: int) -> int:
        return max(sentences, self._min_round_size(sentences))

    def _min_round_size(self, sentences: int) -> int:
        return self.fewest_steps * min(sentences, self.minibatch_size) if self.method == "sgd" else 0
