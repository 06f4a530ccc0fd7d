"""The first-order trellis in log space, which is exact at any scale, and the walk back along a path.

The walk sees only a `Graph`, so it serves the second-order trellis too.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Protocol

import torch
from torch import Tensor

from chaintag.corpora.tags import NO_TAG
from chaintag.inference.numpy_trellis import FLOAT32_GRID, RECENTRE
from chaintag.trellis.packing import Packing
from chaintag.trellis.potentials import Chain

_ARCS_AT_ONCE = 2**19  # arcs scored at once: few enough to stay in the processor's cache
_GRID = {torch.float32: FLOAT32_GRID, torch.float64: 2.0**40}  # steps in 1: see `snapped`


class DenseGraph:
    """The forward pass of a chain: Algorithm 2 if `best`, otherwise Algorithm 1. Node t of a position is tag t."""

    def __init__(self, chain: Chain, best: bool) -> None:
        if best:
            self._alpha = snapped(chain.unary)  # (N, K) log α, less the shifts so far
            chain = replace(chain, transitions=snapped(chain.transitions))
        else:
            self._alpha = chain.unary.clone()
        self.chain = chain
        self.packing = chain.packing
        self._reduce = torch.amax if best else torch.logsumexp
        self._transitions_at = chain.steps()
        self._alpha_at = self._alpha.split(self.packing.sizes)  # views, one for each position
        self._shift = chain.unary.new_zeros(len(chain.unary), 1)  # (N, 1)
        self._forward()

    def _forward(self) -> None:
        k = self._alpha.shape[1]
        at_once = max(1, _ARCS_AT_ONCE // k**2)  # sentences
        lowest = torch.finfo(self._alpha.dtype).min
        shift_at = self._shift.split(self.packing.sizes)

        # α_j(t) = unary_j(t) + ⊕_s [α_{j-1}(s) + A(s, t)], where ⊕ is max or logsumexp  (equation 10)
        for j, sentences in enumerate(self.packing.sizes):
            if j > 0:
                for low in range(0, sentences, at_once):
                    self._extend(j, slice(low, min(low + at_once, sentences)))
            if j % RECENTRE == 0:
                shift_at[j].copy_(self._alpha_at[j].amax(1, keepdim=True).clamp_(min=lowest))
                self._alpha_at[j].sub_(shift_at[j])

    def _extend(self, j: int, rows: slice) -> None:
        """One step of the recurrence, for n of the sentences."""
        before = self._alpha_at[j - 1][rows]  # (n, K)
        n, k = before.shape
        if not self.chain.shared:
            arriving = self._reduce(before[:, :, None] + self._transitions_at[j][rows], 1)
        elif n <= k:
            arriving = self._reduce(before[:, :, None] + self.chain.transitions, 1)
        else:  # (K, K, n): with the longer axis innermost, it is five times as fast
            arriving = self._reduce(before.T.contiguous()[:, None] + self._by_source, 0).T
        self._alpha_at[j][rows].add_(arriving)

    @cached_property
    def _by_source(self) -> Tensor:
        return self.chain.transitions.contiguous()[:, :, None]

    @cached_property
    def _by_target(self) -> Tensor:
        return self.chain.transitions.T.contiguous()

    def ends(self) -> tuple[Tensor, Tensor | int]:
        return self._alpha[self.packing.last], 0

    def into(self, j: int, nodes: Tensor) -> tuple[Tensor, Tensor | int]:
        if self.chain.shared:
            arcs = torch.embedding(self._by_target, nodes)
        else:
            arcs = self._transitions_at[j].mT.take_along_dim(nodes[:, :, None], 1)
        return arcs.add_(self._alpha_at[j - 1][: len(nodes), None]), 0

    def tags(self, nodes: Tensor) -> Tensor:
        return nodes

    def log_z(self) -> Tensor:
        """(B,) log Z of each sentence."""
        closing = torch.logsumexp(self._alpha[self.packing.last], 1)
        return self.packing.total(self._shift[:, 0].index_add(0, self.packing.last, closing))

    def expect(self, weights: Tensor, arcs: bool) -> tuple[Tensor, Tensor | None]:
        """The expected counts of the tags (N, K) and, if `arcs`, of the transitions, with sentences weighted (B,)."""
        packing, chain = self.packing, self.chain
        counts = Chain(packing, torch.zeros_like(chain.unary), torch.zeros_like(chain.transitions))
        closing = self._alpha[packing.last].softmax(1).nan_to_num_(0)  # (width, K) p(t_n = t)
        counts.unary[packing.last] = closing * weights[packing.sentence[: packing.width], None]
        posterior_at = counts.unary.split(packing.sizes)
        arc_counts_at = counts.steps()

        # p(t_{j-1} = s, t_j = t) = p(t_j = t) · softmax_s [α_{j-1}(s) + A(s, t)]
        for j in range(len(posterior_at) - 1, 0, -1):
            n = len(posterior_at[j])
            pairs = (self._alpha_at[j - 1][:n, :, None] + self._transitions_at[j]).softmax(1).nan_to_num_(0)
            pairs *= posterior_at[j][:, None, :]  # (n, K, K)
            posterior_at[j - 1][:n] = pairs.sum(2)
            arc_counts_at[j] += pairs.sum(0) if chain.shared else pairs
        return counts.unary, counts.transitions if arcs else None


def snapped(scores: Tensor) -> Tensor:
    """The scores rounded to a fine binary grid, on which addition is exact.

    Paths that tie on paper add the same terms in different orders. On the grid they tie in fact.
    """
    steps_in_one = _GRID[scores.dtype]
    return (scores * steps_in_one).round_().div_(steps_in_one)


# Following a path from the end of a trellis back to its start, after a forward pass


class Graph(Protocol):
    """A finished forward pass. There are no backpointers: the arcs into a node are scored again.

    Both `ends` and `into` give the scores (..., D) of the prefixes through each of D choices, and the
    node that choice 0 leads to. Choice d leads to that node + d; earlier tags come first.
    """

    packing: Packing

    def ends(self) -> tuple[Tensor, Tensor | int]:
        """The choice of last node, for each of the `width` non-empty sentences."""

    def into(self, j: int, nodes: Tensor) -> tuple[Tensor, Tensor | int]:
        """The choice of node before each of `nodes` (sentences at position j, any number)."""

    def tags(self, nodes: Tensor) -> Tensor:
        """The tag that each node stands for."""


def walk_back(graph: Graph, choose: Callable[[Tensor], Tensor]) -> Tensor:
    """(N,) the tags on the path that `choose` picks, or NO_TAG throughout a sentence that has no path."""
    packing = graph.packing
    path = packing.sentence.new_empty(sum(packing.sizes), 1)  # (N, 1) nodes
    if not packing.sizes:
        return path[:, 0]
    path_at = path.split(packing.sizes)

    end_scores, first = graph.ends()
    path[packing.last, 0] = first + choose(end_scores)
    for j in range(len(path_at) - 1, 0, -1):
        scores, first = graph.into(j, path_at[j])
        torch.add(choose(scores), first, out=path_at[j - 1][: packing.sizes[j]])

    tags = graph.tags(path[:, 0])
    has_path = end_scores.amax(1).isfinite()  # (width,)
    return tags if has_path.all() else tags.masked_fill(~has_path[packing.rank], NO_TAG)


def first_best(scores: Tensor) -> Tensor:
    """argmax over the last axis, with ties to the earlier index."""
    return scores.argmax(-1)
