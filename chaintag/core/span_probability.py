"""The probability of a whole span: that one of this type starts just here, and ends just there.

It is a ratio of two sums over taggings, so it needs nothing of a trellis but log Z.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from chaintag import trellis
from chaintag.corpora.batches import Batch
from chaintag.corpora.spans import Span, SpanTags
from chaintag.trellis import BOUNDARY, Chain, Packing, Potentials, SecondOrder
from chaintag.trellis.lattice import plausible

_CONTEXT = 30  # tokens to each side. Tags further off have next to no say, and leaving them out keeps the time linear
_SPANS_AT_ONCE = 200


def span_probabilities(batch: Batch, potentials: Potentials, tags: Tensor) -> Tensor:
    """(N,) for each token that opens a span in `tags` (N,), the probability of that span."""
    packing = batch.packing
    row_of_token = packing.unpack(torch.arange(len(tags), device=tags.device)).cpu().numpy()  # sentence after sentence
    span_tags = SpanTags(batch.data.counts.tags)
    spans = sorted(span_tags.find(tags.cpu().numpy()[row_of_token], packing.lengths))
    if isinstance(potentials, SecondOrder):
        potentials = _fit_to_be_cut(potentials)

    result = np.zeros(len(tags), np.float32)
    for low in range(0, len(spans), _SPANS_AT_ONCE):
        some = spans[low : low + _SPANS_AT_ONCE]
        first_rows = row_of_token[[span.start for span in some]]
        result[first_rows] = _probabilities(batch, potentials, row_of_token, some, span_tags)
    return batch.tensor(result)


def _probabilities(
    batch: Batch, potentials: Potentials, row_of_token: np.ndarray, spans: Sequence[Span], span_tags: SpanTags
) -> np.ndarray:
    offsets = np.append(0, batch.packing.lengths.cumsum())
    windows, masks, owners = [], [], []
    for i, span in enumerate(spans):
        sentence = np.searchsorted(offsets, span.start, "right") - 1
        start = max(offsets[sentence], span.start - _CONTEXT)
        end = min(offsets[sentence + 1], span.end + _CONTEXT)
        any_tagging = np.ones((end - start, potentials.unary.shape[1]), bool)
        for mask in [any_tagging, *span_tags.ways_to_tag(span, start, end)]:
            windows.append(row_of_token[start:end])
            masks.append(mask)
            owners.append(i)

    log_sums = _log_z_of_windows(batch, potentials, windows, masks)
    _, denominators = np.unique(owners, return_index=True)  # each span's first window
    shares = np.exp(log_sums - log_sums[denominators][owners])
    shares[denominators] = 0
    return np.bincount(owners, shares).clip(max=1)


def _log_z_of_windows(
    batch: Batch, potentials: Potentials, windows: list[np.ndarray], masks: list[np.ndarray]
) -> np.ndarray:
    """Each window of rows is a sentence of its own, with only the tags in its mask."""
    packing = Packing([len(window) for window in windows], batch.packing.device)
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
    """Pruned once and for all, and with the span rules for a sentence's edges moved into its unary scores.

    Otherwise each mask would let in other candidates, and each window's edge would act as a sentence's.
    """
    assert potentials.allowed is not None
    unary = potentials.unary.masked_fill(~plausible(potentials), -math.inf)
    unary = Chain.bordered(potentials.packing, unary, potentials.allowed).unary
    within_a_sentence = potentials.allowed.clone()
    within_a_sentence[BOUNDARY] = 0
    within_a_sentence[:, BOUNDARY] = 0
    return replace(potentials, unary=unary, beam=math.inf, allowed=within_a_sentence)
