"""Viterbi on sentences laid end to end, with no packing and no torch: for compiled loops, and for a few tokens.

It rounds as dense.py does, so the two choose the same tags, ties included.
"""

from __future__ import annotations

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from chaintag.trellis.backtrace import FLOAT32_GRID
from chaintag.trellis.dense import RECENTRE
from chaintag.trellis.numbering import BOUNDARY, NO_TAG


class FlatChain(NamedTuple):
    unary: np.ndarray  # (rows, K) float32
    rows: np.ndarray  # (N,) each token's
    offsets: np.ndarray  # (S + 1,) where each sentence starts
    table: np.ndarray  # bordered


def flat_viterbi(
    chain: FlatChain, loops: Any, sharpness: float = 1.0, constraints: np.ndarray | None = None
) -> np.ndarray:
    """(N,) for the chain's score times `sharpness`, plus the bordered `constraints`. It uses any compiled `loops`."""
    unary, rows, offsets, table = chain
    if constraints is None:
        constraints = np.zeros(table.shape, np.float32)
    tags = np.empty(len(rows), np.int64)
    if loops:
        given = unary, rows, offsets, np.ascontiguousarray(table), sharpness, constraints, FLOAT32_GRID, RECENTRE
        loops.shared_out(loops.viterbi, (*given, tags), len(offsets) - 1, len(rows))
        return tags

    transitions = _snapped(table[1:, 1:] * np.float32(sharpness) + constraints[1:, 1:])
    for start, stop in pairwise(offsets.tolist()):
        if stop > start:
            scores = _with_edges(unary.take(rows[start:stop], 0), table) * np.float32(sharpness)
            scores += _with_edges(np.zeros(scores.shape, np.float32), constraints)
            tags[start:stop] = _one_sentence(_snapped(scores), transitions)
    return tags


def _one_sentence(alpha: np.ndarray, transitions: np.ndarray) -> list[int]:
    """`alpha` (n, K) comes holding the unary scores."""
    # α_j(t) = unary_j(t) + max_s [α_{j-1}(s) + A(s, t)]
    for j, row in enumerate(alpha):
        if j > 0:
            row += np.maximum.reduce(alpha[j - 1, :, None] + transitions)
        if j % RECENTRE == 0:
            if (top := row.max()) == -np.inf:
                return [NO_TAG] * len(alpha)
            row -= top
    if alpha[-1].max() == -np.inf:
        return [NO_TAG] * len(alpha)

    tags = [alpha[-1].argmax()]
    into = transitions.T
    for row in alpha[-2::-1]:
        tags.append((row + into[tags[-1]]).argmax())
    return tags[::-1]


def _with_edges(unary: np.ndarray, bordered: np.ndarray) -> np.ndarray:
    unary[0] += bordered[BOUNDARY, 1:]
    unary[-1] += bordered[1:, BOUNDARY]
    return unary


def _snapped(scores: np.ndarray) -> np.ndarray:
    return np.rint(scores * FLOAT32_GRID) / FLOAT32_GRID
