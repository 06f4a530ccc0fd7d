"""All that induction needs of a text: how often each word follows each."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from chaintag.corpora.ngrams import ngrams


class Bigrams(NamedTuple):
    """The distinct bigrams of a text, with its words numbered from the commonest. Word W is the boundary."""

    ids: np.ndarray  # (W,) each word's number in the caller's own numbering
    tokens: np.ndarray  # (W,)
    first: np.ndarray  # (bigrams,)
    second: np.ndarray  # (bigrams,)
    counts: np.ndarray  # (bigrams,)

    @classmethod
    def of(cls, words: np.ndarray, lengths: np.ndarray) -> Bigrams:
        """Count the bigrams of `words` (N,), in sentences of these `lengths`."""
        tokens = np.bincount(words)
        ids = np.argsort(-tokens, kind="stable")[: np.count_nonzero(tokens)]
        w = len(ids)
        rank = np.full(len(tokens) + 1, w)  # bordered, as `ngrams` has the boundary at 0
        rank[ids + 1] = np.arange(w)
        pairs = rank[ngrams(words + 1, lengths[lengths > 0], 2)]
        cells, counts = np.unique(pairs[:, 0] * (w + 1) + pairs[:, 1], return_counts=True)
        return cls(ids, tokens[ids], *np.divmod(cells, w + 1), counts)
