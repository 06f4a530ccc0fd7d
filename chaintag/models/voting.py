"""What the best models share: a network's CRF, and a feature CRF trained beside it, vote on each tagging."""

from __future__ import annotations

from torch import Tensor

from chaintag.batches import Batch
from chaintag.layers.features.clues import Clues
from chaintag.layers.features.scores import FEATURE_RULE
from chaintag.layers.transitions import Transitions
from chaintag.models.featured import FeaturedCRF
from chaintag.optimization.optimizer import StepRule
from chaintag.optimization.recipe import Recipe
from chaintag.trellis import Chain, Potentials


class VotingCRF(FeaturedCRF):
    """Two CRFs that are trained apart, and vote. On one loss, the network would only patch the features' gaps."""

    feature_transitions: Transitions  # a subclass builds them. Its `transitions` are the network's
    clues: Clues | None

    @property
    def transitions_of_features(self) -> Transitions:
        return self.feature_transitions

    @property
    def vote(self) -> float:
        """The network's share of the vote."""
        raise NotImplementedError

    def network_scores(self, batch: Batch) -> Tensor:
        """(N, labels) the network's unary scores."""
        raise NotImplementedError

    def potentials(self, batch: Batch) -> Chain:
        return self._network_chain(batch) * self.vote + self._feature_chain(batch) * (1 - self.vote)

    def members(self, batch: Batch) -> list[Potentials]:
        return [self._network_chain(batch), self._feature_chain(batch)]

    def _network_chain(self, batch: Batch) -> Chain:
        return self.chain(batch, self.network_scores(batch), self.transitions)

    def _feature_chain(self, batch: Batch) -> Chain:
        return self.chain(batch, self.features(batch), self.feature_transitions)

    def step_rules(self, recipe: Recipe) -> dict[Tensor, StepRule]:
        rules = super().step_rules(recipe) | dict.fromkeys(self.transitions.parameters(), FEATURE_RULE)
        return rules | self.feature_step_rules(FEATURE_RULE)
