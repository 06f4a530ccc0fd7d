"""The first-order trellis in log space, where node t of a position is tag t. Exact at any scale."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from chaintag.frozen.viterbi import RECENTRE
from chaintag.trellis.backtrace import snapped
from chaintag.trellis.potentials import Chain

_CACHE = 2**19  # arcs scored at once: few enough to stay in the processor's cache


class DenseGraph:
    """The forward pass: Algorithm 2 if `best`, otherwise Algorithm 1."""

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
        at_once = max(1, _CACHE // k**2)  # sentences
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
        closing = torch.logsumexp(self._alpha[self.packing.last], 1)
        return self.packing.total(self._shift[:, 0].index_add(0, self.packing.last, closing))

    def expect(self, weights: Tensor, arcs: bool) -> tuple[Tensor, Tensor | None]:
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
