"""Handing a chain to the compiled loops, which have no cost for each position."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from chaintag import compiled
from chaintag.trellis.flat import FlatChain, flat_viterbi
from chaintag.trellis.potentials import Chain
from chaintag.trellis.scaled import floor_of, least_overlap

_SAVED_BY_POSITION = 30e-6  # seconds
_SAVED_BY_TOKEN = 0.2e-6
_FLOOR = floor_of(torch.float32)
_LEAST_OVERLAP = least_overlap(torch.float32)


def loops_for(chain: Chain) -> Any:
    """The compiled loops, if they can take it and are worth starting."""
    saving = _SAVED_BY_POSITION * len(chain.packing.sizes) + _SAVED_BY_TOKEN * chain.unary.shape[0]
    return compiled.loops_on(chain.unary, chain.transitions, saving=saving)


def looped_viterbi(chain: Chain, loops: Any) -> Tensor:
    """For shared transitions."""
    rows, offsets = chain.packing.rows_by_sentence
    table = np.zeros((len(chain.transitions) + 1,) * 2, np.float32)  # the edges are in the unary scores already
    table[1:, 1:] = _array(chain.transitions)
    tags = np.empty(len(rows), np.int64)
    tags[rows] = flat_viterbi(FlatChain(_array(chain.unary), rows, offsets, table), loops)
    return torch.from_numpy(tags)


class LoopedSums:
    """The twin of `ScaledSums`. It finds the counts with log Z, and again only if the sentences' weights differ."""

    def __init__(self, chain: Chain, loops: Any) -> None:
        self._loops = loops
        self._unary = _array(chain.unary)
        self._rows, self._offsets = chain.packing.rows_by_sentence
        self._transitions = _array(chain.transitions)
        sentences = len(chain.packing.lengths)
        self._log_z = np.empty(sentences, np.float32)
        self._counts: tuple[Tensor, Tensor] | None = self._run(np.ones(sentences, np.float32))
        self._is_unsafe = np.isnan(self._log_z)
        self.unsafe = torch.from_numpy(self._is_unsafe) if self._is_unsafe.any() else None

    def log_z(self) -> Tensor:
        return torch.from_numpy(np.where(self._is_unsafe, np.float32(0), self._log_z))

    def expect(self, weights: Tensor, arcs: bool) -> tuple[Tensor, Tensor | None]:
        each = _array(weights)
        counts, self._counts = self._counts, None  # autograd may write to what it is given
        if counts is None or not len(each) or (each != each[0]).any():
            return self._run(each)
        node_counts, arc_counts = counts
        return counts if each[0] == 1 else (node_counts.mul_(float(each[0])), arc_counts.mul_(float(each[0])))

    def _run(self, weights: np.ndarray) -> tuple[Tensor, Tensor]:
        loops, transitions, k = self._loops, self._transitions, self._unary.shape[1]
        node_counts = np.empty_like(self._unary)
        given = self._unary, self._rows, self._offsets, transitions.reshape(-1, k), _FLOOR, _LEAST_OVERLAP, weights
        filled = self._log_z, node_counts
        size = len(weights), len(self._rows)
        if transitions.ndim == 2:
            first, *rest = loops.shared_out(loops.forward_backward, (*given, *filled), *size)
            arc_counts = sum(rest, first)
        else:
            arc_counts = np.zeros_like(transitions)
            loops.shared_out(loops.forward_backward_by_token, (*given, *filled, arc_counts.reshape(-1, k)), *size)
        return torch.from_numpy(node_counts), torch.from_numpy(arc_counts)


class LoopedPath:
    """The same when every tag is given, so that the sum has one term. The transitions must be shared."""

    def __init__(self, chain: Chain, tags: Tensor, loops: Any) -> None:
        self._loops = loops
        self._rows, self._offsets = chain.packing.rows_by_sentence
        self._tags = _array(tags)
        self._k = chain.unary.shape[1]
        unary, transitions = _array(chain.unary), _array(chain.transitions)
        self._scores = loops.path_scores(unary, self._rows, self._offsets, transitions, self._tags)

    def log_z(self) -> Tensor:
        return torch.from_numpy(self._scores.astype(np.float32))

    def expect(self, weights: Tensor, arcs: bool) -> tuple[Tensor, ...]:
        of_possible = _array(weights) * (self._scores != -np.inf)  # an impossible path has no gradient
        counts = self._loops.path_counts(self._rows, self._offsets, self._tags, of_possible, self._k)
        return tuple(map(torch.from_numpy, counts))


def _array(tensor: Tensor) -> np.ndarray:
    return np.ascontiguousarray(tensor.numpy(force=True))
