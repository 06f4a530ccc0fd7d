"""Transition scores that are the same at every position: the handout's W^A."""

from __future__ import annotations

from torch import Tensor, nn

from .memory import parameter


class Transitions(nn.Module):
    """A bordered table for tags that depend on `order` earlier ones, of low rank if `tag_dim` (section C.3)."""

    def __init__(self, tags: int, order: int = 1, tag_dim: int | None = None) -> None:
        super().__init__()
        self.order, size = order, tags + 1
        self.free = None if tag_dim else parameter(*[size] * (order + 1))
        self.left = parameter(*[size] * order, tag_dim, std=0.3) if tag_dim else None
        self.right = parameter(size, tag_dim, std=0.3) if tag_dim else None

    def scores(self) -> Tensor:
        """(K + 1,) * (order + 1), with the next tag on the last axis."""
        if self.left is not None and self.right is not None:
            return self.left @ self.right.T
        assert self.free is not None
        return self.free

    def forward(self) -> Tensor:
        """The same, with a unigram model's one row repeated for every previous tag."""
        scores = self.scores()
        return scores if self.order else scores.expand(len(scores), -1)
