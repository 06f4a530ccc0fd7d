"""Kernels for forward-backward and Viterbi, one sentence at a time and LANES tags at once.

They take the steps of trellis/forward_backward.py and of inference/numpy_trellis.py, which explain them.

Token i of the text has the scores unary[rows[i]], and sentence b has the tokens from offsets[b] to offsets[b + 1].
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy import ndarray as Array

from chaintag.compiled.jit import kernel, longest, step
from chaintag.compiled.simd import (
    LANES,
    add_to_doubles,
    exp,
    first_lane_with,
    largest,
    largest_in_row,
    load,
    load_part,
    maximum,
    multiply_add,
    new_table,
    padded,
    prefetch,
    rounded,
    splat,
    splat_cell,
    store,
    store_part,
    total,
)

_FACTORS_IN_A_LOG = 8  # κ is over 1e-16, so their product fits a float64
_TOKENS_IN_A_SUM = 256  # of float32 counts, before they are added to float64 ones
_NO_TAG = -1

# The floored transitions, their transpose, and the rows from one position's to the next's, which is 0 if all share them
Arcs = tuple[Array, Array, int]
Tables = tuple[Array, Array, Array, Array]  # a row for each position: emissions, α_{j-1} A, α and β


# Forward-backward


@kernel
def forward_backward(
    unary: Array,
    rows: Array,
    offsets: Array,
    transitions: Array,
    floor: float,
    least_overlap: float,
    weights: Array,
    log_z: Array,
    node_counts: Array,
    low: int,
    high: int,
) -> Array:
    """Fill `log_z` and `node_counts` for the sentences from `low` to `high`, and return the arcs' counts (K, K).

    A sentence whose result the `floor` could have changed gets NaN, and no counts.
    """
    k = len(transitions)
    arc_counts = np.empty_like(transitions)  # at first, the arcs themselves
    arcs = new_table(k, k, 0.0), new_table(k, k, 0.0), 0
    top_arc = _scale_arcs(transitions, 0, floor, arc_counts, arcs, 0)
    tables = _new_tables(longest(offsets, low, high), k)
    _, _, alpha, beta = tables
    pairs = np.zeros((padded(k), padded(k)))

    for sentence in range(low, high):
        first = offsets[sentence]
        n = offsets[sentence + 1] - first
        log_scale = _sum_sentence(unary, rows, first, n, arcs, least_overlap, weights[sentence], tables, node_counts)
        log_z[sentence] = log_scale + max(0, n - 1) * top_arc
        if not math.isnan(log_scale):
            _add_pairs(n, k, alpha, beta, pairs)

    # p(t_{j-1} = s, t_j = t) = α_{j-1}(s) A(s, t) β_j(t) / overlap_j
    for s in range(k):
        for t in range(k):
            arc_counts[s, t] *= pairs[s, t]
    return arc_counts


@kernel
def forward_backward_by_token(
    unary: Array,
    rows: Array,
    offsets: Array,
    transitions: Array,
    floor: float,
    least_overlap: float,
    weights: Array,
    log_z: Array,
    node_counts: Array,
    arc_counts: Array,
    low: int,
    high: int,
) -> None:
    """Forward-backward where each row has its own `transitions` (N * K, K). `arc_counts` must start at 0."""
    k = unary.shape[1]
    most = longest(offsets, low, high)
    arcs = new_table(most * k, k, 0.0), new_table(most * k, k, 0.0), k
    tables = _new_tables(most, k)
    _, _, alpha, beta = tables

    for sentence in range(low, high):
        first = offsets[sentence]
        n = offsets[sentence + 1] - first
        top_arcs = 0.0
        for j in range(1, n):
            top_arcs += _scale_arcs(transitions, rows[first + j] * k, floor, arc_counts, arcs, j)
        log_scale = _sum_sentence(unary, rows, first, n, arcs, least_overlap, weights[sentence], tables, node_counts)
        log_z[sentence] = log_scale + top_arcs

        for j in range(1, n):
            for s in range(k):
                row = rows[first + j] * k + s
                for t in range(0, k, LANES):
                    counts = splat_cell(alpha, j - 1, s) * load_part(arc_counts, row, t, 0) * load(beta, j, t)
                    store_part(arc_counts, row, t, splat(0) if math.isnan(log_scale) else counts)


@kernel
def path_scores(unary: Array, rows: Array, offsets: Array, transitions: Array, tags: Array) -> Array:
    """Return the score (B,) of each sentence, given the tag (N,) of each row."""
    scores = np.zeros(len(offsets) - 1)
    for sentence in range(len(scores)):
        for i in range(offsets[sentence], offsets[sentence + 1]):
            scores[sentence] += unary[rows[i], tags[rows[i]]]
            if i > offsets[sentence]:
                scores[sentence] += transitions[tags[rows[i - 1]], tags[rows[i]]]
    return scores


@kernel
def path_counts(rows: Array, offsets: Array, tags: Array, weights: Array, k: int) -> tuple[Array, Array]:
    """Count how often the paths use each unary score (N, K) and each transition (K, K), with sentences weighted."""
    node_counts, arc_counts = np.zeros((len(rows), k), np.float32), np.zeros((k, k))
    for sentence in range(len(weights)):
        for i in range(offsets[sentence], offsets[sentence + 1]):
            node_counts[rows[i], tags[rows[i]]] = weights[sentence]
            if i > offsets[sentence]:
                arc_counts[tags[rows[i - 1]], tags[rows[i]]] += weights[sentence]
    return node_counts, arc_counts.astype(np.float32)


@kernel
def _new_tables(n: int, k: int) -> Tables:
    return new_table(n, k, 0.0), new_table(n, k, 0.0), new_table(n, k, 0.0), new_table(n, k, 0.0)


@step
def _scale_arcs(transitions: Array, first_row: int, floor: float, scaled: Array, arcs: Arcs, j: int) -> float:
    """Exponentiate K rows, scaled to at most 1, into `scaled` and position j of `arcs`. Return the log of the scale."""
    k = transitions.shape[1]
    floored, transposed, stride = arcs
    top = np.finfo(np.float32).min
    for s in range(k):
        top = max(top, largest_in_row(transitions, first_row + s))
    for s in range(k):
        for t in range(0, k, LANES):
            arc = exp(load_part(transitions, first_row + s, t, -np.inf) - splat(top))
            store_part(scaled, first_row + s, t, arc)
            store(floored, j * stride + s, t, maximum(splat(floor), arc))
        for t in range(k, floored.shape[1]):
            floored[j * stride + s, t] = 0
    for s in range(k):
        for t in range(k):
            transposed[np.uint64(j * stride + t), np.uint64(s)] = floored[np.uint64(j * stride + s), np.uint64(t)]
    return float(top)


@step
def _sum_sentence(
    unary: Array,
    rows: Array,
    first: int,
    n: int,
    arcs: Arcs,
    least_overlap: float,
    weight: float,
    tables: Tables,
    node_counts: Array,
) -> float:
    """Fill one sentence's `node_counts`, and return the log of all that was scaled away, or NaN if that is not safe.

    β is left multiplied by weight / overlap.
    """
    emissions, arriving, _, beta = tables
    log_scale = _scale_emissions(unary, rows, first, n, emissions) + _sweep(n, unary.shape[1], arcs, tables)
    is_safe = math.isfinite(log_scale)
    for j in range(n):
        upcoming = rows[min(first + n + j, len(rows) - 1)]  # in a packing, a sentence's rows lie far apart
        prefetch(unary, upcoming)
        prefetch(node_counts, upcoming)
        overlap = _overlap(arriving, beta, j)
        is_safe &= overlap > least_overlap
        _scale_row(beta, j, weight / overlap)

    # p(t_j = t) = (α_{j-1} A)(t) β_j(t) / overlap_j
    for j in range(n):
        for t in range(0, unary.shape[1], LANES):
            counts = load(arriving, j, t) * load(beta, j, t) if is_safe else splat(0)
            store_part(node_counts, rows[first + j], t, counts)
    return log_scale if is_safe else math.nan


@step
def _scale_emissions(unary: Array, rows: Array, first: int, n: int, emissions: Array) -> float:
    """Leave log space, with each token's largest emission scaled to 1. Return the log of what was scaled away."""
    log_scale = 0.0
    for j in range(n):
        top = largest_in_row(unary, rows[first + j])
        for t in range(0, emissions.shape[1], LANES):
            store(emissions, j, t, exp(load_part(unary, rows[first + j], t, -np.inf) - splat(top)))
        log_scale += top
    return log_scale


