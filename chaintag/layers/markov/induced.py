"""Each way of inducing tags, as the counts from which an HMM is estimated."""

from __future__ import annotations

import numpy as np
import torch

from chaintag.batches import Dataset
from chaintag.corpora.word_counts import OOV
from chaintag.errors import ChaintagError
from chaintag.induction import spectral
from chaintag.induction.bigrams import Bigrams
from chaintag.layers.features.classes import sample_classes
from chaintag.layers.features.clusters import cluster
from chaintag.layers.markov.smoothing import Counts, observed_counts


def by_gibbs_sampling(data: Dataset, n: int, seed: int) -> Counts:
    """The counts of the classes that Gibbs sampling finds. Transitions are n-grams."""
    bigrams = _bigrams(data, "gibbs")
    forms = list(data.counts.words)
    class_of_word = np.zeros(len(forms), np.int64)
    class_of_word[bigrams.ids] = sample_classes(bigrams, forms, len(data.counts.tags), seed)
    return _with_oov(observed_counts(data, class_of_word[data.words], n), data)


def by_moments(data: Dataset, n: int) -> Counts:
    """The counts that the spectral method estimates."""
    if n != 2:
        raise ChaintagError("--method spectral needs a bigram HMM")
    bigrams = _bigrams(data, "spectral")
    transitions, of_words_met = spectral.estimate(bigrams, len(data.counts.tags))
    emissions = np.zeros(data.counts.by_tag.shape)
    emissions[bigrams.ids] = of_words_met
    return _with_oov(Counts(transitions, emissions), data)


def by_clustering(data: Dataset, n: int) -> Counts:
    """A start for EM or SGD: break the symmetry among the states by clustering the words, then blur the clusters."""

    def blurred(counts: np.ndarray) -> np.ndarray:
        jitter = torch.rand(counts.shape, device="cpu").numpy() + 0.5
        return counts + 0.2 * counts.mean(-1, keepdims=True) * jitter

    clusters = cluster(data.text, len(data.counts.tags))
    return Counts(*map(blurred, observed_counts(data, clusters[data.text.words], n)))


def _bigrams(data: Dataset, method: str) -> Bigrams:
    bigrams = Bigrams.of(data.words, data.text.lengths)
    words, states = len(bigrams.ids), len(data.counts.tags)
    if words < states:
        raise ChaintagError(f"--method {method} needs a word for each of the {states} states, but there are {words}")
    return bigrams


def _with_oov(counts: Counts, data: Dataset) -> Counts:
    """The counts, with OOV following the words seen once."""
    counts.emissions[OOV] += counts.emissions[data.counts.times_seen == 1].sum(0)
    return counts
