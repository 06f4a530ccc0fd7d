"""`--states K`: the handout's HMM with tags of its own invention, learned from raw text alone (section B.2).

The counts come from Gibbs sampling or the spectral method, or else from clustering followed by EM or SGD.
A word that induction never saw gets its state by its spelling.
"""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor, nn

from chaintag import starter
from chaintag.batches import Batch, Dataset
from chaintag.compiled import Kernels
from chaintag.corpora.counts import OOV, WordCounts
from chaintag.corpora.text import TokenTable
from chaintag.errors import ChaintagError
from chaintag.layers.context_vectors import cluster_words
from chaintag.layers.hmm_estimation import Counts, Guesser, observed_counts
from chaintag.layers.word_classes import Bigrams, sample_classes, spectral_estimate
from chaintag.optimization import TrainingMethod
from chaintag.optimization.config import DIRECT_METHODS, TrainConfig
from chaintag.scoring.metrics import commonest_words
from chaintag.trellis.potentials import Potentials

if TYPE_CHECKING:
    from hmm import HiddenMarkovModel
else:
    HiddenMarkovModel = starter.get("hmm", "HiddenMarkovModel")

log = logging.getLogger(__name__)

_WORDS_FOR_A_STATE = 20  # with fewer, words must be sharing states, so one class for each word will not do
_PRIOR_EM_STEPS = 30  # to estimate p(t) in `_state_posteriors`


class InducedHMM(HiddenMarkovModel):
    """An HMM that induces its tags. Any gold tags serve only to score it."""

    kind = "hmm"
    induces_tags = True
    accepts = (*HiddenMarkovModel.accepts, "states")
    methods = (*DIRECT_METHODS, *HiddenMarkovModel.methods)
    train_config = replace(HiddenMarkovModel.train_config, method="em", rounds=100, tolerance=1e-4)

    def build_layers(self) -> None:
        super().build_layers()
        self.unknown_words = UnknownWords(len(self.counts.tags))

    def potentials(self, batch: Batch) -> Potentials:
        potentials = super().potentials(batch)
        if batch.data.closed_vocabulary:
            return potentials
        return replace(potentials, unary=potentials.unary + self.unknown_words(batch))

    def config_for(self, text: TokenTable) -> TrainConfig:
        has_many_words = len(text.types) >= _WORDS_FOR_A_STATE * len(self.counts.tags)
        return replace(super().config_for(text), method="gibbs" if has_many_words and not self.is_trained else "em")

    def _starting_counts(self, data: Dataset, config: TrainConfig) -> Counts:
        if config.method == "gibbs":
            return _gibbs_counts(data, self.transitions.axes, config.seed)
        if config.method == "spectral":
            return _spectral_counts(data, self.transitions.axes)
        return _cluster_counts(data, self.transitions.axes)

    def training_method(self, data: Dataset, config: TrainConfig) -> TrainingMethod | None:
        return None if config.method in DIRECT_METHODS else super().training_method(data, config)

    def _parameters_for_sgd(self) -> list[Tensor]:
        """Return all the parameters but those of `unknown_words`, which is fitted after training."""
        return [weights for name, weights in self.network.named_parameters() if not name.startswith("unknown_words.")]

    def after_training(self) -> None:
        _, log_b = self.log_tables()
        if self.has_oov:
            self.unknown_words.learn(self.counts, log_b.detach().exp(), self.job.kernels)
        for state, words in commonest_words(self.counts, log_b.detach().cpu().numpy()).items():
            log.info(f"{state}: {' '.join(words)}")

    def _maximize(self, expected: Sequence[Tensor], pseudo_counts: Sequence[Tensor], config: TrainConfig) -> None:
        """Take the M step. With no tags to go by, OOV gets the counts of the words seen once."""
        if config.smoothing:
            _, emissions = expected
            seen_once = torch.from_numpy(self.counts.times_seen == 1).to(emissions)
            emissions[OOV] += seen_once @ emissions
        super()._maximize(expected, pseudo_counts, config)


# Each way of inducing tags gives counts from which to estimate the HMM. Their transitions have `axes` axes.


