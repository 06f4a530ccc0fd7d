"""Clusters of words that keep the same company."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from chaintag.corpora.text import Text
from chaintag.layers.features.contexts import induce

_ITERATIONS = 20


def cluster(text: Text, k: int) -> np.ndarray:
    """(T,) each type's cluster, by k-means on the directions of its vector. Common words count for more."""
    induced = induce(text)
    points = normalize(induced.vectors, dim=1)  # (W, dim)
    tokens = np.bincount(induced.word_of_type[text.words], minlength=len(points))
    weights = torch.from_numpy(tokens).float().sqrt()

    centres = _spread_centres(points, weights, k)
    for _ in range(_ITERATIONS):
        nearest = (points @ centres.T).argmax(1)
        sums = (1e-3 * centres).index_add(0, nearest, points * weights[:, None])  # an empty cluster stays where it is
        centres = normalize(sums, dim=1)
    return nearest.numpy()[induced.word_of_type]


def _spread_centres(points: Tensor, weights: Tensor, k: int) -> Tensor:
    """k-means++: draw each centre from the points far from those so far."""
    centres = points[:0]
    for _ in range(k):
        distance = 1.001 - (points @ centres.T).amax(1) if len(centres) else 1
        centres = torch.cat([centres, points[torch.multinomial(weights * distance**2, 1)]])
    return centres
