"""Linear-chain conditional random fields with transition scores that do not depend on position (section G.2)."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from chaintag import ChaintagError
from chaintag.batches import Batch, Dataset
from chaintag.census import OOV
from chaintag.features import FEATURE_RULE, FeatureScores
from chaintag.markov.matrices import WithMatrices
from chaintag.text import OOV_WORD
from chaintag.training import Recipe, Rule
from chaintag.transitions import Transitions
from chaintag.trellis import Chain
from lexicon import WordAttributes
from tagger import Tagger

__all__ = ["CRF", "AwesomeCRF", "ConditionalRandomField"]


class ConditionalRandomField(WithMatrices, Tagger):
    """φ_A(s, t) = exp W^A[s, t] and φ_B(t, w) = exp W^B[t, w], where W^B = Θ Eᵀ  (equations 40 and 18)."""

    kind = "crf"
    recipe = Recipe(lr=4.0, average=2, decay=1.0, rounds=20, patience=5)

    def _build(self) -> None:
        k, settings = len(self.census.tags), self.settings
        self.transitions = Transitions(k, settings.order, settings.tag_dim)
        self.words = WordAttributes(self.census, k, self.lexicon, settings)

    def _potentials(self, batch: Batch) -> Chain:
        self.updateAB()
        return Chain.bordered(batch.packing, self.words(batch, self.notes.get("assigned", False)), self.transitions())

    def _rules(self, recipe: Recipe) -> list[tuple[Tensor, Rule]]:
        """Adagrad, which must move a word far on the few times that it is met.

        The course's rates, near 0.05, suit optimisers whose momentum does that. So a rate below 4
        damps the first steps, and does not shorten them all.
        """
        rule = Rule(max(recipe.lr, 4.0), adagrad=True, eps=0.3 * max(1, 4.0 / recipe.lr) ** 0.4)
        return [(parameter, rule) for parameter in self.network.parameters()]

    def _tables(self) -> list[Tensor]:
        self.updateAB()
        tables = self.transitions(), self.words.table_as_used(self.notes.get("assigned", False))
        return [table * self.notes["sharpness"] for table in tables]

    @torch.no_grad()
    def _adopt(self, tables: list[Tensor]) -> None:
        free, own = self.transitions.free, self.words.own
        if free is None or own is None:
            raise ChaintagError("this CRF's potentials are tied by a lexicon or tag_dim, so they cannot be assigned")
        transitions, emissions = (table.log() for table in tables)
        free.copy_(transitions if self.settings.order else transitions[0])
        if OOV_WORD not in self.vocab:  # B has no column for it
            emissions[OOV] = self._tables()[1][OOV]
        own.copy_(emissions - self.words.table(own=False))
        self.notes |= {"assigned": True, "sharpness": 1.0}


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
