"""What the CRFs with sparse features share: the user's own knowledge, and a fair price for a large tagset."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from torch import Tensor

from chaintag.batches import Batch, Dataset
from chaintag.features import tag_parts
from chaintag.features.clues import ClueFeatures
from chaintag.features.tag_parts import CANDIDATES
from chaintag.layers.features.clues import Clues
from chaintag.layers.features.scores import FeatureScores
from chaintag.layers.tag_parts import TransitionsOfParts
from chaintag.layers.transitions import Transitions
from chaintag.models.tagger import Tagger
from chaintag.optimization.optimizer import StepRule
from chaintag.optimization.recipe import Recipe
from chaintag.trellis import Chain

LONGER = 5  # the steps of a transition or a word's vector, which stands alone against dozens of sparse features


class FeaturedCRF(Tagger):
    """A CRF with sparse features. Its layers score *labels*: the tags, or in a large tagset their parts."""

    tunes_recall = True
    has_word_vectors = True

    labels: int
    _has_part: np.ndarray | None  # (K, labels), if the tags are split into parts

    # A subclass builds these.
    features: FeatureScores
    transitions: Transitions

    @property
    def transitions_of_features(self) -> Transitions:
        """Those that the features are trained with."""
        return self.transitions

    def build_layers(self) -> None:
        tags = self.counts.tags
        if self.settings.tag_parts is None:
            self.settings = replace(self.settings, tag_parts=tag_parts.way_to_split(tags))
        self._has_part = tag_parts.membership(tags, self.settings.tag_parts)
        self.labels = len(tags) if self._has_part is None else self._has_part.shape[1]

    def new_features(self) -> FeatureScores:
        return FeatureScores(self.labels, self.settings.features, self.gazetteers, self.settings.dictionaries)

    def new_clues(self, width: int, std: float = 0.0) -> Clues | None:
        """A network's layer for columns and gazetteers, or None if there are neither."""
        if not (self.settings.features or self.gazetteers):
            return None
        return Clues(width, ClueFeatures(self.settings.features, self.gazetteers, in_context=False), std)

    def new_transitions(self) -> Transitions:
        if self._has_part is None:
            return super().new_transitions()
        return TransitionsOfParts(self._has_part, self.settings.order, self.settings.tag_dim)

    def chain(self, batch: Batch, scores: Tensor, transitions: Transitions) -> Chain:
        """The potentials for these `scores` (N, labels) and transitions."""
        chain = Chain.bordered(batch.packing, transitions.of_tags(scores), transitions())
        return replace(
            chain, candidates=tag_parts.shortlist_size(self.settings.tag_parts, bool(self.counts.span_rules))
        )

    def before_training(self, data: Dataset, fresh: np.ndarray, recipe: Recipe) -> None:
        self.features.learn(data)
        if self.features.is_wide or not self.needs_words:  # parts of speech do better from zero
            self.transitions_of_features.start_from(self.counts.tag_bigrams)

    def feature_step_rules(self, rule: StepRule) -> dict[Tensor, StepRule]:
        """The step rules of the features and their transitions, given that of an ordinary feature."""
        of_transitions = replace(rule, lr=LONGER * rule.lr) if self.features.is_wide else rule
        rules = dict.fromkeys(self.features.parameters(), rule) | self.features.own_step_rules()
        return rules | dict.fromkeys(self.transitions_of_features.parameters(), of_transitions)

    def after_training(self) -> None:
        self.features.prune()

    def floats_per_token(self, data: Dataset) -> int:
        return super().floats_per_token(data) + 8 * CANDIDATES**2 * (self.settings.tag_parts != tag_parts.NONE)