def _gibbs_counts(data: Dataset, axes: int, seed: int) -> Counts:
    """Return the counts of the word classes that Gibbs sampling finds."""
    bigrams = _bigrams(data, "gibbs")
    forms = list(data.counts.words)
    class_of_word = np.zeros(len(forms), np.int64)
    class_of_word[bigrams.ids] = sample_classes(bigrams, forms, len(data.counts.tags), seed)
    return _with_oov(observed_counts(data, class_of_word[data.words], axes), data)


def _spectral_counts(data: Dataset, axes: int) -> Counts:
    """Return the counts that the spectral method of moments estimates."""
    if axes != 2:
        raise ChaintagError("--method spectral needs a bigram HMM")
    bigrams = _bigrams(data, "spectral")
    transitions, seen_emissions = spectral_estimate(bigrams, len(data.counts.tags))
    emissions = np.zeros(data.counts.by_tag.shape)
    emissions[bigrams.ids] = seen_emissions
    return _with_oov(Counts(transitions, emissions), data)


def _cluster_counts(data: Dataset, axes: int) -> Counts:
    """Return a start for EM or SGD: cluster the words to break the states' symmetry, then blur the counts."""

    def blurred(counts: np.ndarray) -> np.ndarray:
        jitter = torch.rand(counts.shape, device="cpu").numpy() + 0.5
        return counts + 0.2 * counts.mean(-1, keepdims=True) * jitter

    clusters = cluster_words(data.text, len(data.counts.tags))
    return Counts(*map(blurred, observed_counts(data, clusters[data.text.words], axes)))


def _bigrams(data: Dataset, method: str) -> Bigrams:
    bigrams = Bigrams.of(data.words, data.text.lengths)
    words, states = len(bigrams.ids), len(data.counts.tags)
    if words < states:
        raise ChaintagError(f"--method {method} needs a word for each of the {states} states, but there are {words}")
    return bigrams


def _with_oov(counts: Counts, data: Dataset) -> Counts:
    """Return the counts, after adding to OOV the emissions of the words seen once."""
    counts.emissions[OOV] += counts.emissions[data.counts.times_seen == 1].sum(0)
    return counts


# Unknown words


class UnknownWords(nn.Module):
    """(N, K) log p(t | spelling) - log p(t | OOV), which is what spelling adds to OOV's emission. 0 for known words."""

    of_oov: Tensor  # (K,) log p(t | OOV)

    def __init__(self, states: int) -> None:
        super().__init__()
        self.guesser = Guesser(states, dim=0)
        self.register_buffer("of_oov", torch.zeros(states))

    def learn(self, counts: WordCounts, emissions: Tensor, kernels: Kernels) -> None:
        """Train the guesser on the rare words, as if the states that `emissions` (V, K) give them were their tags."""
        state_given_word = _state_posteriors(emissions.cpu().numpy(), counts.times_seen)
        as_if_tagged = WordCounts()
        as_if_tagged.extend(counts.tags, counts.words)
        as_if_tagged.times_tagged = counts.times_seen
        as_if_tagged.by_tag = state_given_word * counts.times_seen[:, None]
        self.guesser.learn(as_if_tagged, emissions.new_zeros(len(emissions), 0), kernels)
        self.of_oov.copy_(torch.from_numpy(np.log(state_given_word[OOV].clip(min=1e-30))))

    def forward(self, batch: Batch) -> Tensor:
        return batch.data.cached(self._gains_by_type).index_select(0, batch.tensor(batch.types))

    def _gains_by_type(self, data: Dataset) -> Tensor:
        gains = self.of_oov.new_zeros(len(data.word_ids), len(self.of_oov))
        unknown = np.flatnonzero(data.word_ids == OOV)
        if len(unknown) and not self.guesser.weights.is_empty:
            logits = self.guesser([data.text.forms[i] for i in unknown.tolist()], gains.new_zeros(len(unknown), 0))
            gains[unknown] = logits.log_softmax(1) - self.of_oov
        return gains


def _state_posteriors(emissions: np.ndarray, tokens: np.ndarray) -> np.ndarray:
    """(V, K) p(t | w), with the p(t) under which the words' `tokens` (V,) are likeliest."""
    p_state = np.ones(emissions.shape[1], np.float32)
    for _ in range(_PRIOR_EM_STEPS):
        p_word = (emissions @ p_state).clip(min=1e-30)
        p_state = p_state * (tokens / p_word @ emissions) / tokens.sum()
    joint = emissions * p_state
    return joint / joint.sum(1, keepdims=True).clip(min=1e-30)
