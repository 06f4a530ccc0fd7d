"""What a model hands to the trellis: log-potentials, in which -inf means impossible.

A *bordered* table of transitions is (K + 1, K + 1). Index 0 is the sentence boundary, BOS as a row
and EOS as a column, and tag t has index t + 1. So the structural zeros of section C.4 take no
room, and a new tag is one more row and column at the end.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import TypeVar

import torch
from torch import Tensor

from .packing import Packing


@dataclass(frozen=True)
class Chain:
    """First order: score(t) = Σ_j unary[j, t_j] + Σ_{j>0} transitions[t_{j-1}, t_j]  (equations 35, 39)."""

    packing: Packing
    unary: Tensor  # (N, K), start and end scores included
    transitions: Tensor  # (K, K) shared, or (N, K, K) into each token; [from, to]
    empty: Tensor | float = 0.0  # the score of a sentence with no tokens

    def __post_init__(self) -> None:
        n, k = sum(self.packing.sizes), self.unary.shape[-1]
        if self.unary.shape != (n, k) or self.transitions.shape not in ((k, k), (n, k, k)):
            raise ValueError(
                f"expected unary {(n, k)} and transitions {(k, k)} or {(n, k, k)}, "
                f"got {tuple(self.unary.shape)} and {tuple(self.transitions.shape)}"
            )

    @classmethod
    def of(
        cls,
        packing: Packing,
        unary: Tensor,
        transitions: Tensor,
        start: Tensor,
        end: Tensor,
        empty: Tensor | float = 0.0,
    ) -> Chain:
        """Add in `start` and `end`: each (K,), or (width, K) in the order of rows [:width]."""
        shape = (packing.width, unary.shape[1])
        rows = torch.cat([packing.rank[: packing.width], packing.last])
        edges = torch.cat([start.expand(shape), end.expand(shape)])
        return cls(packing, unary.index_add(0, rows, edges), transitions, empty)

    @classmethod
    def bordered(cls, packing: Packing, unary: Tensor, table: Tensor) -> Chain:
        """Take the transition, start and end scores from one bordered table."""
        return cls.of(packing, unary, table[1:, 1:], table[0, 1:], table[1:, 0], table[0, 0])

    @property
    def shared(self) -> bool:
        return self.transitions.dim() == 2

    def steps(self) -> list[Tensor]:
        """The transitions into each position: (K, K), or (sentences there, K, K)."""
        sizes = self.packing.sizes
        return [self.transitions] * len(sizes) if self.shared else list(self.transitions.split(sizes))

    def select(self, keep: Tensor) -> Chain:
        """The sentences marked in `keep` (B,). Dropping the others leaves the rows in packed order."""
        rows = keep[self.packing.sentence]
        packing = Packing(self.packing.lengths[keep.cpu().numpy()], self.packing.device)
        return Chain(packing, self.unary[rows], self.transitions if self.shared else self.transitions[rows])

    def __add__(self, other: Chain) -> Chain:
        return Chain(
            self.packing, self.unary + other.unary, self.transitions + other.transitions, self.empty + other.empty
        )

    def __mul__(self, factor: Tensor | float) -> Chain:
        return Chain(self.packing, self.unary * factor, self.transitions * factor, self.empty * factor)


@dataclass(frozen=True)
class SecondOrder:
    """score(t) = Σ_j unary[j, t_j] + Σ_j table[history[s_{j-2}, s_{j-1}], s_j], with s_j = states[j, t_j].

    The second sum runs through EOS. State 0 is the boundary. Pairs of states share a row of `table`
    where a model backs off, so it need not be cubic in size. Inference tries only the tags whose
    unary score is within `beam` of their token's best, so that score should measure plausibility.
    """

    packing: Packing
    unary: Tensor  # (N, K)
    states: Tensor  # (N, K) integers below S
    history: Tensor  # (S, S) integers below H
    table: Tensor  # (H, S)
    beam: float = math.inf
    allowed: Tensor | None = None  # bordered, of 0 and -inf; see `forbid`


Potentials = Chain | SecondOrder
P = TypeVar("P", bound=Potentials)


def disagreeing(potentials: Potentials, tags: Tensor) -> Tensor:
    """(N, K) whether each tag differs from the token's own in `tags` (N,). None does where that is missing."""
    unary, tags = potentials.unary, tags[:, None]
    return (tags >= 0) & (tags != torch.arange(unary.shape[1], device=unary.device))


def restrict(potentials: P, tags: Tensor) -> P:
    """Keep only the taggings that agree with `tags` (N,) wherever it has one: Algorithm 1's sets τ."""
    return replace(potentials, unary=potentials.unary.masked_fill(disagreeing(potentials, tags), -math.inf))


def forbid(potentials: Potentials, allowed: Tensor) -> Potentials:
    """Rule out the tag bigrams that are -inf in the bordered table `allowed`. Its other entries are 0."""
    if isinstance(potentials, SecondOrder):
        return replace(potentials, allowed=allowed)
    return potentials + Chain.bordered(potentials.packing, torch.zeros_like(potentials.unary), allowed)
