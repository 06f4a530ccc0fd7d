"""Ways to choose tags. A sentence that no tagging explains gets -1 for every token."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .backtrace import Graph, first_best, snapped, walk_back
from .dense import DenseGraph
from .lattice import LatticeGraph, build_lattice
from .potentials import Chain, Potentials, SecondOrder
from .sums import log_z, marginals


@torch.no_grad()
def viterbi(potentials: Potentials) -> Tensor:
    """(N,) the best tagging (Algorithm 2). Ties go to the earlier tag."""
    with torch.inference_mode():
        tags = walk_back(_forward(potentials, best=True), first_best)
    return tags.clone()


@torch.no_grad()
def sample(potentials: Potentials, generator: torch.Generator | None = None) -> Tensor:
    """(N,) a tagging drawn from p(t | w) (Algorithm 3). The `generator` is on the CPU."""

    def draw(scores: Tensor) -> Tensor:  # adding Gumbel noise turns argmax into a draw from softmax
        uniform = torch.rand(scores.shape, generator=generator, device="cpu").clamp_(min=1e-20).to(scores)
        return (scores - uniform.log_().neg_().log_()).argmax(-1)

    return walk_back(_forward(potentials, best=False), draw)


@torch.no_grad()
def posterior(potentials: Potentials, allowed: Tensor | None = None) -> Tensor:
    """(N,) each token's likeliest tag (section E).

    Given a bordered table `allowed`, the tagging with the most tags expected right among those it allows.
    """
    probs = marginals(potentials)
    if allowed is None:
        return first_best(snapped(probs)).masked_fill(probs.sum(1) == 0, -1)
    return viterbi(Chain.bordered(potentials.packing, probs.masked_fill(probs == 0, -math.inf), allowed))


@torch.no_grad()
def nbest(potentials: Potentials, n: int) -> tuple[Tensor, Tensor]:
    """The n best taggings (N, n) and their log p(t | w) (B, n), which is -inf where there are too few.

    This is a beam search from the end. The forward pass gives the best way to complete any suffix,
    so a beam of n suffixes, ranked by their regret against the best path, loses nothing.
    """
    graph, packing = _forward(potentials, best=True), potentials.packing
    tags = packing.sentence.new_zeros(len(potentials.unary), n)
    regret = potentials.unary.new_full((len(packing.lengths), n), math.inf)
    regret[:, 0] = 0
    if packing.width:
        tags, regret[packing.sentence[: packing.width]] = _beam_search(graph, n, regret.dtype)
    best = log_z(potentials, tags[:, 0].clamp(min=0)) - log_z(potentials)
    return tags, (best.clamp_(max=0)[:, None] - regret).nan_to_num_(-math.inf, neginf=-math.inf)


def _forward(potentials: Potentials, best: bool) -> Graph:
    if isinstance(potentials, SecondOrder):
        return LatticeGraph(build_lattice(potentials, snap=best), best)
    return DenseGraph(potentials, best)


def _beam_search(graph: Graph, n: int, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """Tags (N, n) and regrets (width, n)."""
    packing = graph.packing
    scores, first = graph.ends()
    regret = scores.new_full((packing.width, n), math.inf)
    regret[:, 0] = 0
    nodes = packing.sentence.new_empty(sum(packing.sizes), n)
    parents = torch.empty_like(nodes)  # which suffix of the next position each one extends
    steps, links = nodes.split(packing.sizes), parents.split(packing.sizes)

    first = first[:, None] if isinstance(first, Tensor) else first
    regret, nodes[packing.last], _ = _extend(regret, scores[:, None].expand(-1, n, -1), first)
    for j in range(len(steps) - 1, 0, -1):
        alive = packing.sizes[j]
        regret[:alive], steps[j - 1][:alive], links[j - 1][:alive] = _extend(regret[:alive], *graph.into(j, steps[j]))

    suffix = torch.arange(n, device=nodes.device).expand(packing.width, n)
    for step, link, alive in zip(steps, links, [*packing.sizes[1:], 0], strict=True):
        step.copy_(step.gather(1, suffix))
        suffix = link[:alive].gather(1, suffix[:alive])
    return graph.tags(nodes).masked_fill(regret.isinf()[packing.rank], -1), regret.to(dtype)


def _extend(regret: Tensor, scores: Tensor, first: Tensor | int) -> tuple[Tensor, Tensor, Tensor]:
    """The n least regrettable of the `scores` (sentences, n, D): their regrets, nodes and parents."""
    n, d = scores.shape[1:]
    loss = (scores.amax(2, keepdim=True) - scores).nan_to_num_(math.inf, posinf=math.inf)
    regret, order = (regret[:, :, None] + loss).flatten(1).sort(dim=1, stable=True)
    regret, parent, choice = regret[:, :n], order[:, :n] // d, order[:, :n] % d
    if isinstance(first, Tensor):
        first = first.expand(-1, n).gather(1, parent)
    return regret, first + choice.masked_fill(regret.isinf(), 0), parent
