"""The forward and backward passes over a `Lattice`, in log space."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from chaintag.trellis.lattice import Lattice, at
from chaintag.trellis.packing import widest_float


class SparseGraph:
    """The forward pass: Algorithm 2 if `best`, otherwise Algorithm 1."""

    def __init__(self, lattice: Lattice, best: bool) -> None:
        self.lattice = lattice
        self.packing = lattice.packing
        # Prefix scores grow with the sentence and are never shifted, so they need the wide type.
        self._paths = lattice.scores.to(widest_float(self.packing.device), copy=True)  # (arcs,) α(source) + arc
        self._alpha = self._paths.new_full(lattice.tags.shape, -math.inf)  # (nodes,) log α
        self._alpha[0] = 0
        self._forward(best)

    def _forward(self, best: bool) -> None:
        lattice, alpha = self.lattice, self._alpha
        mass = torch.zeros_like(alpha)  # (nodes,) Σ exp(path - the best path)
        lowest = torch.finfo(alpha.dtype).min
        # α(node) = ⊕ over the arcs into it [α(source) + arc], where ⊕ is max or logsumexp
        for arcs, nodes in zip(lattice.arc_layers, lattice.node_layers, strict=True):
            target = lattice.target[arcs]
            paths = self._paths[arcs].add_(at(alpha, lattice.source[arcs]))
            alpha.scatter_reduce_(0, target, paths, "amax")
            if not best:
                top = at(alpha, target).clamp_(min=lowest)
                mass.index_add_(0, target, (paths - top).exp_())
                alpha[nodes].add_(mass[nodes].log_())

    def ends(self) -> tuple[Tensor, Tensor | int]:
        sentences = self.packing.sentence[: self.packing.width]
        return self.into(0, self.lattice.sinks[sentences])

    def into(self, j: int, nodes: Tensor) -> tuple[Tensor, Tensor | int]:
        degree = self.lattice.degree[nodes][..., None]
        nth = torch.arange(int(degree.max()), device=nodes.device)
        arcs = self.lattice.first_arc[nodes][..., None] + torch.minimum(nth, degree - 1)
        scores = self._paths[arcs].masked_fill_(nth >= degree, -math.inf)  # a node with fewer arcs is padded
        return scores, self.lattice.first_source[nodes]

    def tags(self, nodes: Tensor) -> Tensor:
        return self.lattice.tags[nodes]

    def log_z(self) -> Tensor:
        return self._alpha[self.lattice.sinks].to(self.lattice.scores.dtype)

    def expect(self, weights: Tensor, arcs: bool) -> tuple[Tensor]:
        lattice = self.lattice
        p_arc = (self._paths - at(self._alpha, lattice.target)).exp_().nan_to_num_(0)  # for now, given its target
        p_node = torch.zeros_like(self._alpha).index_copy_(0, lattice.sinks, weights.to(p_arc.dtype))
        # p(arc) = p(target) · p(arc | target), and p(node) = Σ p(arc) over the arcs that leave it
        for layer in reversed(lattice.arc_layers):
            leaving = p_arc[layer].mul_(at(p_node, lattice.target[layer]))
            p_node.index_add_(0, lattice.source[layer], leaving)
        return (p_arc.to(weights.dtype),)
