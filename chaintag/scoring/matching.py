"""Scores of induced tags against gold ones, from a table of how often each met each."""

from __future__ import annotations

import numpy as np


def one_to_one(table: np.ndarray) -> float:
    """The accuracy when each induced tag stands for a different gold tag, under the best such mapping."""
    if table.shape[0] > table.shape[1]:
        table = table.T
    columns = _cheapest_assignment(-table.astype(np.float64))
    return float(table[np.arange(len(table)), columns].sum() / table.sum())


def v_measure(table: np.ndarray) -> float:
    """The harmonic mean of homogeneity and completeness, which comes to 2 I(gold; induced) / (H(gold) + H(induced))."""
    apart = _entropy(table.sum(0)) + _entropy(table.sum(1))
    return 2 * max(0.0, apart - _entropy(table)) / apart if apart else 1.0


def _entropy(counts: np.ndarray) -> float:
    shares = counts[counts > 0] / counts.sum()
    return float(-shares @ np.log(shares))


def _cheapest_assignment(costs: np.ndarray) -> np.ndarray:
    """A different column for each row: the Hungarian method, which adds the rows one at a time.

    Each column has a price, and each placed row holds a column that is cheapest for it at those prices. A new row
    finds the shortest chain of displacements that ends at a free column, as Dijkstra's algorithm would.
    """
    rows, columns = costs.shape
    prices = np.zeros(columns)
    holder = np.full(columns, -1)
    held = np.full(rows, -1)
    for newcomer in range(rows):
        distance = costs[newcomer] + prices
        reached_by = np.full(columns, newcomer)
        is_settled = np.zeros(columns, bool)
        while holder[column := np.where(is_settled, np.inf, distance).argmin()] >= 0:
            is_settled[column] = True
            offers = costs[holder[column]] + prices
            through_holder = distance[column] + offers - offers[column]
            is_nearer = (through_holder < distance) & ~is_settled
            distance[is_nearer] = through_holder[is_nearer]
            reached_by[is_nearer] = holder[column]

        prices[is_settled] += distance[column] - distance[is_settled]
        while column >= 0:
            row = reached_by[column]
            holder[column] = row
            held[row], column = column, held[row]
    return held
