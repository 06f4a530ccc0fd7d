"""`--crf --awesome --rnn_dim N`: an ensemble of a neural CRF and a feature CRF, which vote on each tagging.

The two are trained on separate losses. On one loss, the network would only patch the features' gaps.
"""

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
from chaintag.models.awesome_crf import FeaturedCRF
from chaintag.models.base_crf import NeuralTagger
from chaintag.optimization.config import TrainConfig
from chaintag.optimization.optimizer import StepRule
from chaintag.trellis import Chain

_DIM = 64  # of a word's embedding, and of each half of its spelling's
_DROPOUT = 0.4
_ROUNDS_FOR_SPANS = 18
_VOTE = 0.5  # the network's share of the vote
_VOTE_ON_SPANS = 0.35  # the network has few spans to learn from, and is too sure of them


class AwesomeNeuralCRF(NeuralTagger, FeaturedCRF):
    """A BiLSTM-CRF over words, affixes and characters, which votes with a feature CRF."""

    kind = "neural-awesome"
    accepts = (*NeuralTagger.accepts, *FEATURE_SETTINGS)
    learns_any_casing = True
    defaults = Settings(encoder="lstm")
    train_config = TrainConfig(lr=0.004, cost=2.0, average=3, bucketed=True, decay=1.0, rounds=12, patience=4)

    clues: ExternalFeatures | None  # embeds feature columns and gazetteers' matches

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
        self.transitions = self.new_transitions()  # the network's
        self.feature_transitions = self.new_transitions()
        self.clues = None if self.encoder_owner else self.new_external_features(_DIM, std=0.3)

    def potentials(self, batch: Batch) -> Chain:
        network, features = self.ensemble_members(batch)
        vote = _VOTE_ON_SPANS if self.features.is_wide else _VOTE
        return network * vote + features * (1 - vote)

    def ensemble_members(self, batch: Batch) -> list[Chain]:
        network = self.chain(batch, self.output(self.encoded(batch)), self.transitions)
        features = self.chain(batch, self.features(batch), self.feature_transitions)
        return [network, features]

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

    def config_for(self, text: TokenTable) -> TrainConfig:
        """Return the defaults, with more passes for spans, which are so few that the network learns them slowly."""
        has_spans = SpanTags(text.tag_names).mark_spans(text.tokens_by_tag())
        return replace(self.train_config, rounds=_ROUNDS_FOR_SPANS) if has_spans else self.train_config

    def before_training(self, data: Dataset, fresh: np.ndarray, config: TrainConfig) -> None:
        self.learn_features(data, self.feature_transitions)
        self.features.vectors.learn(data.text)
        if not self.encoder_owner:
            self.characters.learn(data)
        if self.clues:
            self.clues.learn(data)

    def step_rules(self, config: TrainConfig) -> dict[Tensor, StepRule]:
        rules = super().step_rules(config) | dict.fromkeys(self.transitions.parameters(), FEATURE_RULE)
        return rules | self.feature_step_rules(FEATURE_RULE, self.feature_transitions)

    def floats_per_token(self, data: Dataset) -> int:
        return 2 * super().floats_per_token(data) + 16 * self.rnn_dim + 896
