"""`--crf --awesome`: a CRF over sparse features."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from torch import Tensor

from chaintag.batches import Batch, Dataset
from chaintag.corpora.text import Text
from chaintag.layers.features.dictionaries import DICTIONARY_RULE, crowding
from chaintag.layers.features.scores import FEATURE_RULE
from chaintag.models.featured import LONGER, FeaturedCRF
from chaintag.optimization.optimizer import StepRule
from chaintag.optimization.recipe import Recipe
from chaintag.tagging.settings import FEATURE_SETTINGS
from chaintag.trellis import Chain

# For dictionaries with no words
_PASSES = 5  # two more add at most 0.3 points
_STEPS_IN_A_PASS = 24  # over a small corpus


class AwesomeCRF(FeaturedCRF):
    """φ_B(t, w, i) = exp θ · f(t, w, i), over sparse features of the words around position i (equation 41)."""

    kind = "crf-awesome"
    accepts = (*FeaturedCRF.accepts, *FEATURE_SETTINGS)
    may_lack_words = True
    recipe = Recipe(lr=FEATURE_RULE.lr, minibatch_size=64, cost=2.0, average=2, decay=1.0, rounds=12, patience=3)

    def build_layers(self) -> None:
        super().build_layers()
        self.transitions = self.new_transitions()
        self.features = self.new_features()
        self.words = self.new_word_attributes(self.labels, own=False)  # a word's identity is among the features

    def potentials(self, batch: Batch) -> Chain:
        unary = self.features(batch)
        if self.lexicon or self.settings.problex:
            unary = unary + self.words(batch)
        return self.chain(batch, unary, self.transitions)

    def recipe_for(self, text: Text) -> Recipe:
        if text.has_words:
            return self.recipe
        slowness = crowding(text)
        return replace(
            self.recipe,
            lr=DICTIONARY_RULE.lr / slowness,
            rounds=round(_PASSES * slowness),
            is_brief=True,
            minibatch_size=int(np.clip(len(text) // _STEPS_IN_A_PASS, 16, 128)),
        )

    def before_training(self, data: Dataset, fresh: np.ndarray, recipe: Recipe) -> None:
        super().before_training(data, fresh, recipe)
        # From the tagged text alone, word vectors are not worth their time.
        if data.text.lacks_tags.any() and data.text.has_words:
            self.features.vectors.learn(data.text)

    def step_rules(self, recipe: Recipe) -> dict[Tensor, StepRule]:
        """Adagrad for every parameter, with longer steps for transitions, dictionaries, names and the lexicon."""
        rules: dict[Tensor, StepRule]
        if not self.needs_words:
            rules = dict.fromkeys(self.network.parameters(), replace(DICTIONARY_RULE, lr=recipe.lr))
            return rules | dict.fromkeys(self.transitions.parameters(), DICTIONARY_RULE)
        rules = self.feature_step_rules(replace(FEATURE_RULE, lr=recipe.lr))
        return rules | dict.fromkeys(self.words.parameters(), replace(FEATURE_RULE, lr=LONGER * recipe.lr))
