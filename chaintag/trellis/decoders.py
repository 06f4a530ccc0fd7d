"""Ways to choose tags: Viterbi, sampling, posterior decoding and the n best.

plain.py has Viterbi as a simple loop. compiled/trellis.py and inference/numpy_trellis.py have it for numba and for
frozen models. A sentence that no tagging explains gets NO_TAG for every token.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from chaintag.compiled import Kernels, with_kernel
from chaintag.corpora.tags import NO_TAG
from chaintag.inference.numpy_trellis import Scores, viterbi_by_kernel
from chaintag.trellis.forward_backward import kernels_for, log_z, marginals
from chaintag.trellis.log_space import DenseGraph, Graph, first_best, snapped, walk_back
from chaintag.trellis.potentials import Chain, Potentials, SecondOrder, shortlist
from chaintag.trellis.second_order import Lattice, SparseGraph


@torch.no_grad()
def viterbi(potentials: Potentials) -> Tensor:
    """(N,) the best tagging (Algorithm 2). Ties go to the earlier tag."""
    short = shortlist(potentials)
    chain: Any = short.potentials
    kernels = kernels_for(chain) if isinstance(chain, Chain) and chain.shared else None
    return short.tags_at(_best_path(kernels, chain))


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

    Given a bordered table `allowed`, return the tagging with the most tags expected right among those that it allows.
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
        places, found_regret = _n_best_paths(_forward(short.potentials, best=True), n)
        tags = short.tags_at(places)
        regret[packing.sentence[: packing.width]] = found_regret.to(regret.dtype)

    best_log_prob = log_z(potentials, tags[:, 0].clamp(min=0)) - log_z(potentials)  # (B,)
    log_probs = best_log_prob.clamp_(max=0)[:, None] - regret
    return tags, log_probs.nan_to_num_(-math.inf, neginf=-math.inf)


def _forward(potentials: Potentials, best: bool) -> Graph:
    """Run the forward pass: Algorithm 2 if `best`, otherwise Algorithm 1."""
    if isinstance(potentials, SecondOrder):
        return SparseGraph(Lattice(potentials, snap=best), best)
    return DenseGraph(potentials, best)


def _best_path_compiled(kernels: Kernels, chain: Chain) -> Tensor:
    """(N,) the best tagging of a chain whose transitions are shared."""
    rows, offsets = chain.packing.rows_by_sentence
    unary = np.ascontiguousarray(chain.unary.numpy(force=True))
    table = np.zeros((len(chain.transitions) + 1,) * 2, np.float32)  # bordered, but BOS and EOS are in `unary` already
    table[1:, 1:] = chain.transitions.numpy(force=True)
    tags = np.empty(len(rows), np.int64)
    tags[rows] = viterbi_by_kernel(kernels, Scores(unary, rows, offsets, table, sharpness=1.0))
    return torch.from_numpy(tags)


@with_kernel(_best_path_compiled)
def _best_path(chain: Any) -> Tensor:
    with torch.inference_mode():
        tags = walk_back(_forward(chain, best=True), first_best)
    return tags.clone()  # autograd cannot keep a tensor from inference mode


def _n_best_paths(graph: Graph, n: int) -> tuple[Tensor, Tensor]:
    """The tags (N, n) of the n best paths, and their regrets (width, n), by a beam search from the sentence's end.

    The Viterbi forward pass gives the best way to complete any suffix. So a beam of n suffixes, ranked by
    their *regret*, which is how far their best completion is behind the best path of all, loses nothing.
    """
    packing = graph.packing
    nodes = packing.sentence.new_empty(sum(packing.sizes), n)  # where each suffix begins
    parents = torch.empty_like(nodes)  # which suffix of the next position it extends
    nodes_at = nodes.split(packing.sizes)
    parents_at = parents.split(packing.sizes)

    # The beam starts with one empty suffix.
    scores, first = graph.ends()
    regret = scores.new_full((packing.width, n), math.inf)
    regret[:, 0] = 0
    if isinstance(first, Tensor):
        first = first[:, None]
    regret, nodes[packing.last], _ = _extend(regret, scores[:, None].expand(-1, n, -1), first)

    for j in range(len(packing.sizes) - 1, 0, -1):
        alive = slice(packing.sizes[j])  # the sentences that reach position j
        scores, first = graph.into(j, nodes_at[j])
        regret[alive], nodes_at[j - 1][alive], parents_at[j - 1][alive] = _extend(regret[alive], scores, first)

    # Follow the parents from the start, so that column i holds the i-th path throughout.
    suffix = torch.arange(n, device=nodes.device).expand(packing.width, n)
    for j, continuing in enumerate([*packing.sizes[1:], 0]):
        nodes_at[j].copy_(nodes_at[j].gather(1, suffix))
        suffix = parents_at[j][:continuing].gather(1, suffix[:continuing])

    no_such_path = regret.isinf()[packing.rank]  # (N, n)
    return graph.tags(nodes).masked_fill(no_such_path, NO_TAG), regret


def _extend(regret: Tensor, scores: Tensor, first: Tensor | int) -> tuple[Tensor, Tensor, Tensor]:
    """Extend n suffixes by each of D choices, `scores` (sentences, n, D). Returns n regrets, nodes and parents."""
    n, choices = scores.shape[1:]
    added_regret = (scores.amax(2, keepdim=True) - scores).nan_to_num_(math.inf, posinf=math.inf)
    ranked = (regret[:, :, None] + added_regret).flatten(1).sort(dim=1, stable=True)
    regret = ranked.values[:, :n]
    parent = ranked.indices[:, :n] // choices
    choice = ranked.indices[:, :n] % choices
    if isinstance(first, Tensor):
        first = first.expand(-1, n).gather(1, parent)
    return regret, first + choice.masked_fill(regret.isinf(), 0), parent
