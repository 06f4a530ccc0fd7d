"""The settings of a training run. Each model class has a recipe, and the user's options revise it."""

from __future__ import annotations

from dataclasses import dataclass

_STEPS_IN_A_ROUND = 20  # at least


@dataclass(frozen=True)
class Recipe:
    """Sizes count sentences. A *round* is a pass over the data, or 20 steps of SGD if that is more."""

    method: str = "sgd"
    objective: str = "conditional"
    seed: int = 0
    raw_weight: float = 0.1  # of an untagged sentence, beside tagged ones
    smoothing: float = 0.0  # λ

    # Stopping
    evalbatch_size: int | None = None  # between evaluations; by default a round
    max_steps: int | None = None  # by default so many `rounds`
    rounds: int = 30
    tolerance: float = 1e-3  # a smaller relative gain is no gain
    patience: int = 3  # evaluations in a row with no gain

    # Gradient steps
    lr: float = 0.01
    minibatch_size: int = 32
    reg: float = 0.0  # the objective is Σ_sentences loss + reg ‖θ‖² + anchor ‖θ - θ_start‖²
    anchor: float = 0.0
    decay: float = 0.5  # multiplies the learning rate after an evaluation with no gain
    cost: float = 0.0  # on each wrong tag, inside log Z
    average: int | None = None  # evaluate and keep an average of the weights, with step s weighted as s ** average
    bucketed: bool = False  # minibatches of sentences of like length

    @property
    def needs_temperature(self) -> bool:
        """Whether the loss is some other than log p, which leaves the probabilities too bold or too timid."""
        return bool(self.cost) or self.objective in ("perceptron", "svm")

    def interval(self, sentences: int) -> int:
        """Between evaluations, for a corpus of so many sentences."""
        return self.evalbatch_size or self._round(sentences)

    def limit(self, sentences: int) -> int:
        return self.max_steps or self.rounds * max(self._round(sentences), self.interval(sentences))

    def evaluations_to_wait(self, sentences: int) -> int:
        """`patience`, or more if evaluations come so often that it would span only a few steps."""
        least_wait = self.patience * self._shortest_round(sentences)
        return max(self.patience, -(-least_wait // self.interval(sentences)))

    def _round(self, sentences: int) -> int:
        return max(sentences, self._shortest_round(sentences))

    def _shortest_round(self, sentences: int) -> int:
        return _STEPS_IN_A_ROUND * min(sentences, self.minibatch_size) if self.method == "sgd" else 0
