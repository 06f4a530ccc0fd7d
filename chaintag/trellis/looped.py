"""Handing a chain to the compiled loops, which have no cost for each position."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from chaintag.compiled import Loops
from chaintag.frozen.chain import Scores
from chaintag.frozen.viterbi import viterbi_in_loops
from chaintag.hardware.devices import if_they_suit
from chaintag.runtime.threads import shared_out
from chaintag.trellis.potentials import Chain
from chaintag.trellis.scaled import floor_of, least_overlap

_FLOOR = floor_of(torch.float32)
_LEAST_OVERLAP = least_overlap(torch.float32)


def loops_for(chain: Chain) -> Loops:
    """The loops of the chain's job, if they can take its scores."""
    return if_they_suit(chain.packing.loops, chain.unary, chain.transitions)


def looped_viterbi(loops: Loops, chain: Chain) -> Tensor:
    """(N,) the best tagging of a chain whose transitions are shared."""
    rows, offsets = chain.packing.rows_by_sentence
    table = np.zeros((len(chain.transitions) + 1,) * 2, np.float32)  # the edges are in the unary scores already
    table[1:, 1:] = _array(chain.transitions)
    tags = np.empty(len(rows), np.int64)
    tags[rows] = viterbi_in_loops(loops, Scores(_array(chain.unary), rows, offsets, table, sharpness=1.0))
    return torch.from_numpy(tags)


class LoopedSums:
    """The twin of `ScaledSums`. It finds the counts with log Z, and again only if the sentences' weights differ."""

    def __init__(self, loops: Loops, chain: Chain) -> None:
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
            first, *rest = shared_out(loops.forward_backward, (*given, *filled), *size)
            arc_counts = sum(rest, first)
        else:
            arc_counts = np.zeros_like(transitions)
            shared_out(loops.forward_backward_by_token, (*given, *filled, arc_counts.reshape(-1, k)), *size)
        return torch.from_numpy(node_counts), torch.from_numpy(arc_counts)


class LoopedPath:
    """The sum over taggings when every tag is given, so that it has one term. The transitions must be shared."""

    def __init__(self, loops: Loops, chain: Chain, tags: Tensor) -> None:
        self._loops = loops
        self._rows, self._offsets = chain.packing.rows_by_sentence
        self._tags = _array(tags)
        self._k = chain.unary.shape[1]
        unary, transitions = _array(chain.unary), _array(chain.transitions)
        self._scores = loops.path_scores(unary, self._rows, self._offsets, transitions, self._tags)
        if not loops.path_counts.signatures:  # if it cannot be compiled, that must show while there is a way back
            self.expect(torch.zeros(len(self._scores), device="cpu"), arcs=True)

    def log_z(self) -> Tensor:
        return torch.from_numpy(self._scores.astype(np.float32))

    def expect(self, weights: Tensor, arcs: bool) -> tuple[Tensor, ...]:
        of_possible = _array(weights) * (self._scores != -np.inf)  # an impossible path has no gradient
        counts = self._loops.path_counts(self._rows, self._offsets, self._tags, of_possible, self._k)
        return tuple(map(torch.from_numpy, counts))


def _array(tensor: Tensor) -> np.ndarray:
    return np.ascontiguousarray(tensor.numpy(force=True))
