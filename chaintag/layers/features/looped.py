"""Handing the sparse features to the compiled loops."""

from __future__ import annotations

from typing import Any

import numpy as np

from chaintag.corpora.batches import Dataset
from chaintag.layers.features.plan import Attributes
from chaintag.layers.features.tables import SparseWeights

_SAVED_BY_CALL, _SAVED_BY_TOKEN = 400e-6, 0.6e-6  # seconds

ByType = tuple[np.ndarray, np.ndarray]  # see `type_scores`


def saving_of_loops(tokens: int) -> float:
    return _SAVED_BY_CALL + _SAVED_BY_TOKEN * tokens


class LoopedScores:
    """It has views of the tables, so it must not outlive the call that made it."""

    def __init__(self, attributes: Attributes, weights: SparseWeights) -> None:
        self.plan = attributes.plan
        self._attributes = attributes
        self._tables = weights.index().tables, weights.array()

    def of_types(self, data: Dataset, loops: Any) -> ByType:
        plan = self.plan
        templates = plan.values, plan.singles, plan.parts, len(plan.places)
        return loops.type_scores(self._attributes.of(data), *templates, *self._tables)

    def of_tokens(self, neighbours: np.ndarray, by_type: ByType, loops: Any) -> np.ndarray:
        """(N, width), given the type at each place from each token."""
        index, weights = self._tables
        tokens = len(neighbours)
        scores = np.empty((tokens, weights.shape[1]), np.float32)
        arguments = neighbours, *by_type, self.plan.parts, index, weights, scores
        loops.shared_out(loops.token_scores, arguments, tokens, tokens)
        return scores
