"""The n best paths, by a beam search from the end of the sentence.

The Viterbi forward pass gives the best way to complete any suffix. So a beam of n suffixes, ranked by
their *regret*, which is how far their best completion is behind the best path of all, loses nothing.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from chaintag.corpora.numbering import NO_TAG
from chaintag.trellis.backtrace import Graph


def best_paths(graph: Graph, n: int) -> tuple[Tensor, Tensor]:
    """The tags (N, n) of the n best paths, and their regrets (width, n)."""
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
    for j, going_on in enumerate([*packing.sizes[1:], 0]):
        nodes_at[j].copy_(nodes_at[j].gather(1, suffix))
        suffix = parents_at[j][:going_on].gather(1, suffix[:going_on])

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
