"""Sums over all taggings: log Z, and the expected counts that are its gradient (section F).

A first-order chain is summed by forward-backward on rescaled probabilities, either vectorized or in compiled kernels.
A sentence for which rescaling is not safe falls back to log_space.py, and a second-order model uses second_order.py.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from chaintag.compiled import Kernels, with_kernel
from chaintag.corpora.tags import is_one_tagging, rules_out_nothing
from chaintag.devices import usable_kernels, without_autocast
from chaintag.process import run_in_threads
from chaintag.trellis.log_space import DenseGraph
from chaintag.trellis.potentials import Chain, Potentials, SecondOrder, restrict, shortlist
from chaintag.trellis.second_order import Lattice, SparseGraph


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
        totals = _score_path(kernels_for(potentials) if potentials.shared else None, potentials, tau)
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


def kernels_for(chain: Chain) -> Kernels:
    """The compiled kernels of the chain's job, or None if they cannot take its scores."""
    return usable_kernels(chain.packing.kernels, chain.unary, chain.transitions)


def _sum_scaled(chain: Chain) -> Tensor:
    """(B,) log Z by rescaling, and again in log space for the sentences in which that was not safe."""
    scaled = _forward_backward(kernels_for(chain), chain)
    totals = _LogZ.apply(scaled, chain.unary, chain.transitions)
    if scaled.unsafe is None:
        return totals
    unsafe = scaled.unsafe.clone()  # autograd cannot keep a tensor from inference mode
    return totals.masked_scatter(unsafe, _sum_exactly(chain.select(unsafe)))


def _sum_exactly(chain: Chain) -> Tensor:
    """(B,) log Z in log space."""
    with torch.no_grad():
        graph = DenseGraph(chain, best=False)
    return _LogZ.apply(graph, chain.unary, chain.transitions)


def _score_path_compiled(kernels: Kernels, chain: Chain, tags: Tensor) -> Tensor:
    return _LogZ.apply(_CompiledPath(kernels, chain, tags), chain.unary, chain.transitions)


@with_kernel(_score_path_compiled)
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
    """A finished forward pass, from which the expected counts can be found."""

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


# Forward-backward on rescaled probabilities (Algorithm 4, section D.1): one matrix product a step.
#
# The backward algorithm is the forward algorithm on the mirrored sentence, and mirroring keeps a
# packing's shape, so one loop runs both. That makes β here include its token's own emission, unlike the handout's.
#
# Rescaling alone can lose a path that falls far behind and would later have won. So the transitions,
# scaled to at most 1, are raised to a floor δ. Then every tag receives at least δ of the mass at every
# step, and whatever underflows beside that cannot matter. The floor's own effect at a position is at
# most δ / overlap (below). A sentence in which that could exceed rounding is marked `unsafe`.


