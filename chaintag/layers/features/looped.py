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
    """It keeps views of the tables, which take longer to fetch from torch than one sentence takes to score."""

    def __init__(self, attributes: Attributes, weights: SparseWeights) -> None:
        self.plan = attributes.plan
        self._attributes = attributes
        self._viewed = weights.values.detach()
        self._tables = weights.index().tables, weights.array()

    def is_view_of(self, weights: SparseWeights) -> bool:
        """Whatever changes the other tables also gives the weights new memory."""
        return weights.values.data_ptr() == self._viewed.data_ptr()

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
