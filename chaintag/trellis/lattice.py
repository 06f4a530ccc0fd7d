"""The second-order trellis, as a sparse graph over each token's plausible tags.

A node is a pair (candidate of the token before, candidate of this token), and an arc is a triple.
With c candidates a token that is c³ arcs, where a first-order trellis over tag pairs has K⁴.
Node 0 is the root, then come each token's nodes in packed order, then each sentence's EOS nodes.
"""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from .backtrace import first_best, snapped, walk_back
from .dense import DenseGraph
from .packing import Packing, widest_float
from .potentials import Chain, SecondOrder

_MOST_CANDIDATES = 12
_MOST_ARCS = 8e6  # in one sentence; a very long one gets fewer candidates


def _plausible(potentials: SecondOrder) -> Tensor:
    """(N, K) which tags of each token are worth trying: at least one, even if it is impossible."""
    unary, packing = potentials.unary.detach(), potentials.packing
    keep = unary > unary.amax(1, keepdim=True) - potentials.beam
    limits = np.cbrt(_MOST_ARCS / packing.lengths.clip(min=1)).astype(np.int64).clip(1, _MOST_CANDIDATES)
    most, count = _at(torch.from_numpy(limits).to(unary.device), packing.sentence), keep.sum(1, dtype=torch.int16)
    odd = ((count > most) | (count == 0)).nonzero()[:, 0]
    ranks = unary[odd].argsort(dim=1, descending=True, stable=True).argsort(1)
    keep[odd] = ranks < most[odd].minimum(count[odd]).clamp(min=1)[:, None]
    return keep


