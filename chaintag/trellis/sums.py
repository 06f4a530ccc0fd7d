"""Sums over all taggings: log Z, and the expected counts that are its gradient (section F)."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Protocol

import torch
from torch import Tensor

from chaintag.compiled import with_twin
from chaintag.corpora.numbering import is_one_tagging, rules_out_nothing
from chaintag.trellis.dense import DenseGraph
from chaintag.trellis.lattice import Lattice
from chaintag.trellis.looped import LoopedPath, LoopedSums, loops_for
from chaintag.trellis.potentials import Chain, Potentials, SecondOrder, restrict
from chaintag.trellis.scaled import ScaledSums
from chaintag.trellis.shortlist import shortlist
from chaintag.trellis.sparse import SparseGraph


def log_z(potentials: Potentials, tau: Tensor | None = None, exact: bool = False) -> Tensor:
    """(B,) log Σ exp score(t), over all taggings t or those that agree with `tau`. Differentiable.

    A sentence with no possible tagging gets -inf, and a gradient of 0. `exact` keeps to log space,
    which is slower and rounds a little less.
    """
    if isinstance(potentials, SecondOrder):
        lattice = Lattice(potentials if tau is None else restrict(potentials, tau))
        with torch.no_grad():
            graph = SparseGraph(lattice, best=False)
        return _LogZ.apply(graph, lattice.scores)

    sum_chain = _sum_exactly if exact else _sum_scaled
    if tau is not None and len(tau) and is_one_tagging(tau):
        totals = _score_path(loops_for(potentials) if potentials.shared else None, potentials, tau)
    elif tau is None or rules_out_nothing(tau):
        totals = sum_chain(shortlist(potentials).potentials)
    else:
        totals = sum_chain(shortlist(restrict(potentials, tau)).potentials)
    if potentials.packing.width == len(totals):
        return totals
    return torch.where(potentials.packing.is_empty, potentials.empty, totals)


def marginals(potentials: Potentials) -> Tensor:
    """(N, K) p(t_j = t | w), which is ∂ log Z / ∂ unary[j, t]  (section F.2)."""
    with torch.enable_grad():
        unary = potentials.unary.detach().requires_grad_()
        total = log_z(replace(potentials, unary=unary)).sum()
    (counts,) = torch.autograd.grad(total, unary)
    return counts / counts.sum(1, keepdim=True).clamp_(min=0.5)  # rounding drifts along a long sentence


def _sum_scaled(chain: Chain) -> Tensor:
    """(B,) log Z by rescaling, and again in log space for the sentences in which that was not safe."""
    scaled = _forward_backward(loops_for(chain), chain)
    totals = _LogZ.apply(scaled, chain.unary, chain.transitions)
    if scaled.unsafe is None:
        return totals
    unsafe = scaled.unsafe.clone()  # autograd cannot keep a tensor from inference mode
    return totals.masked_scatter(unsafe, _sum_exactly(chain.select(unsafe)))


@with_twin(LoopedSums)
def _forward_backward(chain: Chain) -> Any:
    return ScaledSums(chain)


def _sum_exactly(chain: Chain) -> Tensor:
    with torch.no_grad():
        graph = DenseGraph(chain, best=False)
    return _LogZ.apply(graph, chain.unary, chain.transitions)


@with_twin(lambda loops, chain, tags: _LogZ.apply(LoopedPath(loops, chain, tags), chain.unary, chain.transitions))
def _score_path(chain: Chain, tags: Tensor) -> Tensor:
    """(B,) the score of one tagging: with every tag known, the sum has one term (equation 1)."""
    packing, k = chain.packing, chain.unary.shape[1]
    bigram = tags.index_select(0, packing.previous) * k + tags[packing.width :]  # in a flattened (K, K)
    if chain.shared:
        transitions = chain.transitions.flatten().index_select(0, bigram)
    else:
        transitions = chain.transitions[packing.width :].flatten(1).gather(1, bigram[:, None])[:, 0]
    unary = chain.unary.gather(1, tags[:, None])[:, 0]  # (N,)
    transitions = torch.nn.functional.pad(transitions, (packing.width, 0))  # (N,) none leads into a first token
    totals = packing.total(unary + transitions)
    return totals.where(~totals.isneginf(), totals.detach())  # an impossible path has no gradient


class _Sums(Protocol):
    def log_z(self) -> Tensor:
        """(B,) log Z of each sentence."""

    def expect(self, weights: Tensor, arcs: bool) -> tuple[Tensor | None, ...]:
        """Each score's expected count, with sentences weighted (B,). Transitions may be left out unless `arcs`."""


class _LogZ(torch.autograd.Function):
    """Ties a finished pass to the scores it read, so that autograd keeps no graph of the steps."""

    @staticmethod
    def forward(ctx: Any, sums: _Sums, *scores: Tensor) -> Tensor:
        ctx.sums = sums
        return sums.log_z()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, weights: Tensor) -> tuple[Tensor | None, ...]:
        return None, *ctx.sums.expect(weights, arcs=ctx.needs_input_grad[-1])
