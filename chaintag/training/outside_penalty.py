"""Trading precision for recall. The likeliest tagging leaves out each doubtful span, which F1 punishes.

A penalty on each O that follows an O gives a span of n tokens a bonus of n + 1 times as much.
"""

from __future__ import annotations

import numpy as np

from chaintag.training.scored import ScoredText

_PENALTIES = np.arange(0, 3.1, 0.25)
_FEW_PENALTIES = (0, 1, 2, 3)  # before the temperature is fitted, which is about 1.5
_WORTHWHILE = 0.001  # of F1; a smaller gain is luck


def best_f1(dev: ScoredText) -> float:
    """The F1 under the best of a few penalties. Early stopping goes by it, as the finished model will have one."""
    return max(map(dev.f1, _FEW_PENALTIES))


def fit_outside_penalty(dev: ScoredText) -> float:
    """The penalty under which the spans of `dev` get the best F1."""
    scores = np.array(list(map(dev.f1, _PENALTIES.tolist())))
    smoothed = np.convolve(np.pad(scores, 1, mode="edge"), [0.25, 0.5, 0.25], mode="valid")
    if smoothed.max() < scores[0] + _WORTHWHILE:
        return 0.0
    return float(_PENALTIES[smoothed.argmax()])
