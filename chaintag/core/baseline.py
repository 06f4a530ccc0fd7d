"""The scores of the baseline that every model must beat (section I.3). They need only a model's counts."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from chaintag.corpora.batches import Batch
from chaintag.trellis import Chain
from chaintag.trellis.shortlist import CANDIDATES, MANY_TAGS

_UNSEEN = 0.01  # tokens, shared among the tags that a word was never seen with, so that nothing is ruled out
_TIE_BREAK = 1e-3


def most_frequent_tag(batch: Batch) -> Chain:
    """Each word's most frequent tag, or the most frequent of all. Ties go to the tag first seen with the word."""
    counts = batch.data.counts
    k = len(counts.tags)
    of_word = counts.by_tag[batch.words]  # (N, K)
    overall = counts.by_tag.sum(0) + 1  # (K,)
    scores = np.log(np.where(of_word > 0, of_word, _UNSEEN * overall / overall.sum()))
    is_usual = counts.usual_tag[batch.words, None] == np.arange(k)
    scores += np.where(is_usual, _TIE_BREAK, 0)
    unary = batch.tensor(scores)
    chain = Chain.bordered(batch.packing, unary, unary.new_zeros(k + 1, k + 1))
    return replace(chain, candidates=CANDIDATES) if k > MANY_TAGS and not counts.span_rules else chain