def _spread(sizes: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For groups laid end to end: each item's group, its index within that, and each group's first item."""
    group = torch.repeat_interleave(sizes)
    first = sizes.cumsum(0) - sizes
    return group, torch.arange(len(group), device=sizes.device) - first.index_select(0, group), first


class Lattice:
    """The graph through the candidates `keep` (N, K). Its arc `scores` are differentiable, unless `snap`ped."""

    def __init__(self, potentials: SecondOrder, keep: Tensor, snap: bool) -> None:
        packing, k = potentials.packing, keep.shape[1]
        self.packing: Packing = packing
        zero = packing.sentence.new_zeros(1)

        # Slots are BOS, then the tokens, then an EOS for each sentence. A boundary has one candidate.
        ends = zero.expand(len(packing.lengths))
        last = ends.index_copy(0, packing.sentence[: packing.width], packing.last + 1)
        before = torch.cat([zero.expand(1 + packing.width), packing.previous + 1, last])  # the slot before
        cells = keep.flatten().nonzero()[:, 0]  # each candidate's index in a flattened (N, K)
        token = cells // k
        count = torch.cat([zero + 1, token.bincount(minlength=len(keep)), ends + 1])
        tag = torch.cat([zero, cells - token * k + 1, ends])  # bordered
        state = torch.cat([zero, _at(potentials.states.flatten(), cells), ends])
        unary = torch.nn.functional.pad(_at(potentials.unary.flatten(), cells), (1, len(ends)))

        # A slot's nodes (a, b) are ordered by b, then a. So the nodes (·, a) that lead to one lie side by side.
        choices = _at(count, before)
        slot, index, first_node = _spread(count * choices)
        earlier, width = _at(before, slot), _at(choices, slot)
        b = index // width
        a = index - b * width
        self.degree = _at(choices, earlier)  # (nodes,) arcs into each
        self.degree[0] = 0
        self.first_source = _at(first_node, earlier) + a * self.degree
        first_candidate = count.cumsum(0) - count
        a, b = a + _at(first_candidate, earlier), b + _at(first_candidate, slot)
        self.tags = _at(tag, b) - 1  # (nodes,)

        self.target, nth, self.first_arc = _spread(self.degree)
        self.source = _at(self.first_source, self.target) + nth  # (arcs,)
        own, size = _at(unary, b), potentials.table.shape[1]
        if potentials.allowed is not None:
            own = own + potentials.allowed[tag[a], tag[b]]
        row = _at(potentials.history.flatten(), _at(state, a) * size + _at(state, b)) * size
        entry = _at(row, self.source) + _at(_at(state, b), self.target)
        moves = _at(potentials.table.flatten(), entry)
        self.scores = snapped(moves) + _at(snapped(own), self.target) if snap else moves + _at(own, self.target)

        # Layers are the positions, then EOS. A sentence's first EOS node takes over the arcs of the rest.
        layer = first_node[zero.new_tensor([1, *packing.sizes]).cumsum(0)]
        self.node_layers: list[int] = [*layer.tolist(), len(slot)]
        self.arc_layers: list[int] = [*self.first_arc[layer].tolist(), len(nth)]
        inner, closing = self.target.tensor_split([self.arc_layers[-2]])
        self.target = torch.cat([inner, first_node[slot[closing]]])
        self.sinks = first_node[-len(ends) :]  # (B,)
        self.degree[self.sinks] = (count * choices)[last]


class LatticeGraph:
    """The forward pass over a lattice: of maxima if `best`, otherwise of sums."""

    def __init__(self, lattice: Lattice, best: bool) -> None:
        self.lattice, self.packing = lattice, lattice.packing
        # Prefix scores grow with the sentence and are never shifted, so they need the wide type.
        self._paths = lattice.scores.to(widest_float(self.packing.device), copy=True)  # (arcs,) α(source) + arc
        self._prefix = self._paths.new_full(lattice.tags.shape, -math.inf)  # (nodes,) log α
        self._prefix[0] = 0
        mass, lowest = torch.zeros_like(self._prefix), torch.finfo(self._prefix.dtype).min
        # α(node) = ⊕ over the arcs into it [α(source) + arc], where ⊕ is max or logsumexp
        for arcs, nodes in zip(_slices(lattice.arc_layers), _slices(lattice.node_layers), strict=True):
            target, paths = lattice.target[arcs], self._paths[arcs].add_(_at(self._prefix, lattice.source[arcs]))
            self._prefix.scatter_reduce_(0, target, paths, "amax")
            if not best:
                mass.index_add_(0, target, (paths - _at(self._prefix, target).clamp_(min=lowest)).exp_())
                self._prefix[nodes].add_(mass[nodes].log_())

    def ends(self) -> tuple[Tensor, Tensor | int]:
        return self.into(0, self.lattice.sinks[self.packing.sentence[: self.packing.width]])

    def into(self, j: int, nodes: Tensor) -> tuple[Tensor, Tensor | int]:
        degree = self.lattice.degree[nodes][..., None]
        nth = torch.arange(int(degree.max()), device=nodes.device)
        arcs = self.lattice.first_arc[nodes][..., None] + torch.minimum(nth, degree - 1)
        return self._paths[arcs].masked_fill_(nth >= degree, -math.inf), self.lattice.first_source[nodes]

    def tags(self, nodes: Tensor) -> Tensor:
        return self.lattice.tags[nodes]

    def log_z(self) -> Tensor:
        return self._prefix[self.lattice.sinks].to(self.lattice.scores.dtype)

    def expect(self, weights: Tensor, arcs: bool) -> tuple[Tensor]:
        lattice = self.lattice
        counts = (self._paths - _at(self._prefix, lattice.target)).exp_().nan_to_num_(0)  # p(arc | target)
        nodes = torch.zeros_like(self._prefix).index_copy_(0, lattice.sinks, weights.to(counts.dtype))
        # p(arc) = p(target) · p(arc | target), and p(node) = Σ p(arc) over the arcs that leave it
        for layer in reversed(_slices(lattice.arc_layers)):
            nodes.index_add_(0, lattice.source[layer], counts[layer].mul_(_at(nodes, lattice.target[layer])))
        return (counts.to(weights.dtype),)


def _at(values: Tensor, indices: Tensor) -> Tensor:
    """values[indices], but faster, and with a gradient that sums in a fixed order."""
    return values.index_select(0, indices)


def _slices(bounds: list[int]) -> list[slice]:
    return list(map(slice, bounds, bounds[1:]))


def build_lattice(potentials: SecondOrder, snap: bool = False) -> Lattice:
    """Prune to the plausible tags, but never so far that `allowed` leaves no tagging."""
    keep = _plausible(potentials)
    if potentials.allowed is not None:
        chain = Chain.bordered(potentials.packing, potentials.unary.detach(), potentials.allowed)
        keep.scatter_(1, walk_back(DenseGraph(chain, best=True), first_best).clamp_(min=0)[:, None], True)
    return Lattice(potentials, keep, snap)
