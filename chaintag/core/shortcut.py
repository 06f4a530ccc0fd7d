"""The best tagging with no batches. That is far quicker for a sentence or two, and with compiled loops for any text."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from chaintag import compiled
from chaintag.core.model import Model
from chaintag.corpora.spans import SpanTags
from chaintag.corpora.text import Text
from chaintag.layers.features.looped import saving_of_loops
from chaintag.runtime import distributed
from chaintag.runtime.devices import CPU
from chaintag.trellis import NO_TAG
from chaintag.trellis.flat import flat_viterbi

_FEW_TOKENS = 300
_MOST_SCORES = 2**24  # held at once


def best_tags(model: Model, text: Text, outside_penalty: float | None) -> np.ndarray | None:
    """(N,) or None if the model or the text needs the general way, as a sentence that no tagging explains does."""
    tokens, counts = len(text.words), model.counts
    if not model.has_flat_potentials or model.device != CPU or model.settings.tag_dict or distributed.size() > 1:
        return None
    loops = compiled.loops(saving_of_loops(tokens))
    if not 0 < tokens <= (_MOST_SCORES // len(counts.tags) if loops else _FEW_TOKENS):
        return None
    chain = model.flat_potentials(model.dataset(text), loops)

    constraints = None
    if counts.span_rules:
        constraints = np.where(counts.span_rules.allowed, np.float32(0), np.float32(-np.inf))
        if penalty := model.state.outside_penalty if outside_penalty is None else outside_penalty:
            constraints -= outside_penalties(counts.tags, penalty)
    tags = flat_viterbi(chain, loops, 1 / model.state.temperature, constraints)
    return None if tags[tags.argmin()] == NO_TAG else tags  # numpy's `min` and `in` are slow to start


def outside_penalties(tags: Sequence[str], penalty: float) -> np.ndarray:
    """Bordered."""
    return _outside_pairs(tuple(tags)) * penalty


@lru_cache(16)
def _outside_pairs(tags: tuple[str, ...]) -> np.ndarray:
    outside = SpanTags(tags).outside
    return np.outer(outside, outside).astype(np.float32)
