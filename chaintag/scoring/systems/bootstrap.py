"""How sure a difference between two systems is: the paired bootstrap (Koehn, 2004).

Draw as many sentences as there are, with replacement, and score both systems on that same draw. Do so many times.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

_DRAWS, _DRAWS_AT_ONCE = 5000, 100
_LEVEL = 0.95


class Difference(NamedTuple):
    """The second system's score less the first's, and its 95% interval."""

    difference: float
    low: float
    high: float

    @property
    def is_significant(self) -> bool:
        return self.low > 0 or self.high < 0


def paired_difference(first: np.ndarray, second: np.ndarray) -> Difference:
    """Compare two systems, given each one's (S, 2) numerator and denominator of the score for each sentence."""
    # Sentences with the same four numbers are interchangeable, so it is enough to draw how many of each sort.
    sorts, counts = np.unique(np.hstack([first, second]), axis=0, return_counts=True)  # (U, 4), (U,)
    random = np.random.default_rng(0)
    differences = [
        _difference(random.multinomial(len(first), counts / len(first), _DRAWS_AT_ONCE) @ sorts)
        for _ in range(_DRAWS // _DRAWS_AT_ONCE)
    ]
    low, high = np.quantile(differences, [(1 - _LEVEL) / 2, (1 + _LEVEL) / 2]).tolist()
    return Difference(float(_difference(counts @ sorts)), low, high)


def _difference(totals: np.ndarray) -> np.ndarray:
    """(...,) from (..., 4) the two systems' numerators and denominators."""
    scores = totals[..., ::2] / totals[..., 1::2].clip(min=1)
    return scores[..., 1] - scores[..., 0]
