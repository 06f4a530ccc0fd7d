"""The first-order trellis in log space, where node t of a position is tag t. Exact at any scale."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from logsumexp_safe import logsumexp

from .backtrace import snapped
from .potentials import Chain

_CACHE = 2**19  # arcs scored at once: few enough to stay in the processor's cache
_RECENTRE = 8  # positions between shifts of the prefix scores toward 0, where floats are dense


class DenseGraph:
    """The forward pass: Algorithm 2 if `best`, otherwise Algorithm 1."""

    def __init__(self, chain: Chain, best: bool) -> None:
        self._prefix = snapped(chain.unary) if best else chain.unary.clone()  # (N, K) log α, less the shifts so far
        chain = replace(chain, transitions=snapped(chain.transitions)) if best else chain
        self.chain, self.packing = chain, chain.packing
        self._transitions = chain.steps()
        self._shift = chain.unary.new_zeros(len(chain.unary), 1)
        self._prefixes = self._prefix.split(self.packing.sizes)
        self._forward(best)

    def _forward(self, best: bool) -> None:
        reduce = torch.amax if best else logsumexp
        k, lowest = self._prefix.shape[1], torch.finfo(self._prefix.dtype).min
        span = max(1, _CACHE // k**2)
        shifts = self._shift.split(self.packing.sizes)
        shared = self.chain.transitions.contiguous()[:, :, None] if self.chain.shared else None
        # α_j(t) = unary_j(t) + ⊕_s [α_{j-1}(s) + A(s, t)], where ⊕ is max or logsumexp  (equation 10)
        for j, n in enumerate(self.packing.sizes):
            for low in range(0, n if j else 0, span):
                rows = slice(low, min(low + span, n))
                before, here = self._prefixes[j - 1][rows], self._prefixes[j][rows]
                if shared is not None and rows.stop - low > k:  # the longer axis innermost: five times as fast
                    here.add_(reduce(before.T.contiguous()[:, None] + shared, 0).T)
                else:
                    arcs = self._transitions[j] if self.chain.shared else self._transitions[j][rows]
                    here.add_(reduce(before[:, :, None] + arcs, 1))
            if j % _RECENTRE == 0:
                self._prefixes[j].sub_(shifts[j].copy_(self._prefixes[j].amax(1, keepdim=True).clamp_(min=lowest)))

    def ends(self) -> tuple[Tensor, Tensor | int]:
        return self._prefix[self.packing.last], 0

    def into(self, j: int, nodes: Tensor) -> tuple[Tensor, Tensor | int]:
        if self.chain.shared:
            arcs = torch.embedding(self._by_target, nodes)
        else:
            arcs = self._transitions[j].mT.take_along_dim(nodes[:, :, None], 1)
        return arcs.add_(self._prefixes[j - 1][: len(nodes), None]), 0

    @cached_property
    def _by_target(self) -> Tensor:
        return self.chain.transitions.T.contiguous()

    def tags(self, nodes: Tensor) -> Tensor:
        return nodes

    def log_z(self) -> Tensor:
        closing = logsumexp(self._prefix[self.packing.last], 1)
        return self.packing.total(self._shift[:, 0].index_add(0, self.packing.last, closing))

    def expect(self, weights: Tensor, arcs: bool) -> tuple[Tensor, Tensor | None]:
        packing, chain = self.packing, self.chain
        nodes = torch.zeros_like(chain.unary)
        closing = self._prefix[packing.last].softmax(1).nan_to_num_(0)
        nodes[packing.last] = closing * weights[packing.sentence[: packing.width], None]
        counts = Chain(packing, nodes, torch.zeros_like(chain.transitions))
        posteriors, arc_counts = nodes.split(packing.sizes), counts.steps()
        # p(t_{j-1} = s, t_j = t) = p(t_j = t) · softmax_s [α_{j-1}(s) + A(s, t)]
        for j in range(len(posteriors) - 1, 0, -1):
            n = len(posteriors[j])
            pairs = (self._prefixes[j - 1][:n, :, None] + self._transitions[j]).softmax(1).nan_to_num_(0)
            pairs *= posteriors[j][:, None, :]  # (n, K, K)
            posteriors[j - 1][:n] = pairs.sum(2)
            arc_counts[j] += pairs.sum(0) if chain.shared else pairs
        return nodes, counts.transitions if arcs else None
