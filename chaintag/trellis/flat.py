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
    """Its score is that of `unary` and `table`, times `sharpness`, plus that of `constraints`."""

    unary: np.ndarray  # (rows, K) float32
    rows: np.ndarray  # (N,) each token's
    offsets: np.ndarray  # (S + 1,) where each sentence starts
    table: np.ndarray  # bordered
    sharpness: float = 1.0
    constraints: np.ndarray | None = None  # bordered


def flat_viterbi(chain: FlatChain, loops: Any) -> np.ndarray:
    """(N,) by the compiled `loops`, if there are any."""
    table = chain.table
    transitions = table[1:, 1:] * np.float32(chain.sharpness)
    edges = np.zeros((4, len(transitions)), np.float32)  # the start and the end, and then their constraints
    edges[0], edges[1] = table[BOUNDARY, 1:], table[1:, BOUNDARY]
    if chain.constraints is not None:
        transitions += chain.constraints[1:, 1:]
        edges[2], edges[3] = chain.constraints[BOUNDARY, 1:], chain.constraints[1:, BOUNDARY]
    transitions = _snapped(transitions)

    tags = np.empty(len(chain.rows), np.int64)
    if loops:
        arguments = (
            chain.unary,
            chain.rows,
            chain.offsets,
            transitions,
            edges,
            chain.sharpness,
            FLOAT32_GRID,
            RECENTRE,
            tags,
        )
        loops.shared_out(lambda low, high: loops.viterbi(*arguments, low, high), chain.offsets)
        return tags
    for start, stop in pairwise(chain.offsets.tolist()):
        if stop > start:
            unary = _with_edges(chain.unary.take(chain.rows[start:stop], 0), *edges[:2]) * np.float32(chain.sharpness)
            unary += _with_edges(np.zeros_like(unary), *edges[2:])
            tags[start:stop] = _one_sentence(_snapped(unary), transitions)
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


def _with_edges(unary: np.ndarray, start: np.ndarray, end: np.ndarray) -> np.ndarray:
    unary[0] += start
    unary[-1] += end
    return unary


def _snapped(scores: np.ndarray) -> np.ndarray:
    return np.rint(scores * FLOAT32_GRID) / FLOAT32_GRID