class ScaledSums:
    """log Z and expected counts, right for every sentence that is not `unsafe`."""

    @torch.inference_mode()  # spares each small operation its bookkeeping
    def __init__(self, chain: Chain) -> None:
        self.chain = chain
        dtype = chain.unary.dtype

        # Leave log space, with the largest emission of each token and the largest transition scaled to 1.
        top_unary = chain.unary.amax(1, keepdim=True)  # (N, 1)
        top_arc = chain.transitions.amax((-2, -1), keepdim=True).clamp_(min=torch.finfo(dtype).min)
        self._arcs = (chain.transitions - top_arc).exp_()
        floored_arcs = self._arcs.clamp(min=_transition_floor(dtype))
        with without_autocast(chain.packing.device):
            alpha, self._beta, kappa = self._sweep((chain.unary - top_unary).exp_(), floored_arcs)
            self._combine(alpha, floored_arcs)

        # log Z is the sum of all that was scaled away.
        width = chain.packing.width
        self._log_scale = (kappa.log_() + top_unary)[:, 0]  # (N,)
        self._log_scale[width:] += top_arc[0, 0] if chain.shared else top_arc[width:, 0, 0]

        self.unsafe: Tensor | None = None  # (B,), or None if all are safe
        safe_rows = self._overlap[:, 0] > _min_overlap(dtype)  # NaN, from a token with no possible tag, fails too
        if not safe_rows.all():
            self._drop_sentences_with(~safe_rows)

    def _sweep(self, emissions: Tensor, arcs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """α (N, K) and β (N, K), whose rows each sum to 1, and the sums κ (N, 1) that α's rows were divided by."""
        packing, shared = self.chain.packing, self.chain.shared
        both = emissions.new_empty(2, *emissions.shape)  # the sentences, and their mirror images
        both[0].copy_(emissions)
        torch.index_select(emissions, 0, packing.mirror, out=both[1])
        rows_at = both.split_with_sizes(packing.sizes, 1)

        before = None
        kappas = [emissions.new_empty(2, 0, 1)]
        # α_j = (α_{j-1} A) ⊙ emissions_j / κ_j  (equations 12, 21, 45)
        for here, step, n in zip(rows_at, self._steps_both_ways(arcs), packing.sizes, strict=True):
            if before is not None:
                if before.size(1) > n:  # some sentences have ended
                    before = before.narrow(1, 0, n)
                here.mul_(torch.bmm(before, step) if shared else (before[:, :, None] @ step)[:, :, 0])
            kappas.append(here.sum(2, True))
            before = here.div_(kappas[-1])

        alpha, mirrored_beta = both
        return alpha, mirrored_beta.index_select(0, packing.mirror), torch.cat(kappas, 1)[0]

    def _steps_both_ways(self, arcs: Tensor) -> list[Tensor]:
        """For each position, the arcs into it and into its mirror image: (2, K, K), or (2, n, K, K)."""
        packing = self.chain.packing
        if self.chain.shared:
            return [torch.stack([arcs, arcs.T])] * len(packing.sizes)
        # A mirrored token is entered by the arcs that, unmirrored, leave it.
        previous = torch.cat([packing.previous.new_zeros(packing.width), packing.previous])  # (N,)
        leaving = arcs[packing.mirror[previous]]
        return list(torch.stack([arcs, leaving.mT]).split(packing.sizes, 1))

    def _combine(self, alpha: Tensor, arcs: Tensor) -> None:
        """Find p(t_j = t | w) ∝ (α_{j-1} A)(t) β_j(t), and `overlap`, which is the sum of that over t."""
        packing, width = self.chain.packing, self.chain.packing.width
        self._before = alpha.index_select(0, packing.previous)  # (N - width, K) α_{j-1}
        arriving = self._before @ arcs if self.chain.shared else (self._before[:, None] @ arcs[width:])[:, 0]
        self._nodes = alpha  # α has served, so its memory is reused
        self._nodes[:width] = self._beta[:width]
        torch.mul(self._beta[width:], arriving, out=self._nodes[width:])
        self._overlap = self._nodes.sum(1, keepdim=True)  # (N, 1)

    def _drop_sentences_with(self, unsafe_rows: Tensor) -> None:
        """Mark the sentences that have these rows as unsafe, and make them add nothing to any sum."""
        packing = self.chain.packing
        self.unsafe = packing.total(unsafe_rows.to(self._beta.dtype)) > 0
        rows = self.unsafe[packing.sentence]
        for table in (self._nodes, self._beta, self._log_scale):
            table[rows] = 0
        self._before[rows[packing.width :]] = 0
        self._overlap[rows] = 1

    def log_z(self) -> Tensor:
        return self.chain.packing.total(self._log_scale)  # equation 23

    def expect(self, weights: Tensor, arcs: bool) -> tuple[Tensor, Tensor | None]:
        """The expected counts of the tags (N, K) and, if `arcs`, of the transitions, with sentences weighted (B,)."""
        packing = self.chain.packing
        share = weights.index_select(0, packing.sentence)[:, None] / self._overlap  # (N, 1)
        node_counts = self._nodes * share
        if not arcs:
            return node_counts, None

        # p(t_{j-1} = s, t_j = t) = α_{j-1}(s) A(s, t) β_j(t) / overlap_j
        after = (self._beta * share)[packing.width :]
        if self.chain.shared:
            with without_autocast(packing.device):
                arc_counts = self._before.T @ after
        else:
            arc_counts = torch.zeros_like(self._arcs)
            torch.mul(self._before[:, :, None], after[:, None, :], out=arc_counts[packing.width :])
        return node_counts, arc_counts.mul_(self._arcs)


def _transition_floor(dtype: torch.dtype) -> float:
    """The floor δ on scaled transitions. Its square is still far from underflow."""
    return torch.finfo(dtype).tiny ** 0.4


def _min_overlap(dtype: torch.dtype) -> float:
    """The smallest overlap at which the floor's effect is no more than rounding."""
    return _transition_floor(dtype) / torch.finfo(dtype).eps


# The same sums in compiled kernels, which have no overhead for each position


_FLOOR = _transition_floor(torch.float32)
_MIN_OVERLAP = _min_overlap(torch.float32)


class _CompiledSums:
    """The compiled `ScaledSums`. It finds the counts with log Z, and again only if the sentences' weights differ."""

    def __init__(self, kernels: Kernels, chain: Chain) -> None:
        self._kernels = kernels
        self._unary = _array(chain.unary)
        self._rows, self._offsets = chain.packing.rows_by_sentence
        self._transitions = _array(chain.transitions)
        sentences = len(chain.packing.lengths)
        self._log_z = np.empty(sentences, np.float32)
        self._counts: tuple[Tensor, Tensor] | None = self._run(np.ones(sentences, np.float32))
        self._is_unsafe = np.isnan(self._log_z)
        self.unsafe = torch.from_numpy(self._is_unsafe) if self._is_unsafe.any() else None

    def log_z(self) -> Tensor:
        return torch.from_numpy(np.where(self._is_unsafe, np.float32(0), self._log_z))

    def expect(self, weights: Tensor, arcs: bool) -> tuple[Tensor, Tensor | None]:
        factors = _array(weights)
        counts, self._counts = self._counts, None  # autograd may write to what it is given
        if counts is None or not len(factors) or (factors != factors[0]).any():
            return self._run(factors)
        node_counts, arc_counts = counts
        factor = float(factors[0])
        return counts if factor == 1 else (node_counts.mul_(factor), arc_counts.mul_(factor))

    def _run(self, weights: np.ndarray) -> tuple[Tensor, Tensor]:
        """Fill in log Z, and return the expected counts of the tags and of the transitions."""
        kernels, transitions, k = self._kernels, self._transitions, self._unary.shape[1]
        node_counts = np.empty_like(self._unary)
        inputs = self._unary, self._rows, self._offsets, transitions.reshape(-1, k), _FLOOR, _MIN_OVERLAP, weights
        outputs = self._log_z, node_counts
        size = len(weights), len(self._rows)
        if transitions.ndim == 2:
            first, *rest = run_in_threads(kernels.forward_backward, (*inputs, *outputs), *size)
            arc_counts = sum(rest, first)
        else:
            arc_counts = np.zeros_like(transitions)
            run_in_threads(kernels.forward_backward_by_token, (*inputs, *outputs, arc_counts.reshape(-1, k)), *size)
        return torch.from_numpy(node_counts), torch.from_numpy(arc_counts)


@with_kernel(_CompiledSums)
def _forward_backward(chain: Chain) -> Any:
    return ScaledSums(chain)


class _CompiledPath:
    """The sum over taggings when every tag is given, so that it has one term. The transitions must be shared."""

    def __init__(self, kernels: Kernels, chain: Chain, tags: Tensor) -> None:
        self._kernels = kernels
        self._rows, self._offsets = chain.packing.rows_by_sentence
        self._tags = _array(tags)
        self._k = chain.unary.shape[1]
        unary, transitions = _array(chain.unary), _array(chain.transitions)
        self._scores = kernels.path_scores(unary, self._rows, self._offsets, transitions, self._tags)
        if not kernels.path_counts.signatures:  # compile it here, where `with_kernel` can still fall back
            self.expect(torch.zeros(len(self._scores), device="cpu"), arcs=True)

    def log_z(self) -> Tensor:
        return torch.from_numpy(self._scores.astype(np.float32))

    def expect(self, weights: Tensor, arcs: bool) -> tuple[Tensor, ...]:
        factors = _array(weights) * (self._scores != -np.inf)  # an impossible path has no gradient
        counts = self._kernels.path_counts(self._rows, self._offsets, self._tags, factors, self._k)
        return tuple(map(torch.from_numpy, counts))


def _array(tensor: Tensor) -> np.ndarray:
    return np.ascontiguousarray(tensor.numpy(force=True))
