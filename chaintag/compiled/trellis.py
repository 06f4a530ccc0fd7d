"""Viterbi and forward-backward, one sentence at a time and LANES tags at once.

Token i of the text has the scores unary[rows[i]], and sentence b has the tokens from offsets[b] to offsets[b + 1].
Each loop does the sentences from `low` to `high`.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy import ndarray as Array

from chaintag.compiled.jit import loop, step
from chaintag.compiled.simd import (
    LANES,
    exp,
    largest,
    load,
    load_part,
    maximum,
    padded,
    rounded,
    splat,
    store,
    store_part,
    total,
)

_NO_TAG = -1
_TOKENS_IN_A_SUM = 256  # of float32 counts, before they are added to float64 ones


@step
def _with_padding(table: Array, filler: float) -> Array:
    wide = np.full((table.shape[0], padded(table.shape[1])), filler, np.float32)
    for row in range(table.shape[0]):
        for column in range(table.shape[1]):
            wide[row, column] = table[row, column]
    return wide


@step
def _longest(offsets: Array, low: int, high: int) -> int:
    longest = 0
    for sentence in range(low, high):
        longest = max(longest, offsets[sentence + 1] - offsets[sentence])
    return longest


@step
def _largest_in_row(table: Array, row: int) -> float:
    top = splat(-np.inf)
    for t in range(0, table.shape[1], LANES):
        top = maximum(top, load_part(table, row, t, -np.inf))
    return largest(top)


@step
def _with_edges(scores: Any, edges: Array, start_row: int, t: int, is_first: bool, is_last: bool) -> Any:
    if is_first:
        scores = scores + load_part(edges, start_row, t, 0)
    if is_last:
        scores = scores + load_part(edges, start_row + 1, t, 0)
    return scores


@loop
def viterbi(
    unary: Array,
    rows: Array,
    offsets: Array,
    transitions: Array,
    edges: Array,
    sharpness: float,
    grid: float,
    recentre: int,
    tags: Array,
    low: int,
    high: int,
) -> None:
    """Fills `tags`. These are the steps of trellis/flat.py, with its arguments and its rounding."""
    k = len(transitions)
    arcs = _with_padding(transitions, -np.inf)
    alpha = np.empty((_longest(offsets, low, high), padded(k)), np.float32)
    for sentence in range(low, high):
        first = offsets[sentence]
        n = offsets[sentence + 1] - first

        # α_j(t) = unary_j(t) + max_s [α_{j-1}(s) + A(s, t)]
        for j in range(n):
            for t in range(0, k, LANES):
                own = _with_edges(load_part(unary, rows[first + j], t, -np.inf), edges, 0, t, j == 0, j == n - 1)
                own = own * splat(sharpness) + _with_edges(splat(0), edges, 2, t, j == 0, j == n - 1)
                arriving = splat(-np.inf if j else 0.0)
                for s in range(k if j else 0):
                    arriving = maximum(arriving, splat(alpha[j - 1, s]) + load(arcs, s, t))
                store(alpha, j, t, rounded(own * splat(grid)) * splat(1 / grid) + arriving)
            if j % recentre == 0:
                top = max(_largest_in_row(alpha, j), np.finfo(np.float32).min)
                for t in range(0, k, LANES):
                    store(alpha, j, t, load(alpha, j, t) - splat(top))

        # Walk back, scoring again the arcs into each chosen tag.
        following = _NO_TAG
        for j in range(n - 1, -1, -1):
            best, best_score = _NO_TAG, np.float32(-np.inf)
            for s in range(k if j == n - 1 or following != _NO_TAG else 0):
                score = alpha[j, s] if j == n - 1 else alpha[j, s] + transitions[s, following]
                if score > best_score:
                    best, best_score = s, score
            tags[first + j] = following = best


@step
def _times(vectors: Array, row: int, matrix: Array, t: int) -> Any:
    """LANES columns of vectors[row] @ matrix."""
    product = splat(0)
    for s in range(len(matrix)):
        product = product + splat(vectors[row, s]) * load(matrix, s, t)
    return product


@step
def _normalise(table: Array, row: int) -> float:
    """Returns what the row summed to."""
    sums = splat(0)
    for t in range(0, table.shape[1], LANES):
        sums = sums + load(table, row, t)
    kappa = total(sums)
    for t in range(0, table.shape[1], LANES):
        store(table, row, t, load(table, row, t) * splat(np.float32(1) / kappa))
    return kappa


@step
def _forward(unary: Array, rows: Array, arcs: Array, emissions: Array, arriving: Array, alpha: Array) -> float:
    """Fills the last three, and returns the log of all that was scaled away."""
    log_scale = 0.0
    # α_j = (α_{j-1} A) ⊙ emissions_j / κ_j
    for j in range(len(rows)):
        top = _largest_in_row(unary, rows[j])
        for t in range(0, len(arcs), LANES):
            emitted = exp(load_part(unary, rows[j], t, -np.inf) - splat(top))
            arrived = _times(alpha, j - 1, arcs, t) if j else splat(1)
            store(emissions, j, t, emitted)
            store(arriving, j, t, arrived)
            store(alpha, j, t, arrived * emitted)
        log_scale += top + math.log(_normalise(alpha, j))
    return log_scale


@step
def _backward(n: int, reversed_arcs: Array, beta: Array, arriving: Array, overlaps: Array) -> None:
    """`beta` comes holding the emissions. `arriving` becomes the posteriors, which summed to `overlaps`."""
    # β_j ∝ (A β_{j+1}) ⊙ emissions_j, and p(t_j = t) ∝ (α_{j-1} A)(t) β_j(t)
    for j in range(n - 1, -1, -1):
        for t in range(0, len(reversed_arcs) if j < n - 1 else 0, LANES):
            store(beta, j, t, load(beta, j, t) * _times(beta, j + 1, reversed_arcs, t))
        _normalise(beta, j)
        for t in range(0, len(reversed_arcs), LANES):
            store(arriving, j, t, load(arriving, j, t) * load(beta, j, t))
        overlaps[j] = _normalise(arriving, j)


@step
def _add_pairs(n: int, alpha: Array, beta: Array, overlaps: Array, weight: float, pairs: Array) -> None:
    """pairs[s, t] += weight Σ_j α_{j-1}(s) β_j(t) / overlap_j"""
    for j in range(1, n):
        for t in range(0, beta.shape[1], LANES):
            store(beta, j, t, load(beta, j, t) * splat(weight / overlaps[j]))
    some = np.empty((1, LANES), np.float32)
    for low in range(1, n, _TOKENS_IN_A_SUM):
        for s in range(len(pairs)):
            for t in range(0, beta.shape[1], LANES):
                sums = splat(0)
                for j in range(low, min(n, low + _TOKENS_IN_A_SUM)):
                    sums = sums + splat(alpha[j - 1, s]) * load(beta, j, t)
                store(some, 0, 0, sums)
                for lane in range(LANES):
                    pairs[s, t + lane] += some[0, lane]


@loop
def forward_backward(
    unary: Array,
    rows: Array,
    offsets: Array,
    floored_arcs: Array,
    least_overlap: float,
    weights: Array,
    log_scales: Array,
    is_safe: Array,
    node_counts: Array,
    low: int,
    high: int,
) -> Array:
    """The steps of trellis/scaled.py. Fills the three after `weights`, and returns each arc's count / score."""
    k = len(floored_arcs)
    arcs, reversed_arcs = _with_padding(floored_arcs, 0), _with_padding(floored_arcs.T, 0)
    longest = _longest(offsets, low, high)
    alpha = np.empty((longest, padded(k)), np.float32)
    beta, posteriors = np.empty_like(alpha), np.empty_like(alpha)
    overlaps = np.empty(longest, np.float32)
    pairs = np.zeros((k, padded(k)))

    for sentence in range(low, high):
        own_rows = rows[offsets[sentence] : offsets[sentence + 1]]
        n = len(own_rows)
        log_scale = _forward(unary, own_rows, arcs, beta, posteriors, alpha)
        _backward(n, reversed_arcs, beta, posteriors, overlaps)
        safe = math.isfinite(log_scale)
        for j in range(n):
            safe &= overlaps[j] > least_overlap

        is_safe[sentence] = safe
        log_scales[sentence] = log_scale if safe else 0.0
        for j in range(n):
            for t in range(0, k, LANES):
                counts = load(posteriors, j, t) * splat(weights[sentence]) if safe else splat(0)
                store_part(node_counts, own_rows[j], t, counts)
        if safe:
            _add_pairs(n, alpha, beta, overlaps, weights[sentence], pairs)
    return pairs
