"""`--pretrained`: a CRF on top of a pretrained transformer, in an ensemble with a feature CRF.

The two are trained on separate losses, for the reason given in awesome_neural.py.
"""

from __future__ import annotations

from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor, nn

from chaintag.batches import Batch, Dataset
from chaintag.corpora.text import TokenTable
from chaintag.errors import ChaintagError
from chaintag.inference.base import FEATURE_SETTINGS, without_folder
from chaintag.layers.feature_scores import FEATURE_RULE, ExternalFeatures
from chaintag.layers.hub import Description, fetch_encoder, rebuild_encoder, round_to_half_precision
from chaintag.layers.transformer import PretrainedEncoder
from chaintag.models.awesome_crf import FeaturedCRF
from chaintag.optimization.config import TrainConfig
from chaintag.optimization.optimizer import StepRule
from chaintag.trellis import Chain

_VOTE = 0.7  # the transformer's share of the vote
_TOKENS_IN_A_STEP = 380
_NEW_LAYERS_RATE = 2e-3


class PretrainedCRF(FeaturedCRF):
    """A fine-tuned encoder scores the tags, and votes with a feature CRF trained beside it, which knows spelling."""

    kind = "pretrained"
    accepts = ("pretrained", "order", "tag_dim", "tag_dict", *FEATURE_SETTINGS)
    train_config = TrainConfig(
        cost=2.0,
        bucketed=True,
        jitter=0.05,  # small, since a subword of padding costs as much as a real one
        even_tokens=True,
        warmup=0.1,
        decay=1.0,
        rounds=4,
        fewest_steps=75,
        patience=8,
    )

    clues: ExternalFeatures | None  # scores feature columns and gazetteers' matches
    _saved_assets: dict[str, Any] | None

    def __init__(self, *args: Any, assets: dict[str, Any] | None = None, **settings: Any) -> None:
        self._saved_assets = assets  # a model that comes from a file must never fetch its encoder
        super().__init__(*args, **settings)
        if assets is None and self.settings.pretrained:
            self.settings = replace(self.settings, pretrained=without_folder(self.settings.pretrained))

    def assets(self) -> dict[str, Any]:
        return {} if self.encoder_owner else self.encoder.description._asdict()

    def build_layers(self) -> None:
        if self.lexicon:
            raise ChaintagError("a lexicon does not apply to the pretrained model")
        super().build_layers()
        if not (self.encoder_owner or hasattr(self, "encoder")):  # the encoder does not grow with the vocabulary
            self.encoder: PretrainedEncoder = self._new_encoder()
        self.output = nn.Linear(self._shared_encoder.dim, self.labels)
        self.features = self.new_features()
        self.transitions = self.new_transitions()  # the transformer's
        self.feature_transitions = self.new_transitions()
        self.clues = self.new_external_features(self.labels)

    def _new_encoder(self) -> PretrainedEncoder:
        if self._saved_assets is not None:
            description = Description(**self._saved_assets)
            return PretrainedEncoder(rebuild_encoder(description), description)
        if not self.settings.pretrained:
            raise ChaintagError("the pretrained model needs pretrained=, the name or the folder of an encoder")
        return PretrainedEncoder(*fetch_encoder(self.settings.pretrained))

    @property
    def _shared_encoder(self) -> PretrainedEncoder:
        return self.encoder_owner.encoder if isinstance(self.encoder_owner, PretrainedCRF) else self.encoder

    def potentials(self, batch: Batch) -> Chain:
        network, features = self.ensemble_members(batch)
        return network * _VOTE + features * (1 - _VOTE)

    def ensemble_members(self, batch: Batch) -> list[Chain]:
        scores = self.output(self.encoded(batch))  # (N, labels)
        if self.clues:
            scores = scores + self.clues(batch)
        network = self.chain(batch, scores, self.transitions)
        features = self.chain(batch, self.features(batch), self.feature_transitions)
        return [network, features]

    def encode(self, batch: Batch) -> Tensor:
        return self.encoder(batch)

    def caching_encodings(self) -> AbstractContextManager[None]:
        return self._shared_encoder.caching_encodings()

    def config_for(self, text: TokenTable) -> TrainConfig:
        lengths = np.ones(1) if text.raw.all() else text.lengths[~text.raw]
        minibatch_size = max(1, round(_TOKENS_IN_A_STEP / lengths.mean()))
        return replace(self.train_config, lr=self._learning_rate(), minibatch_size=minibatch_size)

    def _learning_rate(self) -> float:
        """The encoder's peak rate, which falls with its size: 2e-4 for MiniLM, 5e-5 for base and 2e-5 for large."""
        return min(5e-4, 2e-4 * (384 * 6) / self._encoder_size)

    @property
    def _encoder_size(self) -> int:
        return self._shared_encoder.dim * self._shared_encoder.depth

    def before_training(self, data: Dataset, fresh: np.ndarray, config: TrainConfig) -> None:
        self.learn_features(data, self.feature_transitions)
        if self.clues:
            self.clues.learn(data)
        if data.text.lacks_tags.any():
            self.features.vectors.learn(data.text)

    def step_rules(self, config: TrainConfig) -> dict[Tensor, StepRule]:
        rules = super().step_rules(config) | dict.fromkeys(self.transitions.parameters(), FEATURE_RULE)
        rules |= self.feature_step_rules(FEATURE_RULE, self.feature_transitions)
        rules |= dict.fromkeys([self._shared_encoder.by_shape, *self.output.parameters()], StepRule(_NEW_LAYERS_RATE))
        if self.clues:
            rules |= dict.fromkeys(self.clues.parameters(), FEATURE_RULE) | self.clues.own_step_rules()
        return rules

    def after_training(self) -> None:
        super().after_training()
        if not self.encoder_owner:
            round_to_half_precision(self.encoder.transformer)

    def floats_per_token(self, data: Dataset) -> int:
        return 16 * len(self.counts.tags) + 24 * self._encoder_size

    def widths(self, data: Dataset) -> np.ndarray:
        return self._shared_encoder.subword_counts(data)

    def batch_tokens(self, data: Dataset) -> int:
        """A fixed number of tokens, since the encoder itself takes only a few windows at a time."""
        return 4096
