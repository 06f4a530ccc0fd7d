"""Kernels for training: feature tables' sparse gradients, the optimiser's steps, and the biRNN-CRF's last layer."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy import ndarray as Array

from chaintag.compiled.jit import kernel, step
from chaintag.compiled.simd import LANES, add_to_part, load_part, prefetch, splat, square_root, store_part, total

_AHEAD = 8  # rows ahead that are prefetched


# Rows of a feature table


@kernel
def add_to_rows(table: Array, rows: Array, values: Array) -> None:
    """table[rows[i, f]] += values[i]"""
    for item in range(len(rows)):
        for t in range(0, values.shape[1], LANES):
            own = load_part(values, item, t, 0)
            for feature in range(rows.shape[1]):
                add_to_part(table, rows[item, feature], t, own)


@kernel
def sum_rows(table: Array, rows: Array) -> Array:
    """Return the sum (n, width) of the table's `rows` (n, F) for each of n items."""
    sums = np.empty((len(rows), table.shape[1]), np.float32)
    for item in range(len(rows)):
        following = min(item + 1, len(rows) - 1)
        for t in range(0, table.shape[1], LANES):
            so_far = splat(0)
            for feature in range(rows.shape[1]):
                prefetch(table, rows[following, feature])
                so_far = so_far + load_part(table, rows[item, feature], t, 0)
            store_part(sums, item, t, so_far)
    return sums


@kernel
def sums_by_row(rows: Array, gradient: Array, size: int) -> tuple[Array, Array]:
    """Return the distinct `rows` (n, F) other than 0, in order, and for each the sum of its items' `gradient`."""
    is_touched = np.zeros(size, np.bool_)
    for row in rows.ravel():
        is_touched[np.uint64(row)] = True

    # Rows are kept or passed over by counting, since a branch on each would cost more.
    touched, place = np.empty(rows.size + 1, np.int64), np.empty(size, np.int32)
    count = 0
    for row in range(1, size):
        touched[np.uint64(count)], place[row] = row, count
        count += is_touched[row]

    sums = np.zeros((count, gradient.shape[1]), np.float32)
    named = np.empty(rows.shape[1], np.uint64)
    for item in range(len(rows)):
        kept = 0
        for feature in range(rows.shape[1]):
            named[np.uint64(kept)] = rows[item, feature]
            kept += rows[item, feature] != 0
        for t in range(0, gradient.shape[1], LANES):
            own = load_part(gradient, item, t, 0)
            for i in range(kept):
                add_to_part(sums, place[named[i]], t, own)
    return touched[:count], sums


@kernel
def adagrad_rows(
    parameter: Array,
    square: Array,
    lag: Array,
    rows: Array,
    gradient: Array,
    eps: float,
    length: float,
    lag_factor: float,
) -> None:
    """One step of Adagrad on some rows, as optimization/optimizer.py takes it."""
    for i, row in enumerate(rows):
        for table in (parameter, square, lag):
            prefetch(table, rows[min(i + _AHEAD, len(rows) - 1)])
        squares = splat(0)
        for t in range(0, gradient.shape[1], LANES):
            squares = squares + load_part(gradient, i, t, 0) * load_part(gradient, i, t, 0)
        square[row, 0] += total(squares)
        scale = length / math.sqrt(square[row, 0] + eps**2)
        for t in range(0, gradient.shape[1], LANES):
            change = load_part(gradient, i, t, 0) * splat(scale)
            add_to_part(parameter, row, t, change)
            add_to_part(lag, row, t, change * splat(lag_factor))


@kernel
def adam_rows(
    parameter: Array,
    mean: Array,
    square: Array,
    lag: Array,
    rows: Array,
    gradient: Array,
    betas: tuple[float, float],
    steps: int,
    eps: float,
    length: float,
    lag_factor: float,
) -> None:
    """One step of Adam on some rows, as optimization/optimizer.py takes it."""
    beta1, beta2 = betas
    mean_scale, square_scale = splat(length / (1 - beta1**steps)), splat(1 / (1 - beta2**steps))
    for i, row in enumerate(rows):
        for t in range(0, gradient.shape[1], LANES):
            own = load_part(gradient, i, t, 0)
            new_mean = splat(beta1) * load_part(mean, row, t, 0) + splat(1 - beta1) * own
            new_square = splat(beta2) * load_part(square, row, t, 0) + splat(1 - beta2) * own * own
            store_part(mean, row, t, new_mean)
            store_part(square, row, t, new_square)
            change = new_mean * mean_scale / square_root(new_square * square_scale + splat(eps**2))
            add_to_part(parameter, row, t, change)
            add_to_part(lag, row, t, change * splat(lag_factor))


# The biRNN-CRF's last layer, θ · σ(context + tag), and its gradient
#
# σ(c + t) = 1 / (1 + exp(-c) exp(-t)). The kernels are given those two factors, (N, H) and (H, P), so that no pair
# needs an exp of its own.


@kernel
def paired_scores(contexts: Array, tags: Array, theta: Array, scores: Array) -> None:
    """Fill `scores` (N, P) with θ · σ(context + tag)."""
    for n in range(len(contexts)):
        for p in range(0, tags.shape[1], LANES):
            sums = splat(0)
            for h in range(len(theta)):
                sums = sums + splat(theta[h]) * _sigmoid(contexts, tags, n, h, p)
            store_part(scores, n, p, sums)


@kernel
def paired_gradients(
    contexts: Array, tags: Array, gradient: Array, by_context: Array, by_tag: Array, by_theta: Array
) -> None:
    """Add to the gradients of the contexts, the tags and θ. The first two are yet to be multiplied by θ."""
    for n in range(len(contexts)):
        for h in range(len(by_theta)):
            of_context = of_theta = splat(0)
            for p in range(0, tags.shape[1], LANES):
                hidden = _sigmoid(contexts, tags, n, h, p)
                weighted = hidden * load_part(gradient, n, p, 0)
                slope = weighted - weighted * hidden  # σ' = σ (1 - σ)
                of_theta, of_context = of_theta + weighted, of_context + slope
                add_to_part(by_tag, h, p, slope)
            by_context[n, h] += total(of_context)
            by_theta[h] += total(of_theta)


@step
def _sigmoid(contexts: Array, tags: Array, n: int, h: int, p: int) -> Any:
    return splat(1) / (splat(1) + splat(contexts[n, h]) * load_part(tags, h, p, 0))
