"""Forward-backward on rescaled probabilities (Algorithm 4, section D.1): one matrix product a step.

The backward algorithm is the forward algorithm on the mirrored sentence, and mirroring keeps a
packing's shape, so one loop runs both. That makes β here include its token's own emission, unlike the handout's.

Rescaling alone can lose a path that falls far behind and would later have won. So the transitions,
scaled to at most 1, are raised to a floor δ. Then every tag receives at least δ of the mass at every
step, and whatever underflows beside that cannot matter. The floor's own effect at a position is at
most δ / overlap (below). A sentence in which that could exceed rounding is marked `unsafe`.
"""

from __future__ import annotations

import torch
from torch import Tensor

from chaintag.hardware.devices import exact_products
from chaintag.trellis.potentials import Chain


def floor_of(dtype: torch.dtype) -> float:
    """δ. Its square is still far from underflow."""
    return torch.finfo(dtype).tiny ** 0.4


def least_overlap(dtype: torch.dtype) -> float:
    return floor_of(dtype) / torch.finfo(dtype).eps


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
        floored_arcs = self._arcs.clamp(min=floor_of(dtype))
        with exact_products(chain.packing.device):
            alpha, self._beta, kappa = self._sweep((chain.unary - top_unary).exp_(), floored_arcs)
            self._combine(alpha, floored_arcs)

        # log Z is the sum of all that was scaled away.
        width = chain.packing.width
        self._log_scale = (kappa.log_() + top_unary)[:, 0]  # (N,)
        self._log_scale[width:] += top_arc[0, 0] if chain.shared else top_arc[width:, 0, 0]

        self.unsafe: Tensor | None = None  # (B,), or None if all are safe
        safe_rows = self._overlap[:, 0] > least_overlap(dtype)  # NaN, from a token with no possible tag, fails too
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
        packing = self.chain.packing
        share = weights.index_select(0, packing.sentence)[:, None] / self._overlap  # (N, 1)
        node_counts = self._nodes * share
        if not arcs:
            return node_counts, None

        # p(t_{j-1} = s, t_j = t) = α_{j-1}(s) A(s, t) β_j(t) / overlap_j
        after = (self._beta * share)[packing.width :]
        if self.chain.shared:
            with exact_products(packing.device):
                arc_counts = self._before.T @ after
        else:
            arc_counts = torch.zeros_like(self._arcs)
            torch.mul(self._before[:, :, None], after[:, None, :], out=arc_counts[packing.width :])
        return node_counts, arc_counts.mul_(self._arcs)
