"""Following a path from the end of a trellis back to its start, after a forward pass."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor

from chaintag.corpora.numbering import NO_TAG
from chaintag.frozen.viterbi import FLOAT32_GRID
from chaintag.trellis.packing import Packing

_GRID = {torch.float32: FLOAT32_GRID, torch.float64: 2.0**40}


class Graph(Protocol):
    """A finished forward pass. There are no backpointers: the arcs into a node are scored again.

    Both `ends` and `into` give the scores (..., D) of the prefixes through each of D choices, and the
    node that choice 0 leads to. Choice d leads to that node + d; earlier tags come first.
    """

    packing: Packing

    def ends(self) -> tuple[Tensor, Tensor | int]:
        """The choice of last node, for each of the `width` non-empty sentences."""

    def into(self, j: int, nodes: Tensor) -> tuple[Tensor, Tensor | int]:
        """The choice of node before each of `nodes` (sentences at position j, any number)."""

    def tags(self, nodes: Tensor) -> Tensor:
        """The tag that each node stands for."""


def snapped(scores: Tensor) -> Tensor:
    """The scores rounded to a fine binary grid, on which addition is exact.

    Paths that tie on paper add the same terms in different orders. On the grid they tie in fact.
    """
    steps_in_one = _GRID[scores.dtype]
    return (scores * steps_in_one).round_().div_(steps_in_one)


def first_best(scores: Tensor) -> Tensor:
    """argmax over the last axis, with ties to the earlier index."""
    return scores.argmax(-1)


def walk_back(graph: Graph, choose: Callable[[Tensor], Tensor]) -> Tensor:
    """(N,) the tags on the path that `choose` picks, or NO_TAG throughout a sentence that has no path."""
    packing = graph.packing
    path = packing.sentence.new_empty(sum(packing.sizes), 1)  # (N, 1) nodes
    if not packing.sizes:
        return path[:, 0]
    path_at = path.split(packing.sizes)

    end_scores, first = graph.ends()
    path[packing.last, 0] = first + choose(end_scores)
    for j in range(len(path_at) - 1, 0, -1):
        scores, first = graph.into(j, path_at[j])
        torch.add(choose(scores), first, out=path_at[j - 1][: packing.sizes[j]])

    tags = graph.tags(path[:, 0])
    has_path = end_scores.amax(1).isfinite()  # (width,)
    return tags if has_path.all() else tags.masked_fill(~has_path[packing.rank], NO_TAG)
