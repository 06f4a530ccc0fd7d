"""The second-order trellis, as a sparse graph over each token's plausible tags.

With c candidates a token it has c³ arcs there, where a first-order trellis over tag pairs has K⁴.
It is built in four stages. Here the candidates of "they can fish" are N, then M or V, then N or V:

    slots        BOS     they      can              fish                         EOS
    candidates   #       N         M      V         N             V              #
    nodes        (#,#)   (#,N)     (N,M)  (N,V)     (M,N) (V,N)   (M,V) (V,V)    (N,#) (V,#)
    arcs         into a node (a, b) from each node (·, a) of the slot before: into (N,#) from (M,N) and (V,N)

A slot's nodes (a, b) are ordered by b, then a, so the nodes that lead to any one lie side by side.
In a batch, the slots are one BOS, then the tokens in packed order, then an EOS for each sentence.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from chaintag.corpora.tags import from_bordered, to_bordered
from chaintag.trellis.log_space import DenseGraph, first_best, snapped, walk_back
from chaintag.trellis.packing import Packing, widest_float
from chaintag.trellis.potentials import Chain, SecondOrder

_MAX_CANDIDATES = 12
_MAX_ARCS = 8e6  # in one sentence; a very long one gets fewer candidates


class Lattice:
    """The graph through the plausible tags. Its arc `scores` are differentiable, unless `snap` rounds them."""

    def __init__(self, potentials: SecondOrder, snap: bool = False) -> None:
        self.packing = packing = potentials.packing
        slots = _slots(packing)
        candidates = _candidates(potentials, plausible_tags(potentials))
        nodes = _nodes(slots, candidates)
        self.tags = from_bordered(_at(candidates.tag, nodes.later))  # (nodes,)
        self.degree = nodes.degree
        self.first_source = nodes.first_source

        self.target, nth_arc, self.first_arc = _lay_end_to_end(nodes.degree)
        self.source = _at(nodes.first_source, self.target) + nth_arc  # (arcs,)
        self.scores = self._score_arcs(potentials, candidates, nodes, snap)  # (arcs,)

        # The layers are the positions, then EOS. Each is a range of nodes, and a range of the arcs into them.
        first_slots = packing.sentence.new_tensor([1, *packing.sizes]).cumsum(0)
        first_nodes = nodes.first_in_slot[first_slots]
        self.node_layers = _ranges([*first_nodes.tolist(), len(nodes.slot)])
        self.arc_layers = _ranges([*self.first_arc[first_nodes].tolist(), len(self.source)])

        # So that a sentence has one sink, its first EOS node takes over the arcs into the others.
        inner, closing = self.target.tensor_split([self.arc_layers[-1].start])
        self.target = torch.cat([inner, nodes.first_in_slot[nodes.slot[closing]]])
        self.sinks = nodes.first_in_slot[-len(packing.lengths) :]  # (B,)
        self.degree[self.sinks] = nodes.in_slot[slots.last]

    def _score_arcs(self, potentials: SecondOrder, candidates: _Candidates, nodes: _Nodes, snap: bool) -> Tensor:
        """The arc from (a, b) to (b, c) scores table[history[a, b], c], plus the unary score of c."""
        arrival = _at(candidates.unary, nodes.later)  # (nodes,)
        if potentials.allowed is not None:
            arrival = arrival + potentials.allowed[candidates.tag[nodes.earlier], candidates.tag[nodes.later]]

        states = potentials.table.shape[1]
        earlier_state = _at(candidates.state, nodes.earlier)  # (nodes,)
        later_state = _at(candidates.state, nodes.later)
        history = _at(potentials.history.flatten(), earlier_state * states + later_state)
        cell = _at(history * states, self.source) + _at(later_state, self.target)  # (arcs,) in the flattened table
        transition = _at(potentials.table.flatten(), cell)
        if snap:
            return snapped(transition) + _at(snapped(arrival), self.target)
        return transition + _at(arrival, self.target)


class SparseGraph:
    """The forward pass over a `Lattice`, in log space: Algorithm 2 if `best`, otherwise Algorithm 1."""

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
            paths = self._paths[arcs].add_(_at(alpha, lattice.source[arcs]))
            alpha.scatter_reduce_(0, target, paths, "amax")
            if not best:
                top = _at(alpha, target).clamp_(min=lowest)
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
        """(B,) log Z of each sentence."""
        return self._alpha[self.lattice.sinks].to(self.lattice.scores.dtype)

    def expect(self, weights: Tensor, arcs: bool) -> tuple[Tensor]:
        """The backward pass: the expected count of each arc (arcs,), with sentences weighted (B,)."""
        lattice = self.lattice
        p_arc = (self._paths - _at(self._alpha, lattice.target)).exp_().nan_to_num_(0)  # for now, given its target
        p_node = torch.zeros_like(self._alpha).index_copy_(0, lattice.sinks, weights.to(p_arc.dtype))
        # p(arc) = p(target) · p(arc | target), and p(node) = Σ p(arc) over the arcs that leave it
        for layer in reversed(lattice.arc_layers):
            leaving = p_arc[layer].mul_(_at(p_node, lattice.target[layer]))
            p_node.index_add_(0, lattice.source[layer], leaving)
        return (p_arc.to(weights.dtype),)


def plausible_tags(potentials: SecondOrder) -> Tensor:
    """(N, K) which tags of each token are worth trying: at least one, even if it is impossible."""
    unary = potentials.unary.detach()
    packing = potentials.packing
    keep = unary > unary.amax(1, keepdim=True) - potentials.beam

    limit_by_sentence = np.cbrt(_MAX_ARCS / packing.lengths.clip(min=1)).astype(np.int64).clip(1, _MAX_CANDIDATES)
    limit = _at(torch.from_numpy(limit_by_sentence).to(unary.device), packing.sentence)  # (N,)
    count = keep.sum(1, dtype=torch.int16)
    to_adjust = ((count > limit) | (count == 0)).nonzero()[:, 0]
    ranks = unary[to_adjust].argsort(dim=1, descending=True, stable=True).argsort(1)
    wanted = limit[to_adjust].minimum(count[to_adjust]).clamp(min=1)
    keep[to_adjust] = ranks < wanted[:, None]

    if potentials.allowed is not None:  # never prune so far that no allowed tagging is left
        chain = Chain.bordered(packing, unary, potentials.allowed.detach())
        allowed_tagging = walk_back(DenseGraph(chain, best=True), first_best).clamp_(min=0)
        keep.scatter_(1, allowed_tagging[:, None], True)
    return keep


# The stages of building a lattice


class _Slots(NamedTuple):
    before: Tensor  # (slots,) the slot before each; BOS is before itself
    last: Tensor  # (B,) the slot before each sentence's EOS


def _slots(packing: Packing) -> _Slots:
    """Link each slot to the one before it. The token in row r has slot r + 1."""
    bos = packing.sentence.new_zeros(1)
    last = bos.expand(len(packing.lengths))  # stays BOS for an empty sentence
    last = last.index_copy(0, packing.sentence[: packing.width], packing.last + 1)
    return _Slots(torch.cat([bos.expand(1 + packing.width), packing.previous + 1, last]), last)


class _Candidates(NamedTuple):
    in_slot: Tensor  # (slots,) how many each slot has
    tag: Tensor  # (candidates,) bordered
    state: Tensor  # (candidates,)
    unary: Tensor  # (candidates,)


def _candidates(potentials: SecondOrder, keep: Tensor) -> _Candidates:
    """The tags marked in `keep` (N, K), slot by slot. BOS and each EOS have one candidate, the boundary."""

    def framed(of_tokens: Tensor, of_boundary: int) -> Tensor:
        return torch.nn.functional.pad(of_tokens, (1, len(potentials.packing.lengths)), value=of_boundary)

    k = keep.shape[1]
    cells = keep.flatten().nonzero()[:, 0]  # in a flattened (N, K)
    token = cells // k
    tag = cells - token * k
    return _Candidates(
        in_slot=framed(token.bincount(minlength=len(keep)), 1),
        tag=framed(to_bordered(tag), 0),
        state=framed(_at(potentials.states.flatten(), cells), 0),
        unary=framed(_at(potentials.unary.flatten(), cells), 0),
    )


class _Nodes(NamedTuple):
    in_slot: Tensor  # (slots,) how many each slot has
    first_in_slot: Tensor  # (slots,)
    slot: Tensor  # (nodes,)
    earlier: Tensor  # (nodes,) the candidate a of the pair (a, b)
    later: Tensor  # (nodes,) the candidate b
    degree: Tensor  # (nodes,) how many arcs lead into each
    first_source: Tensor  # (nodes,) where the first of them comes from


def _nodes(slots: _Slots, candidates: _Candidates) -> _Nodes:
    """Pair each candidate with each candidate of the slot before."""
    in_slot_before = _at(candidates.in_slot, slots.before)  # (slots,)
    in_slot = candidates.in_slot * in_slot_before
    slot, nth_node, first_in_slot = _lay_end_to_end(in_slot)

    slot_before = _at(slots.before, slot)  # (nodes,)
    choices = _at(in_slot_before, slot)
    nth_later = nth_node // choices
    nth_earlier = nth_node - nth_later * choices

    degree = _at(in_slot_before, slot_before)  # an arc for each candidate two slots back
    degree[0] = 0  # nothing leads to the root
    first_candidate = candidates.in_slot.cumsum(0) - candidates.in_slot  # (slots,)
    return _Nodes(
        in_slot,
        first_in_slot,
        slot,
        earlier=_at(first_candidate, slot_before) + nth_earlier,
        later=_at(first_candidate, slot) + nth_later,
        degree=degree,
        first_source=_at(first_in_slot, slot_before) + nth_earlier * degree,
    )


def _lay_end_to_end(sizes: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Lay out groups of these sizes. Return each item's group, its place in that, and each group's first item."""
    group = torch.repeat_interleave(sizes)
    first = sizes.cumsum(0) - sizes
    place = torch.arange(len(group), device=sizes.device) - _at(first, group)
    return group, place, first


def _ranges(bounds: list[int]) -> list[slice]:
    """The slices between consecutive `bounds`."""
    return list(map(slice, bounds, bounds[1:]))


def _at(values: Tensor, indices: Tensor) -> Tensor:
    """values[indices], but faster, and with a gradient that sums in a fixed order."""
    return values.index_select(0, indices)
