"""Scoring a tag through its parts. features/tag_parts.py says what those are."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from chaintag.features.tag_parts import with_border
from chaintag.layers.parameters import parameter
from chaintag.layers.transitions import Transitions


class TransitionsOfParts(Transitions):
    """Transitions in which each part of a tag scores each part of the next."""

    has_part: Tensor

    def __init__(self, has_part: np.ndarray, order: int, tag_dim: int | None) -> None:
        super().__init__(has_part.shape[1], order, tag_dim)
        self.register_buffer("has_part", torch.from_numpy(with_border(has_part)), persistent=False)
        self.bias = parameter(len(has_part))

    def start_from(self, bigrams: np.ndarray) -> None:
        """Leave the table blank: counts of whole tags do not say how their parts should share the scores."""

    def of_tags(self, scores: Tensor) -> Tensor:
        """(N, P) -> (N, K): a tag scores the sum of its parts, and a bias of its own."""
        return torch.addmm(self.bias, scores, self.has_part[1:, 1:].T)

    def forward(self) -> Tensor:
        return self.has_part @ super().forward() @ self.has_part.T
