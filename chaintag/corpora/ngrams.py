"""Counting events in flat integer arrays."""

from __future__ import annotations

import math

import numpy as np


def ngrams(values: np.ndarray, lengths: np.ndarray, n: int) -> np.ndarray:
    """(N + S, n) the n-gram that ends at each token and at each EOS, with 0 for the boundary.

    `values` (N,) are positive, or negative where unknown.
    """
    # Put n - 1 zeros before each sentence, and after the last.
    edges = np.append(0, lengths.cumsum())
    padded = np.insert(values.astype(np.int64), np.repeat(edges, n - 1), 0)
    # Sentence s and its EOS own lengths[s] + 1 windows. The n - 2 after them straddle two sentences, and are skipped.
    sentence = np.repeat(np.arange(len(lengths)), lengths + 1)
    starts = np.arange(len(sentence)) + sentence * (n - 2)
    return padded[starts[:, None] + np.arange(n)]


def tally(events: np.ndarray, shape: tuple[int, ...], weights: np.ndarray | None = None) -> np.ndarray:
    """Count the rows of `events` (n, len(shape)) into a float64 table. Rows with an unknown are skipped."""
    known = (events >= 0).all(1)
    cells = np.ravel_multi_index(tuple(events[known].T), shape)
    totals = np.bincount(cells, None if weights is None else weights[known], math.prod(shape))
    return totals.reshape(shape).astype(np.float64, copy=False)
