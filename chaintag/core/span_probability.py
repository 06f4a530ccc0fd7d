"""The probabilities of spans, on the trellis. tagging/span_probability.py has the method."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from torch import Tensor

from chaintag import trellis
from chaintag.batches import Batch
from chaintag.tagging.span_probability import span_probabilities
from chaintag.trellis import BOUNDARY, Chain, Packing, Potentials, SecondOrder
from chaintag.trellis.lattice import plausible


def span_confidence(batch: Batch, potentials: Potentials, tags: Tensor) -> Tensor:
    """(N,) for each row that opens a span in `tags` (N,), the probability of that span."""
    packing = batch.packing
    row_of_token, _ = packing.rows_by_sentence
    if isinstance(potentials, SecondOrder):
        potentials = _fit_to_be_cut(potentials)

    def log_z(windows: list[np.ndarray], masks: list[np.ndarray]) -> np.ndarray:
        return _log_z_of_windows(batch, potentials, [row_of_token[window] for window in windows], masks)

    found = span_probabilities(tags.cpu().numpy()[row_of_token], packing.lengths, batch.data.counts.tags, log_z)
    return packing.pack(batch.tensor(found))


def _log_z_of_windows(
    batch: Batch, potentials: Potentials, windows: list[np.ndarray], masks: list[np.ndarray]
) -> np.ndarray:
    """log Z of each window of rows, as a sentence of its own with only the tags in its mask."""
    packing = Packing([len(window) for window in windows], batch.packing.device, batch.loops)
    rows = packing.pack(batch.tensor(np.concatenate(windows)))
    ruled_out = ~packing.pack(batch.tensor(np.concatenate(masks)))
    unary = potentials.unary[rows].masked_fill(ruled_out, -math.inf)
    windowed: Potentials
    if isinstance(potentials, SecondOrder):
        windowed = replace(potentials, packing=packing, unary=unary, states=potentials.states[rows])
    else:
        windowed = Chain(packing, unary, potentials.transitions if potentials.shared else potentials.transitions[rows])
    return trellis.log_z(windowed).cpu().numpy().astype(np.float64)


def _fit_to_be_cut(potentials: SecondOrder) -> SecondOrder:
    """The potentials pruned once and for all, with the span rules for a sentence's edges in the unary scores.

    Otherwise each mask would let in other candidates, and each window's edge would act as a sentence's.
    """
    assert potentials.allowed is not None
    unary = potentials.unary.masked_fill(~plausible(potentials), -math.inf)
    unary = Chain.bordered(potentials.packing, unary, potentials.allowed).unary
    within_a_sentence = potentials.allowed.clone()
    within_a_sentence[BOUNDARY] = 0
    within_a_sentence[:, BOUNDARY] = 0
    return replace(potentials, unary=unary, beam=math.inf, allowed=within_a_sentence)
