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
_FLOOR = np.float32(floor_of(torch.float32))
_LEAST_OVERLAP = least_overlap(torch.float32)


def loops_for(chain: Chain) -> Any:
    """The compiled loops, if they can take it and are worth starting."""
    if not (chain.shared and chain.packing.device.type == "cpu"):
        return None
    if chain.unary.dtype != torch.float32 or chain.transitions.dtype != torch.float32:
        return None
    return compiled.loops(_SAVED_BY_POSITION * len(chain.packing.sizes) + _SAVED_BY_TOKEN * len(chain.unary))


def looped_viterbi(chain: Chain, loops: Any) -> Tensor:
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
        lengths = chain.packing.lengths

        transitions = _array(chain.transitions)
        top_arc = max(transitions.max(), np.finfo(np.float32).min)
        self._arcs = np.exp(transitions - top_arc)
        self._log_scales = np.empty(len(lengths))
        self._is_safe = np.empty(len(lengths), bool)
        self._counts: tuple[Tensor, Tensor] | None = self._run(np.ones(len(lengths), np.float32))

        self._log_z = self._log_scales + self._is_safe * (lengths - 1).clip(min=0) * float(top_arc)
        self.unsafe = None if self._is_safe.all() else torch.from_numpy(~self._is_safe)

    def log_z(self) -> Tensor:
        return torch.from_numpy(self._log_z.astype(np.float32))

    def expect(self, weights: Tensor, arcs: bool) -> tuple[Tensor, Tensor | None]:
        each = _array(weights)
        counts, self._counts = self._counts, None  # autograd may write to what it is given
        if counts is None or not len(each) or (each != each[0]).any():
            return self._run(each)
        node_counts, arc_counts = counts
        return counts if each[0] == 1 else (node_counts.mul_(float(each[0])), arc_counts.mul_(float(each[0])))

    def _run(self, weights: np.ndarray) -> tuple[Tensor, Tensor]:
        node_counts = np.empty_like(self._unary)
        given = self._unary, self._rows, self._offsets, np.maximum(self._arcs, _FLOOR), _LEAST_OVERLAP, weights
        filled = self._log_scales, self._is_safe, node_counts
        pairs = self._loops.shared_out(
            lambda low, high: self._loops.forward_backward(*given, *filled, low, high), self._offsets
        )
        arc_counts = np.add.reduce(pairs)[:, : len(self._arcs)] * self._arcs
        return torch.from_numpy(node_counts), torch.from_numpy(arc_counts.astype(np.float32))


def _array(tensor: Tensor) -> np.ndarray:
    return np.ascontiguousarray(tensor.detach().numpy())
