"""The sparse gradients of feature tables, and the optimiser's steps on their rows."""

from __future__ import annotations

import math

import numpy as np
from numpy import ndarray as Array

from chaintag.compiled.jit import loop
from chaintag.compiled.simd import LANES, add_to_part, load_part, splat, square_root, store_part, total


@loop
def sums_by_row(rows: Array, gradient: Array, size: int) -> tuple[Array, Array]:
    """The rows other than 0 that `rows` (n, F) names, in order, and for each the sum of its items' `gradient`."""
    is_touched = np.zeros(size, np.bool_)
    for row in rows.ravel():
        is_touched[row] = True

    touched = np.empty(rows.size + 2, np.int64)
    place = np.empty(size, np.int32)
    count = 0
    is_touched[0] = True  # it gets place 0, where what is not wanted goes, since a branch would cost more
    for row in range(size):
        touched[count] = row
        place[row] = count
        count += is_touched[row]

    sums = np.zeros((count, gradient.shape[1]), np.float32)
    for item in range(len(rows)):
        for t in range(0, gradient.shape[1], LANES):
            own = load_part(gradient, item, t, 0)
            for feature in range(rows.shape[1]):
                add_to_part(sums, place[rows[item, feature]], t, own)
    return touched[1:count], sums[1:]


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
