"""Describing induced tags. Their commonest words are how a person with no tagged data judges them."""

from __future__ import annotations

import numpy as np

from chaintag.corpora.word_counts import OOV, WordCounts

_WORDS_SHOWN = 10
_WORTH_SHOWING = 1e-3  # of the state's commonest word; less may be only smoothing


def commonest_words(counts: WordCounts, log_emissions: np.ndarray) -> dict[str, list[str]]:
    """The words that each state emits most often, from `log_emissions` (V, K)."""
    words = list(counts.words)
    emissions = np.exp(log_emissions)
    emissions[OOV] = 0
    commonest = {}
    for state, column in zip(counts.tags, emissions.T, strict=True):
        top = np.argsort(-column, kind="stable")[:_WORDS_SHOWN]
        commonest[state] = [words[word][:30].strip() for word in top if column[word] > _WORTH_SHOWING * column[top[0]]]
    return commonest
