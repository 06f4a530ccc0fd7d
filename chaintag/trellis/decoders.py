"""Ways to choose tags. A sentence that no tagging explains gets NO_TAG for every token."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from chaintag.compiled import with_twin
from chaintag.corpora.numbering import NO_TAG
from chaintag.trellis.backtrace import Graph, first_best, snapped, walk_back
from chaintag.trellis.beam import best_paths
from chaintag.trellis.dense import DenseGraph
from chaintag.trellis.lattice import Lattice
from chaintag.trellis.looped import looped_viterbi, loops_for
from chaintag.trellis.potentials import Chain, Potentials, SecondOrder
from chaintag.trellis.shortlist import shortlist
from chaintag.trellis.sparse import SparseGraph
from chaintag.trellis.sums import log_z, marginals


@torch.no_grad()
def viterbi(potentials: Potentials) -> Tensor:
    """(N,) the best tagging (Algorithm 2). Ties go to the earlier tag."""
    short = shortlist(potentials)
    chain: Any = short.potentials
    loops = loops_for(chain) if isinstance(chain, Chain) and chain.shared else None
    return short.tags_at(_best_path(loops, chain))


@with_twin(looped_viterbi)
def _best_path(chain: Any) -> Tensor:
    with torch.inference_mode():
        tags = walk_back(_forward(chain, best=True), first_best)
    return tags.clone()  # autograd cannot keep a tensor from inference mode


@torch.no_grad()
def sample(potentials: Potentials, generator: torch.Generator | None = None) -> Tensor:
    """(N,) a tagging drawn from p(t | w) (Algorithm 3). The `generator` is on the CPU."""

    def draw(scores: Tensor) -> Tensor:
        """Adding Gumbel noise turns argmax into a draw from softmax."""
        uniform = torch.rand(scores.shape, generator=generator, device="cpu").clamp_(min=1e-20).to(scores)
        gumbel = -torch.log(-torch.log(uniform))
        return (scores + gumbel).argmax(-1)

    short = shortlist(potentials)
    return short.tags_at(walk_back(_forward(short.potentials, best=False), draw))


@torch.no_grad()
def posterior(potentials: Potentials, allowed: Tensor | None = None) -> Tensor:
    """(N,) each token's likeliest tag (section E).

    Given a bordered table `allowed`, the tagging with the most tags expected right among those it allows.
    """
    probs = marginals(potentials)
    if allowed is None:
        unexplained = probs.sum(1) == 0
        return first_best(snapped(probs)).masked_fill(unexplained, NO_TAG)
    gains = probs.masked_fill(probs == 0, -math.inf)
    return viterbi(Chain.bordered(potentials.packing, gains, allowed))


@torch.no_grad()
def nbest(potentials: Potentials, n: int) -> tuple[Tensor, Tensor]:
    """The n best taggings (N, n) and their log p(t | w) (B, n), which is -inf where there are too few."""
    packing = potentials.packing
    tags = packing.sentence.new_zeros(len(potentials.unary), n)
    regret = potentials.unary.new_full((len(packing.lengths), n), math.inf)  # how far each is behind the best
    regret[:, 0] = 0  # an empty sentence has one tagging
    if packing.width:
        short = shortlist(potentials)
        places, found_regret = best_paths(_forward(short.potentials, best=True), n)
        tags = short.tags_at(places)
        regret[packing.sentence[: packing.width]] = found_regret.to(regret.dtype)

    best_log_prob = log_z(potentials, tags[:, 0].clamp(min=0)) - log_z(potentials)  # (B,)
    log_probs = best_log_prob.clamp_(max=0)[:, None] - regret
    return tags, log_probs.nan_to_num_(-math.inf, neginf=-math.inf)


def _forward(potentials: Potentials, best: bool) -> Graph:
    if isinstance(potentials, SecondOrder):
        return SparseGraph(Lattice(potentials, snap=best), best)
    return DenseGraph(potentials, best)
