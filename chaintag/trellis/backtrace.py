"""Following a path from the end of a trellis back to its start, after a forward pass."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor

from .packing import Packing

_GRID = {torch.float32: 2.0**16, torch.float64: 2.0**40}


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
    """Rounded to a fine binary grid, on which addition is exact.

    Paths that tie on paper add the same terms in different orders. On the grid they tie in fact.
    """
    return (scores * _GRID[scores.dtype]).round_().div_(_GRID[scores.dtype])


def first_best(scores: Tensor) -> Tensor:
    """argmax over the last axis, with ties to the earlier index."""
    return scores.argmax(-1)


def walk_back(graph: Graph, choose: Callable[[Tensor], Tensor]) -> Tensor:
    """(N,) the tags on the path that `choose` picks, or -1 throughout a sentence that has no path."""
    sizes = graph.packing.sizes
    path = graph.packing.sentence.new_empty(sum(sizes), 1)
    if not sizes:
        return path[:, 0]
    steps = path.split(sizes)
    scores, first = graph.ends()
    path[graph.packing.last, 0] = first + choose(scores)
    for j in range(len(sizes) - 1, 0, -1):
        arcs, first = graph.into(j, steps[j])
        torch.add(choose(arcs), first, out=steps[j - 1][: sizes[j]])
    tags, possible = graph.tags(path[:, 0]), scores.amax(1).isfinite()
    return tags if possible.all() else tags.masked_fill(~possible[graph.packing.rank], -1)
