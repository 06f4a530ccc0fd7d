"""`--crf --awesome`: a CRF over sparse features."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from torch import Tensor

from chaintag.corpora.batches import Batch, Dataset
from chaintag.layers.features.templates import FEATURE_RULE, FeatureScores
from chaintag.models.tagger import Tagger
from chaintag.optimization.optimizer import StepRule
from chaintag.optimization.recipe import Recipe
from chaintag.trellis import Chain


class AwesomeCRF(Tagger):
    """φ_B(t, w, i) = exp θ · f(t, w, i), over sparse features of the words around position i (equation 41)."""

    kind = "crf-awesome"
    recipe = Recipe(lr=FEATURE_RULE.lr, minibatch_size=64, cost=2.0, average=2, decay=1.0, rounds=12, patience=3)

    def build_layers(self) -> None:
        k = len(self.counts.tags)
        self.transitions = self.new_transitions()
        self.features = FeatureScores(k)
        self.words = self.new_word_attributes(k, own=False)  # a word's identity is among the features

    def potentials(self, batch: Batch) -> Chain:
        unary = self.features(batch)
        if self.lexicon or self.settings.problex:
            unary = unary + self.words(batch)
        return Chain.bordered(batch.packing, unary, self.transitions())

    def before_training(self, data: Dataset, fresh: np.ndarray, recipe: Recipe) -> None:
        self.features.learn(data)
        if data.text.raw.any():  # from the tagged text alone, they are not worth their time
            self.features.vectors.learn(data.text)

    def step_rules(self, recipe: Recipe) -> dict[Tensor, StepRule]:
        rules: dict[Tensor, StepRule] = dict.fromkeys(self.network.parameters(), replace(FEATURE_RULE, lr=recipe.lr))
        for parameter in self.words.parameters():  # one vector stands against dozens of sparse features
            rules[parameter] = replace(FEATURE_RULE, lr=5 * recipe.lr)
        return rules

    def after_training(self) -> None:
        self.features.prune()
