"""`--states K`: the handout's HMM with tags of its own invention, learned from raw text alone (section B.2)."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from chaintag.batches import Batch, Dataset
from chaintag.corpora.text import Text
from chaintag.corpora.word_counts import OOV
from chaintag.layers.markov import induced
from chaintag.layers.markov.smoothing import Counts
from chaintag.layers.markov.unknown_words import UnknownWords
from chaintag.optimization.method import Method
from chaintag.optimization.recipe import DIRECT_METHODS, Recipe
from chaintag.runtime import starter
from chaintag.scoring.states import commonest_words
from chaintag.trellis.potentials import Potentials

if TYPE_CHECKING:
    from hmm import HiddenMarkovModel
else:
    HiddenMarkovModel = starter.get("hmm", "HiddenMarkovModel")

log = logging.getLogger(__name__)

_WORDS_FOR_A_STATE = 20  # with fewer, words must be sharing states, so one class for each will not do


class InducedHMM(HiddenMarkovModel):
    kind = "hmm"
    induces_tags = True
    accepts = (*HiddenMarkovModel.accepts, "states")
    methods = (*DIRECT_METHODS, *HiddenMarkovModel.methods)
    recipe = replace(HiddenMarkovModel.recipe, method="em", rounds=100, tolerance=1e-4)

    def build_layers(self) -> None:
        super().build_layers()
        self.unknown_words = UnknownWords(len(self.counts.tags))

    def potentials(self, batch: Batch) -> Potentials:
        potentials = super().potentials(batch)
        if batch.data.closed_vocabulary:
            return potentials
        return replace(potentials, unary=potentials.unary + self.unknown_words(batch))

    def recipe_for(self, text: Text) -> Recipe:
        has_many_words = len(text.types) >= _WORDS_FOR_A_STATE * len(self.counts.tags)
        return replace(super().recipe_for(text), method="gibbs" if has_many_words and not self.is_trained else "em")

    def _starting_counts(self, data: Dataset, recipe: Recipe) -> Counts:
        if recipe.method == "gibbs":
            return induced.by_gibbs_sampling(data, self.transitions.axes, recipe.seed)
        if recipe.method == "spectral":
            return induced.by_moments(data, self.transitions.axes)
        return induced.by_clustering(data, self.transitions.axes)

    def training_method(self, data: Dataset, recipe: Recipe) -> Method | None:
        return None if recipe.method in DIRECT_METHODS else super().training_method(data, recipe)

    def _parameters_for_sgd(self) -> list[Tensor]:
        """All but those of the guesser, which is fitted afterwards."""
        return [weights for name, weights in self.network.named_parameters() if not name.startswith("unknown_words.")]

    def after_training(self) -> None:
        _, log_b = self.log_tables()
        if self.has_oov:
            self.unknown_words.learn(self.counts, log_b.detach().exp(), self.job.loops)
        for state, words in commonest_words(self.counts, log_b.detach().cpu().numpy()).items():
            log.info(f"{state}: {' '.join(words)}")

    def _maximize(self, expected: Sequence[Tensor], pseudo_counts: Sequence[Tensor], recipe: Recipe) -> None:
        """The M step. With no tags to go by, OOV follows the words seen once."""
        if recipe.smoothing:
            _, emissions = expected
            seen_once = torch.from_numpy(self.counts.times_seen == 1).to(emissions)
            emissions[OOV] += seen_once @ emissions
        super()._maximize(expected, pseudo_counts, recipe)
