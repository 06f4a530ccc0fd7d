"""The values that each numeric option may take. The command line and Python both check them here, and only here."""

from __future__ import annotations

import logging
import math
from numbers import Real
from typing import Any, NamedTuple

from chaintag.errors import ChaintagError

log = logging.getLogger(__name__)


class _Range(NamedTuple):
    """The values that one option may take. Its `str` describes them for an error message."""

    is_whole: bool
    least: float
    most: float = math.inf
    excludes_least: bool = False
    unusual_above: float = math.inf  # such a value works, but is probably a slip

    def contains(self, number: float) -> bool:
        is_above_least = number > self.least if self.excludes_least else number >= self.least
        return is_above_least and number <= self.most and (not self.is_whole or number % 1 == 0)

    def __str__(self) -> str:
        if self.least == -self.most:
            return "a finite number"
        least = f"above {self.least:,}" if self.excludes_least else f"at least {self.least:,}"
        most = "" if self.most == math.inf else f" and at most {self.most:,}"
        return f"{least}{most}" + (", and a whole number" if self.is_whole else "")


_COUNT = _Range(True, 1)
_WEIGHT = _Range(False, 0, 1e30, unusual_above=10**6)

_RANGES = {
    # Of a model
    "order": _Range(True, 0, 2),
    "rnn_dim": _Range(True, 1, unusual_above=4096),
    "tag_dim": _Range(True, 1, unusual_above=2000),
    "states": _Range(True, 2, 2000),
    # Of training
    "lr": _WEIGHT._replace(excludes_least=True),
    "reg": _WEIGHT,
    "anchor": _WEIGHT,
    "smoothing": _WEIGHT,
    "raw_weight": _WEIGHT._replace(excludes_least=True, unusual_above=1000),
    "tolerance": _Range(False, 0, unusual_above=1),
    "minibatch_size": _COUNT,
    "evalbatch_size": _COUNT,
    "max_steps": _COUNT,
    "seed": _Range(True, 0, 2**64 - 1),
    **dict.fromkeys(["rounds", "fewest_steps", "patience", "average"], _Range(True, 0)),
    **dict.fromkeys(["decay", "cost", "jitter", "warmup"], _WEIGHT),
    # Of tagging
    "outside_penalty": _Range(False, -1e30, 1e30, unusual_above=100),
    "nbest": _Range(True, 1, 1000),
    "uncertain": _COUNT,
}
_SIZES = ("rnn_dim", "tag_dim", "states")  # for these, 0 is the same as None
_FLAGS = {"smoothing": "lambda", "minibatch_size": "batch_size", "evalbatch_size": "eval_interval"}


def flag_of(name: str) -> str:
    """Return the name of an option's flag, without the dashes."""
    return _FLAGS.get(name, name)


def checked_value(name: str, value: Any) -> Any:
    """Return a numeric option's value as a plain Python number, and any other option's value as it is.

    A value out of range is an error, and an unusually large one gets a warning.
    """
    if name not in _RANGES:
        return value
    allowed = _RANGES[name]
    spelled = f"--{_FLAGS[name]} or {name}" if name in _FLAGS else f"--{name}"
    if name in _SIZES and isinstance(value, Real) and value == 0:
        if name != "rnn_dim":  # for which the course's scripts give 0
            log.warning(f"{spelled} 0 is the same as leaving it out")
        return None
    if not isinstance(value, Real):
        raise ChaintagError(f"{spelled} must be a {'whole ' * allowed.is_whole}number, not {value!r:.60}")
    if not allowed.contains(value):  # type: ignore[arg-type]
        raise ChaintagError(f"{spelled} must be {allowed}, not {value!r:.60}")
    number = int(value) if allowed.is_whole else float(value)  # type: ignore[call-overload]
    if abs(number) > allowed.unusual_above:
        log.warning(f"{spelled} is {number:,g}, which is far beyond its usual values")
    return number


def order_of(order: Any, unigram: object) -> Any:
    """Return the model's order, given the options `order` and `unigram`."""
    if unigram and order:
        raise ChaintagError(f"--unigram conflicts with --order {order}")
    return 0 if unigram else order
