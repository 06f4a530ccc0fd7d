"""Linear-chain conditional random fields with transition scores that do not depend on position (section G.2)."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from torch import Tensor

from chaintag.batches import Batch, Dataset
from chaintag.features import FEATURE_RULE, FeatureScores
from chaintag.training import Recipe, Rule
from chaintag.transitions import Transitions
from chaintag.trellis import Chain
from lexicon import WordAttributes
from tagger import Tagger

__all__ = ["CRF", "AwesomeCRF", "ConditionalRandomField"]


class ConditionalRandomField(Tagger):
    """φ_A(s, t) = exp W^A[s, t] and φ_B(t, w) = exp W^B[t, w], where W^B = Θ Eᵀ  (equations 40 and 18)."""

    kind = "crf"
    recipe = Recipe(lr=4.0, average=2, decay=1.0, rounds=20, patience=5)

    def _build(self) -> None:
        k, settings = len(self.census.tags), self.settings
        self.transitions = Transitions(k, settings.order, settings.tag_dim)
        self.words = WordAttributes(self.census, k, self.lexicon, settings)

    def _potentials(self, batch: Batch) -> Chain:
        return Chain.bordered(batch.packing, self.words(batch), self.transitions())

    def _rules(self, recipe: Recipe) -> list[tuple[Tensor, Rule]]:
        return [(parameter, Rule(recipe.lr, adagrad=True, eps=0.3)) for parameter in self.network.parameters()]


CRF = ConditionalRandomField


class AwesomeCRF(Tagger):
    """φ_B(t, w, i) = exp θ · f(t, w, i), over sparse features of the words around position i (equation 41)."""

    kind = "crf-awesome"
    recipe = Recipe(lr=FEATURE_RULE.lr, minibatch_size=64, cost=2.0, average=2, decay=1.0, rounds=12, patience=3)

    def _build(self) -> None:
        k, settings = len(self.census.tags), self.settings
        self.transitions, self.features = Transitions(k, settings.order, settings.tag_dim), FeatureScores(k)
        self.words = WordAttributes(self.census, k, self.lexicon, settings, own=False)

    def _potentials(self, batch: Batch) -> Chain:
        unary = self.features(batch)
        if self.lexicon or self.settings.problex:
            unary = unary + self.words(batch)
        return Chain.bordered(batch.packing, unary, self.transitions())

    def _start(self, data: Dataset, fresh: np.ndarray, recipe: Recipe) -> None:
        self.features.learn(data)
        if not data.text.tagged.all():  # from the tagged text alone, they are not worth their time
            self.features.vectors.learn(data.text)

    def _rules(self, recipe: Recipe) -> list[tuple[Tensor, Rule]]:
        # One vector stands against dozens of sparse features, so its weights need longer steps.
        dense = set(self.words.parameters())
        return [(p, replace(FEATURE_RULE, lr=recipe.lr * (5 if p in dense else 1))) for p in self.network.parameters()]

    def _tidy(self) -> None:
        self.features.tidy()
