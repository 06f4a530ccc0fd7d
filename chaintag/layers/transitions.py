"""Transition scores that are the same at every position (the handout's W^A), over whole tags or their parts."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor, nn

from chaintag.corpora.tags import with_border
from chaintag.layers.parameters import parameter

_SMOOTHING = 0.1  # added to the count of each tag bigram


class Transitions(nn.Module):
    """A bordered table for tags that depend on `order` earlier ones.

    Its entries are `free`, or with a `tag_dim` they are products of `left` and `right` tag embeddings (section C.3).
    """

    def __init__(self, tags: int, order: int = 1, tag_dim: int | None = None) -> None:
        super().__init__()
        self.order = order
        size = tags + 1
        history = [size] * order
        self.free = None if tag_dim else parameter(*history, size)
        self.left = parameter(*history, tag_dim, std=0.3) if tag_dim else None
        self.right = parameter(size, tag_dim, std=0.3) if tag_dim else None

    @property
    def axes(self) -> int:
        """How many axes the table has."""
        return max(2, self.order + 1)

    def start_from(self, bigrams: np.ndarray) -> None:
        """Start a blank table at log p(t | s), as an HMM would estimate it from these bordered counts.

        From zero, the many features learn the training data by heart before the few transitions have grown.
        """
        if self.free is not None and self.order and not self.free.any():
            counts = torch.from_numpy(bigrams + _SMOOTHING)
            self.free.copy_((counts / counts.sum(1, keepdim=True)).log())

    def of_tags(self, scores: Tensor) -> Tensor:
        """(N, K) unary scores, from scores of the units that this table is over. Here those are the tags themselves."""
        return scores

    def forward(self) -> Tensor:
        """The table, with the next tag on the last axis. A unigram model's one row serves every previous tag."""
        if self.free is None:
            assert self.left is not None and self.right is not None
            scores = self.left @ self.right.T
        else:
            scores = self.free
        return scores if self.order else scores.expand(len(scores), -1)


class TransitionsOfParts(Transitions):
    """Transitions in which each part of a tag scores each part of the next. corpora/tags.py says what parts are."""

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