@step
def _sweep(n: int, k: int, arcs: Arcs, tables: Tables) -> float:
    """Fill all the tables but the emissions, and return Σ log κ. α and β are interleaved, to hide their latency."""
    floored, transposed, stride = arcs
    emissions, arriving, alpha, beta = tables
    log_scale, scale = 0.0, 1.0
    # α_j ∝ (α_{j-1} A) ⊙ emissions_j, and β_i ∝ (A β_{i+1}) ⊙ emissions_i
    for j in range(n):
        i = n - 1 - j
        alpha_sums = beta_sums = splat(0)
        for t in range(0, alpha.shape[1], LANES):
            arrived = _row_times_matrix(alpha, j - 1, floored, j * stride, k, t) if j else splat(1)
            left = _row_times_matrix(beta, i + 1, transposed, (i + 1) * stride, k, t) if j else splat(1)
            store(arriving, j, t, arrived)
            store(alpha, j, t, arrived * load(emissions, j, t))
            store(beta, i, t, left * load(emissions, i, t))
            alpha_sums, beta_sums = alpha_sums + load(alpha, j, t), beta_sums + load(beta, i, t)
        kappa = total(alpha_sums)
        _scale_row(alpha, j, np.float32(1) / kappa)
        _scale_row(beta, i, np.float32(1) / total(beta_sums))
        scale *= kappa
        if j % _FACTORS_IN_A_LOG == 0:
            log_scale, scale = log_scale + math.log(scale), 1.0
    return log_scale + math.log(scale)


