"""The sparse gradients of feature tables, and the optimiser's steps on their rows."""

from __future__ import annotations

import math

import numpy as np
from numpy import ndarray as Array

from chaintag.compiled.jit import loop
from chaintag.compiled.simd import (
    LANES,
    add_to_part,
    load,
    load_part,
    new_table,
    ones_in,
    prefetch,
    splat,
    square_root,
    store,
    store_part,
    total,
)

_ONE = np.uint64(1)
_AHEAD = 8  # rows


@loop
def add_to_rows(table: Array, rows: Array, values: Array) -> None:
    """table[rows[i]] += values[i]"""
    for i, row in enumerate(rows):
        for t in range(0, values.shape[1], LANES):
            add_to_part(table, row, t, load_part(values, i, t, 0))


@loop
def sum_rows(table: Array, rows: Array) -> Array:
    """(n, width) the sum of each item's `rows` (n, F)."""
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


@loop
def sums_by_row(rows: Array, gradient: Array, size: int) -> tuple[Array, Array]:
    """The rows other than 0 that `rows` (n, F) names, in order, and for each the sum of its items' `gradient`."""
    is_touched = np.zeros(size // 64 + 1, np.uint64)  # a bit for each row
    is_touched[0] = _ONE  # row 0 gets place 0, where what is not wanted goes, since a branch would cost more
    for row in rows.ravel():
        is_touched[row >> 6] |= _ONE << np.uint64(row & 63)

    touched = np.empty(rows.size + 1, np.int64)
    touched_before = np.empty(len(is_touched), np.int32)
    count = 0
    for word, bits in enumerate(is_touched):
        touched_before[word] = count
        while bits:
            touched[count] = 64 * word + ones_in(~bits & (bits - _ONE))  # the lowest bit
            bits &= bits - _ONE
            count += 1

    width = gradient.shape[1]
    sums = new_table(count, width, 0.0)
    for item in range(len(rows)):
        for t in range(0, width, LANES):
            own = load_part(gradient, item, t, 0)
            for feature in range(rows.shape[1]):
                row = rows[item, feature]
                below = (_ONE << np.uint64(row & 63)) - _ONE
                place = touched_before[row >> 6] + ones_in(is_touched[row >> 6] & below)
                store(sums, place, t, load(sums, place, t) + own)

    unpadded = np.empty((count - 1, width), np.float32)
    for place in range(1, count):
        for t in range(0, width, LANES):
            store_part(unpadded, place - 1, t, load(sums, place, t))
    return touched[1:count], unpadded


@loop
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
    """As in optimization/optimizer.py."""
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


@loop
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
