"""`--crf --awesome --rnn_dim N`: the best neural CRF."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn

from chaintag.batches import Batch, Dataset
from chaintag.corpora.spans import SpanTags
from chaintag.corpora.text import TokenTable
from chaintag.inference.base import FEATURE_SETTINGS, Settings
from chaintag.layers.encoders import Characters
from chaintag.layers.feature_scores import FEATURE_RULE, ExternalFeatures
from chaintag.layers.parameters import dropout
from chaintag.layers.transitions import Transitions
from chaintag.models.awesome_crf import FeaturedCRF
from chaintag.models.base_crf import NeuralTagger
from chaintag.optimization.config import TrainConfig
from chaintag.optimization.optimizer import StepRule
from chaintag.trellis import Chain, Potentials

# What the best models share: a network's CRF, and a feature CRF trained beside it, vote on each tagging.


class VotingCRF(FeaturedCRF):
    """Two CRFs that are trained apart, and vote. On one loss, the network would only patch the features' gaps."""

    feature_transitions: Transitions  # a subclass builds them. Its `transitions` are the network's
    clues: ExternalFeatures | None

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

    def step_rules(self, config: TrainConfig) -> dict[Tensor, StepRule]:
        rules = super().step_rules(config) | dict.fromkeys(self.transitions.parameters(), FEATURE_RULE)
        return rules | self.feature_step_rules(FEATURE_RULE)


# `--crf --awesome --rnn_dim N`: the best neural CRF.


_DIM = 64  # of a word's embedding, and of each half of its spelling's
_DROPOUT = 0.4
_ROUNDS_FOR_SPANS = 18
_VOTE = 0.5  # the network's share
_VOTE_ON_SPANS = 0.35  # it has few spans to learn from, and is too sure of them


class AwesomeNeuralCRF(NeuralTagger, VotingCRF):
    """A BiLSTM-CRF over words, affixes and characters, which votes with a feature CRF."""

    kind = "neural-awesome"
    accepts = (*NeuralTagger.accepts, *FEATURE_SETTINGS)
    defaults = Settings(encoder="lstm")
    train_config = TrainConfig(lr=0.004, cost=2.0, average=3, bucketed=True, decay=1.0, rounds=12, patience=4)

    def build_layers(self) -> None:
        super().build_layers()
        if not self.encoder_owner:
            self.words = self.new_word_attributes(_DIM, std=0.05, forget=4)
            self.characters = Characters(_DIM)
        self.features = self.new_features()
        if not self.encoder_owner:
            self.by_vector = nn.Linear(self.features.vectors.dim, _DIM, bias=False)
            self.encoder = self.new_encoder(3 * _DIM)
        self.output = nn.Linear(2 * self.rnn_dim + 3 * _DIM, self.labels)
        self.transitions = self.new_transitions()
        self.feature_transitions = self.new_transitions()
        self.clues = None if self.encoder_owner else self.new_external_features(_DIM, std=0.3)

    @property
    def vote(self) -> float:
        return _VOTE_ON_SPANS if self.features.is_wide else _VOTE

    def network_scores(self, batch: Batch) -> Tensor:
        """(N, labels) the network's unary scores."""
        return self.output(self.encoded(batch))

    def encode(self, batch: Batch) -> Tensor:
        """(N, 2 * rnn_dim + 3 * dim) the encoder's state at each token, beside its input there."""
        words = self.words(batch) + self.by_vector(self.features.vectors(batch, offsets=(0,)))  # (N, dim)
        if self.clues:
            words = words + self.clues(batch)
        inputs = self._dropout(torch.cat([words, self.characters(batch)], 1))  # (N, 3 * dim)
        states = self.encoder(inputs, batch.packing) if len(inputs) else inputs.new_zeros(0, 2 * self.rnn_dim)
        return torch.cat([self._dropout(states), inputs], 1)

    def _dropout(self, values: Tensor) -> Tensor:
        return dropout(values, _DROPOUT) if self.network.training else values

    def recipe_for(self, text: TokenTable) -> TrainConfig:
        """The recipe, with more passes for spans, which are few, so that the network learns them slowly."""
        has_spans = SpanTags(text.tag_names).mark_spans(text.tokens_by_tag())
        return replace(self.train_config, rounds=_ROUNDS_FOR_SPANS) if has_spans else self.train_config

    def before_training(self, data: Dataset, fresh: np.ndarray, config: TrainConfig) -> None:
        super().before_training(data, fresh, config)
        self.features.vectors.learn(data.text)
        if not self.encoder_owner:
            self.characters.learn(data)
        if self.clues:
            self.clues.learn(data)

    def floats_per_token(self, data: Dataset) -> int:
        return 2 * super().floats_per_token(data) + 16 * self.rnn_dim + 896