@step
def _row_times_matrix(vectors: Array, row: int, matrices: Array, first_row: int, k: int, t: int) -> Any:
    """Return LANES columns of vectors[row] @ K rows of `matrices`. Two sums run at once, to hide their latency."""
    even = odd = splat(0)
    for pair in range(k // 2):
        s = 2 * pair
        even = multiply_add(splat_cell(vectors, row, s), load(matrices, first_row + s, t), even)
        odd = multiply_add(splat_cell(vectors, row, s + 1), load(matrices, first_row + s + 1, t), odd)
    if k % 2:
        even = multiply_add(splat_cell(vectors, row, k - 1), load(matrices, first_row + k - 1, t), even)
    return even + odd


@step
def _scale_row(table: Array, row: int, factor: float) -> None:
    for t in range(0, table.shape[1], LANES):
        store(table, row, t, load(table, row, t) * splat(factor))


@step
def _overlap(arriving: Array, beta: Array, j: int) -> float:
    """Return Σ_t (α_{j-1} A)(t) β_j(t), which normalises the counts at position j."""
    sums = splat(0)
    for t in range(0, beta.shape[1], LANES):
        sums = multiply_add(load(arriving, j, t), load(beta, j, t), sums)
    return total(sums)


@step
def _add_pairs(n: int, k: int, alpha: Array, beta: Array, pairs: Array) -> None:
    """pairs[s, t] += Σ_j α_{j-1}(s) β_j(t), for four s at once, which share the reading of β."""
    for low in range(1, n, _TOKENS_IN_A_SUM):
        for s in range(0, k, 4):
            for t in range(0, k, LANES):
                first = second = third = fourth = splat(0)
                for j in range(low, min(n, low + _TOKENS_IN_A_SUM)):
                    after = load(beta, j, t)
                    first = multiply_add(splat_cell(alpha, j - 1, s), after, first)
                    second = multiply_add(splat_cell(alpha, j - 1, s + 1), after, second)
                    third = multiply_add(splat_cell(alpha, j - 1, s + 2), after, third)
                    fourth = multiply_add(splat_cell(alpha, j - 1, s + 3), after, fourth)
                add_to_doubles(pairs, s, t, first)
                add_to_doubles(pairs, s + 1, t, second)
                add_to_doubles(pairs, s + 2, t, third)
                add_to_doubles(pairs, s + 3, t, fourth)


# Viterbi


@kernel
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
    """Fill the `tags` of the sentences from `low` to `high`, with the same steps and rounding as numpy_trellis.py."""
    k = len(table) - 1
    arcs, edges = _without_border(table, -np.inf)
    arc_constraints, edge_constraints = _without_border(constraints, 0.0)
    for s in range(k):
        for t in range(0, k, LANES):
            store(arcs, s, t, _rounded_to_grid(load(arcs, s, t) * splat(sharpness) + load(arc_constraints, s, t), grid))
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
                store(alpha, j, t, _rounded_to_grid(own, grid) + arriving)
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


@kernel
def _without_border(table: Array, filler: float) -> tuple[Array, Array]:
    """Split a bordered table into its transitions, and two rows for the start and the end. Both are padded."""
    k = len(table) - 1
    transitions, edges = new_table(k, k, filler), new_table(2, k, 0.0)
    for s in range(k):
        edges[0, s], edges[1, s] = table[0, s + 1], table[s + 1, 0]
        for t in range(0, k, LANES):
            store(transitions, s, t, load_part(table, s + 1, t + 1, filler))
    return transitions, edges


@step
def _with_edges(scores: Any, edges: Array, t: int, is_first: bool, is_last: bool) -> Any:
    """Add the scores of starting and of ending the sentence, where they apply."""
    if is_first:
        scores = scores + load(edges, 0, t)
    if is_last:
        scores = scores + load(edges, 1, t)
    return scores


@step
def _rounded_to_grid(scores: Any, grid: float) -> Any:
    return rounded(scores * splat(grid)) * splat(1 / grid)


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
    """Return argmax_s [α_j(s) + A(s, following)]. Ties go to the earlier tag."""
    best, best_score = _NO_TAG, np.float32(-np.inf)
    for s in range(0, alpha.shape[1], LANES):
        scores = load(alpha, j, s) + load(arcs_into, following, s)
        top = largest(scores)
        if top > best_score:
            best, best_score = s + first_lane_with(scores, top), top
    return best
