"""Linear-chain conditional random fields with transition scores that do not depend on position (section G.2)."""

from __future__ import annotations

import numpy as np
from torch import Tensor, nn

from chaintag.batches import Batch, Dataset
from chaintag.features import FeatureScores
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

    def _build(self) -> dict[str, nn.Module]:
        k, settings = len(self.census.tags), self.settings
        self.transitions = Transitions(k, settings.order, settings.tag_dim)
        self.words = WordAttributes(self.census, k, self.lexicon, settings.problex, settings.finetune)
        return {"transitions": self.transitions, "words": self.words}

    def _potentials(self, batch: Batch) -> Chain:
        return Chain.bordered(batch.packing, self.words(batch), self.transitions())

    def _rules(self, recipe: Recipe) -> list[tuple[Tensor, Rule]]:
        return [(parameter, Rule(recipe.lr, adagrad=True, eps=0.3)) for parameter in self.network.parameters()]


CRF = ConditionalRandomField


class AwesomeCRF(Tagger):
    """φ_B(t, w, i) = exp θ · f(t, w, i), over sparse features of the words around position i (equation 41)."""

    kind = "crf-awesome"
    _EPS = 0.3
    recipe = Recipe(lr=0.2, minibatch_size=64, cost=2.0, average=2, decay=1.0, rounds=20, patience=4)

    def _build(self) -> dict[str, nn.Module]:
        k, settings = len(self.census.tags), self.settings
        self.transitions, self.features = Transitions(k, settings.order, settings.tag_dim), FeatureScores(k)
        self.words = WordAttributes(self.census, k, self.lexicon, settings.problex, settings.finetune, own=False)
        return {"transitions": self.transitions, "features": self.features, "words": self.words}

    def _potentials(self, batch: Batch) -> Chain:
        return Chain.bordered(batch.packing, self.features(batch) + self.words(batch), self.transitions())

    def _start(self, data: Dataset, fresh: np.ndarray, recipe: Recipe) -> None:
        self.features.learn(data)

    def _rules(self, recipe: Recipe) -> list[tuple[Tensor, Rule]]:
        return [(parameter, Rule(recipe.lr, adagrad=True, eps=self._EPS)) for parameter in self.network.parameters()]

    def _tidy(self) -> None:
        self.features.tidy()
