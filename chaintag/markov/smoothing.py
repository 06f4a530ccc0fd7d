"""The counts that a plain HMM starts from, and the pseudo-counts that smooth them.

Counts come in pairs: of transitions, bordered, with an axis for each tag of an n-gram; and of emissions (V, K).
"""

from __future__ import annotations

import numpy as np
import torch

from ..batches import Dataset
from ..census import bordered
from ..counts import ngrams, tally
from ..features.contexts import cluster

_RAW_WORD = 0.05  # tokens' worth of prior for a word met only in raw text: one raw token, at the default weight
_BACKOFF = 10.0  # tokens' worth of the bigram distribution in each trigram one


def observed_counts(data: Dataset, tags: np.ndarray, n: int) -> list[np.ndarray]:
    """Of the events in which all `tags` (N,) are known."""
    shape = data.census.counts.shape
    emissions = tally(np.stack([data.word_ids[data.text.words], tags], 1), shape)
    return [tally(ngrams(bordered(tags), data.text.lengths, n), (shape[1] + 1,) * n), emissions]


def induced_counts(data: Dataset, n: int) -> list[np.ndarray]:
    """With no tags, break the symmetry among the states by clustering the words, then blur the clusters."""
    counts = observed_counts(data, cluster(data.text, len(data.census.tags))[data.text.words], n)
    noise = (torch.rand(c.shape, device="cpu").numpy() + 0.5 for c in counts)
    return [c + 0.2 * c.mean(-1, keepdims=True) * jitter for c, jitter in zip(counts, noise, strict=True)]


def pseudo_counts(data: Dataset, guess: np.ndarray, smoothing: float, n: int) -> list[np.ndarray]:
    """λ for every event, but a word never seen tagged spreads its share, and more, as `guess` (V or 1, K) says.

    A flat λ would hand such words to the rarest tags, for which it is a large part of the total.
    """
    census, k = data.census, len(data.census.tags)
    transitions = np.full((k + 1,) * n, float(smoothing))
    if not smoothing:
        return [transitions, np.zeros(census.counts.shape)]
    if n == 3:
        bigrams = observed_counts(data, data.tag_ids, 2)[0] + smoothing
        transitions[:] = _BACKOFF * bigrams / bigrams.sum(1, keepdims=True)
    scale = min(1, len(data.text.words) / max(1, census.counts.sum()))  # below 1 if earlier runs had more text
    unknown = (scale * census.unseen_mass(_RAW_WORD) + smoothing * k)[:, None] * guess
    emissions = np.where(census.support[:, None] > 0, smoothing, unknown)
    absent = np.setdiff1d(np.flatnonzero(census.support), data.word_ids[data.text.words])
    emissions[absent] += scale * census.counts[absent]  # or words that only those runs met would be forgotten
    return [transitions, emissions]


def keep_trained(counts: list[np.ndarray], trained: list[np.ndarray], data: Dataset) -> None:
    """Within the smaller tables of probabilities `trained`, replace the counts by those proportions."""
    (a, b), (old_a, old_b) = counts, trained
    block_a, block_b = (tuple(map(slice, table.shape)) for table in trained)
    a[block_a] = old_a * (a[block_a].sum(-1, keepdims=True) + 1)
    b[block_b] = old_b * np.maximum(b[block_b].sum(0), data.census.counts[block_b].sum(0) + 1)
