"""Viterbi, one sentence at a time and LANES tags at once.

Token i of the text has the scores unary[rows[i]], and sentence b has the tokens from offsets[b] to offsets[b + 1].
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy import ndarray as Array

from chaintag.compiled.jit import longest, loop, step
from chaintag.compiled.simd import (
    LANES,
    first_lane_with,
    largest,
    largest_in_row,
    load,
    load_part,
    maximum,
    new_table,
    rounded,
    splat,
    splat_cell,
    store,
)

_NO_TAG = -1


@step
def _with_edges(scores: Any, edges: Array, t: int, is_first: bool, is_last: bool) -> Any:
    if is_first:
        scores = scores + load(edges, 0, t)
    if is_last:
        scores = scores + load(edges, 1, t)
    return scores


@step
def _snapped(scores: Any, grid: float) -> Any:
    return rounded(scores * splat(grid)) * splat(1 / grid)


@loop
def _without_border(table: Array, filler: float) -> tuple[Array, Array]:
    """A bordered table's transitions, and two rows for the start and the end. Both are padded."""
    k = len(table) - 1
    transitions, edges = new_table(k, k, filler), new_table(2, k, 0.0)
    for s in range(k):
        edges[0, s], edges[1, s] = table[0, s + 1], table[s + 1, 0]
        for t in range(0, k, LANES):
            store(transitions, s, t, load_part(table, s + 1, t + 1, filler))
    return transitions, edges


@step
def _best_arrivals(alpha: Array, j: int, arcs: Array, t: int) -> Any:
    """max_s [α_j(s) + A(s, ·)], from both ends of the tags at once, as each maximum must wait for the last."""
    upward = downward = splat(-np.inf)
    for s in range((len(arcs) + 1) // 2):
        r = len(arcs) - 1 - s
        upward = maximum(upward, splat_cell(alpha, j, s) + load(arcs, s, t))
        downward = maximum(downward, splat_cell(alpha, j, r) + load(arcs, r, t))
    return maximum(upward, downward)


@step
def _best_tag(alpha: Array, j: int, arcs_into: Array, following: int) -> int:
    """argmax_s [α_j(s) + A(s, following)]; of equals, the earliest."""
    best, best_score = _NO_TAG, np.float32(-np.inf)
    for s in range(0, alpha.shape[1], LANES):
        scores = load(alpha, j, s) + load(arcs_into, following, s)
        top = largest(scores)
        if top > best_score:
            best, best_score = s + first_lane_with(scores, top), top
    return best


@loop
def viterbi(
    unary: Array,
    rows: Array,
    offsets: Array,
    table: Array,
    sharpness: float,
    constraints: Array,
    grid: float,
    recentre: int,
    tags: Array,
    low: int,
    high: int,
) -> None:
    """Fills the `tags` of the sentences from `low` to `high`, by the steps and the rounding of trellis/flat.py."""
    k = len(table) - 1
    arcs, edges = _without_border(table, -np.inf)
    arc_constraints, edge_constraints = _without_border(constraints, 0.0)
    for s in range(k):
        for t in range(0, k, LANES):
            store(arcs, s, t, _snapped(load(arcs, s, t) * splat(sharpness) + load(arc_constraints, s, t), grid))
    arcs_into = new_table(k + 1, k, 0.0)  # the last row is for the end, which α includes already
    for s in range(k):
        for t in range(k):
            arcs_into[t, s] = arcs[s, t]

    alpha = new_table(longest(offsets, low, high), k, 0.0)
    for sentence in range(low, high):
        first = offsets[sentence]
        n = offsets[sentence + 1] - first

        # α_j(t) = unary_j(t) + max_s [α_{j-1}(s) + A(s, t)]
        for j in range(n):
            for t in range(0, k, LANES):
                own = _with_edges(load_part(unary, rows[first + j], t, -np.inf), edges, t, j == 0, j == n - 1)
                own = own * splat(sharpness) + _with_edges(splat(0), edge_constraints, t, j == 0, j == n - 1)
                arriving = _best_arrivals(alpha, j - 1, arcs, t) if j else splat(0)
                store(alpha, j, t, _snapped(own, grid) + arriving)
            if j % recentre == 0:
                top = max(largest_in_row(alpha, j), np.finfo(np.float32).min)
                for t in range(0, k, LANES):
                    store(alpha, j, t, load(alpha, j, t) - splat(top))

        # Walk back, scoring again the arcs into each chosen tag.
        following = k  # the end
        for j in range(n - 1, -1, -1):
            if following != _NO_TAG:
                following = _best_tag(alpha, j, arcs_into, following)
            tags[first + j] = following
