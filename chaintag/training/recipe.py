"""The settings of a training run. Each model class has a recipe, and the user's flags revise it."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any

from .. import ChaintagError

log = logging.getLogger(__name__)

_STEPS_TO_WAIT = 20  # for each evaluation of patience
_POSITIVE = ("lr", "minibatch_size", "evalbatch_size", "max_steps", "raw_weight")
_COUNTS = ("minibatch_size", "evalbatch_size", "max_steps", "seed", "rounds", "patience", "average")
_FLAGS = {"smoothing": "lambda", "minibatch_size": "batch_size", "evalbatch_size": "eval_interval"}


@dataclass(frozen=True)
class Recipe:
    """Sizes count sentences."""

    method: str = "sgd"
    objective: str = "conditional"
    seed: int = 0
    raw_weight: float = 0.1  # of an untagged sentence, beside tagged ones
    smoothing: float = 0.0  # λ

    # Stopping
    evalbatch_size: int | None = None  # between evaluations; by default a pass, or 20 steps if that is more
    max_steps: int | None = None  # by default `rounds` of those default intervals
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

    def revised(
        self, options: dict[str, Any], model: str, methods: Sequence[str], objectives: Sequence[str], generative: bool
    ) -> Recipe:
        """With the user's `options`. One that the model cannot honour is an error; one with no effect, a warning."""
        options = {name: _checked(name, value) for name, value in options.items()}
        recipe = replace(self, **options)
        for name, choices in (("method", methods), ("objective", objectives)):
            if name in options and options[name] not in choices:
                takes = f"it takes {' or '.join(choices)}" if choices else "it only counts"
                raise ChaintagError(f"--{name} {options[name]} does not apply to {model}; {takes}")
        if recipe.method != "sgd" and recipe.objective != "likelihood":
            raise ChaintagError(f"--objective {recipe.objective} needs --method sgd")
        idle = set() if generative else {"smoothing", "raw_weight"}
        idle |= set() if recipe.method == "sgd" else {"lr", "reg", "anchor", "minibatch_size"}
        idle |= set() if methods else options.keys() - {"seed"}
        for name in sorted(idle & options.keys()):
            how = f" with --method {recipe.method}" if generative else ""
            log.warning(f"--{_FLAGS.get(name, name)} does not apply to {model}{how}, and is ignored")
        return recipe

    def interval(self, sentences: int) -> int:
        return self.evalbatch_size or self._round(sentences)

    def evaluations_to_wait(self, sentences: int) -> int:
        """`patience`, or more if evaluations come so often that it would span only a few steps."""
        if self.method != "sgd":
            return self.patience
        steps = _STEPS_TO_WAIT * self.patience * min(sentences, self.minibatch_size)
        return max(self.patience, -(-steps // self.interval(sentences)))

    def limit(self, sentences: int) -> int:
        return self.max_steps or self.rounds * max(self._round(sentences), self.interval(sentences))

    def _round(self, sentences: int) -> int:
        return max(sentences, 20 * min(sentences, self.minibatch_size)) if self.method == "sgd" else sentences


def _checked(name: str, value: Any) -> Any:
    """The value of one of the user's options, as a plain Python value."""
    names = [field.name for field in fields(Recipe)]
    if name not in names:
        close = get_close_matches(name, [*names, "dev", "loss", "save_path", "eval_interval"], 1)
        raise ChaintagError(f"train() has no keyword {name!r}" + (f"; did you mean {close[0]!r}?" if close else ""))
    if name in ("method", "objective", "bucketed"):
        return value
    whole = name in _COUNTS
    if not isinstance(value, Real) or (whole and not (isinstance(value, Integral) or float(value).is_integer())):
        raise ChaintagError(f"{name} must be a {'whole number' if whole else 'number'}, not {value!r}")
    number = int(float(value)) if whole else float(value)
    if not (number > 0 if name in _POSITIVE else number >= 0):
        raise ChaintagError(f"{name} must be {'above' if name in _POSITIVE else 'at least'} 0, not {value}")
    return number
