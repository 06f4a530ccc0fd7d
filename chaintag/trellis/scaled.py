"""Forward-backward on rescaled probabilities (Algorithm 4, section D.1): one matrix product a step.

The backward algorithm is the forward algorithm on the mirrored sentence, and mirroring keeps a
packing's shape, so one loop runs both.

Rescaling alone can lose a path that falls far behind and would later have won. So the transitions,
scaled to at most 1, are raised to a floor δ. Then every tag receives at least δ of the mass at every
step, and whatever underflows beside that cannot matter. The floor's own effect at a position is at
most δ / overlap (below). A sentence in which that could exceed rounding is marked `unsafe`.
"""

from __future__ import annotations

import torch
from torch import Tensor

from .potentials import Chain


class ScaledSums:
    """log Z and expected counts, right for every sentence that is not `unsafe`."""

    @torch.inference_mode()  # spares each small operation its bookkeeping
    def __init__(self, chain: Chain) -> None:
        self.chain, packing = chain, chain.packing
        width, info = packing.width, torch.finfo(chain.unary.dtype)
        floor = info.tiny**0.4  # the square of this is still far from underflow

        top = chain.unary.amax(1, keepdim=True)  # (N, 1)
        peak = chain.transitions.amax((-2, -1), keepdim=True).clamp_(min=info.min)
        self._arcs = (chain.transitions - peak).exp_()
        floored = self._arcs.clamp(min=floor)
        alpha, self._beta, scale = self._sweep((chain.unary - top).exp_(), floored)

        self._before = alpha.index_select(0, packing.previous)  # (N - width, K)
        arriving = self._before @ floored if chain.shared else (self._before[:, None] @ floored[width:])[:, 0]
        self._nodes = alpha  # ∝ p(t_j | w); α has served, so its memory is reused
        self._nodes[:width] = self._beta[:width]
        torch.mul(self._beta[width:], arriving, out=self._nodes[width:])
        self._overlap = self._nodes.sum(1, keepdim=True)  # (N, 1)

        self._log_scale = (scale.log_() + top)[:, 0]
        self._log_scale[width:] += peak[0, 0] if chain.shared else peak[width:, 0, 0]

        self.unsafe: Tensor | None = None  # (B,), or None if all are safe
        safe = self._overlap[:, 0] > floor / info.eps  # NaN, from a token with no possible tag, fails too
        if not safe.all():
            self.unsafe = packing.total((~safe).to(top.dtype)) > 0
            rows = self.unsafe[packing.sentence]
            self._nodes[rows] = self._beta[rows] = self._before[rows[width:]] = self._log_scale[rows] = 0
            self._overlap[rows] = 1

    def _sweep(self, emit: Tensor, arcs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """α (N, K) and β (N, K), which both include the token's own `emit` and sum to 1, and α's κ (N, 1)."""
        packing, shared = self.chain.packing, self.chain.shared
        both = emit.new_empty(2, *emit.shape)  # the sentences, and their mirror images
        torch.index_select(both[0].copy_(emit), 0, packing.mirror, out=both[1])
        if shared:
            steps = [torch.stack([arcs, arcs.T])] * len(packing.sizes)  # (2, K, K)
        else:  # a mirrored token is entered by the arcs that, unmirrored, leave it
            leaving = packing.mirror[torch.cat([packing.previous.new_zeros(packing.width), packing.previous])]
            steps = list(torch.stack([arcs, arcs[leaving].mT]).split(packing.sizes, 1))  # (2, n, K, K)

        before, scales = None, [emit.new_empty(2, 0, 1)]
        # α_j = (α_{j-1} A) ⊙ emit_j / κ_j  (equations 12, 21, 45)
        for here, step, n in zip(both.split_with_sizes(packing.sizes, 1), steps, packing.sizes, strict=True):
            if before is not None:
                before = before if before.size(1) == n else before.narrow(1, 0, n)
                here.mul_(torch.bmm(before, step) if shared else (before[:, :, None] @ step)[:, :, 0])
            scales.append(here.sum(2, True))
            before = here.div_(scales[-1])
        return both[0], both[1].index_select(0, packing.mirror), torch.cat(scales, 1)[0]

    def log_z(self) -> Tensor:
        return self.chain.packing.total(self._log_scale)  # equation 23

    def expect(self, weights: Tensor, arcs: bool) -> tuple[Tensor, Tensor | None]:
        packing = self.chain.packing
        share = weights.index_select(0, packing.sentence)[:, None] / self._overlap  # (N, 1)
        if not arcs:
            return self._nodes * share, None
        # p(t_{j-1} = s, t_j = t) = α_{j-1}(s) A(s, t) β_j(t) / overlap_j
        after = (self._beta * share)[packing.width :]
        if self.chain.shared:
            return self._nodes * share, (self._before.T @ after).mul_(self._arcs)
        counts = torch.zeros_like(self._arcs)
        torch.mul(self._before[:, :, None], after[:, None, :], out=counts[packing.width :])
        return self._nodes * share, counts.mul_(self._arcs)
