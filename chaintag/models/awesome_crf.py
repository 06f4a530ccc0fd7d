"""`--crf --awesome`: a CRF over sparse features. On the CPU it tags by a frozen copy of itself, which is quicker.

Its base, `FeaturedCRF`, also serves awesome_neural.py and pretrained.py. It reads the user's own feature columns and
gazetteers, and keeps a large tagset affordable by scoring the parts of its tags.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from chaintag import process
from chaintag.batches import Batch, Dataset
from chaintag.compiled import Job
from chaintag.corpora.tags import CANDIDATES, NO_SPLIT, choose_tag_split, part_membership, shortlist_size
from chaintag.corpora.text import TokenTable
from chaintag.devices import CPU
from chaintag.features.external import ExternalKeys
from chaintag.inference.base import FEATURE_SETTINGS
from chaintag.inference.decode import DecodeOptions, Tagging
from chaintag.inference.frozen import FrozenColumn
from chaintag.layers.feature_scores import (
    DICTIONARY_RULE,
    FEATURE_RULE,
    ExternalFeatures,
    FeatureScores,
    slowdown_factor,
)
from chaintag.layers.transitions import Transitions, TransitionsOfParts
from chaintag.models.tagger import Tagger
from chaintag.optimization.config import TrainConfig
from chaintag.optimization.optimizer import StepRule
from chaintag.trellis import Chain

# A transition or a word's vector stands alone against dozens of sparse features, so its steps are this much longer.
_DENSE_RATE_FACTOR = 5
_LEXICON_RATE_FACTOR = 15  # more still, as each of a vector's many entries is small

# For tokens that are dictionaries of features, with no words
_WORDLESS_PASSES = 5  # two more add at most 0.3 points
_WORDLESS_STEPS_IN_A_PASS = 24  # over a small corpus


class FeaturedCRF(Tagger):
    """A CRF with sparse features. Its layers score *labels*: the tags, or in a large tagset their parts."""

    tunes_recall = True
    has_word_vectors = True

    labels: int
    _has_part: np.ndarray | None  # (K, labels), if the tags are split into parts

    # A subclass builds these.
    features: FeatureScores
    transitions: Transitions

    def build_layers(self) -> None:
        tags = self.counts.tags
        if self.settings.tag_parts is None:
            self.settings = replace(self.settings, tag_parts=choose_tag_split(tags))
        self._has_part = part_membership(tags, self.settings.tag_parts)
        self.labels = len(tags) if self._has_part is None else self._has_part.shape[1]

    def new_features(self) -> FeatureScores:
        return FeatureScores(self.labels, self.settings.features, self.gazetteers, self.settings.dictionaries)

    def new_external_features(self, width: int, std: float = 0.0) -> ExternalFeatures | None:
        """Return a network's layer for feature columns and gazetteers, or None if the model has neither."""
        if not (self.settings.features or self.gazetteers):
            return None
        return ExternalFeatures(width, ExternalKeys(self.settings.features, self.gazetteers, in_context=False), std)

    def new_transitions(self) -> Transitions:
        if self._has_part is None:
            return super().new_transitions()
        return TransitionsOfParts(self._has_part, self.settings.order, self.settings.tag_dim)

    def chain(self, batch: Batch, scores: Tensor, transitions: Transitions) -> Chain:
        """Return the potentials for these unary `scores` (N, labels) and `transitions`."""
        chain = Chain.bordered(batch.packing, transitions.of_tags(scores), transitions())
        return replace(chain, candidates=shortlist_size(self.settings.tag_parts, bool(self.counts.span_rules)))

    def learn_features(self, data: Dataset, transitions: Transitions) -> None:
        """Find the features in the training data, and initialise the `transitions` that are trained with them."""
        self.features.learn(data)
        if self.features.is_wide or not self.needs_words:  # parts of speech do better from zero
            transitions.start_from(self.counts.tag_bigrams)

    def feature_step_rules(self, rule: StepRule, transitions: Transitions) -> dict[Tensor, StepRule]:
        """Return the step rules of the features and their `transitions`, given an ordinary feature's `rule`."""
        transition_rule = replace(rule, lr=_DENSE_RATE_FACTOR * rule.lr) if self.features.is_wide else rule
        rules = dict.fromkeys(self.features.parameters(), rule) | self.features.own_step_rules()
        return rules | dict.fromkeys(transitions.parameters(), transition_rule)

    def after_training(self) -> None:
        self.features.prune()

    def floats_per_token(self, data: Dataset) -> int:
        return super().floats_per_token(data) + 8 * CANDIDATES**2 * (self.settings.tag_parts != NO_SPLIT)


class AwesomeCRF(FeaturedCRF):
    """φ_B(t, w, i) = exp θ · f(t, w, i), over sparse features of the words around position i (equation 41)."""

    kind = "crf-awesome"
    accepts = (*FeaturedCRF.accepts, *FEATURE_SETTINGS)
    may_lack_words = True
    learns_any_casing = True
    train_config = TrainConfig(
        lr=FEATURE_RULE.lr, minibatch_size=64, cost=2.0, average=2, decay=1.0, rounds=12, patience=3
    )

    _snapshot: _Snapshot | None = None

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

    def config_for(self, text: TokenTable) -> TrainConfig:
        if text.has_words:
            return self.train_config
        slowdown = slowdown_factor(text)
        return replace(
            self.train_config,
            lr=DICTIONARY_RULE.lr / slowdown,
            rounds=round(_WORDLESS_PASSES * slowdown),
            is_brief=True,
            minibatch_size=int(np.clip(len(text) // _WORDLESS_STEPS_IN_A_PASS, 16, 128)),
        )

    def before_training(self, data: Dataset, fresh: np.ndarray, config: TrainConfig) -> None:
        self.learn_features(data, self.transitions)
        # From the tagged text alone, word vectors are not worth their time.
        if data.text.lacks_tags.any() and data.text.has_words:
            self.features.vectors.learn(data.text)

    def step_rules(self, config: TrainConfig) -> dict[Tensor, StepRule]:
        """Use Adagrad throughout, with longer steps for transitions, dictionaries, gazetteers and the lexicon."""
        rules: dict[Tensor, StepRule]
        if not self.needs_words:
            rules = dict.fromkeys(self.network.parameters(), replace(DICTIONARY_RULE, lr=config.lr))
            return rules | dict.fromkeys(self.transitions.parameters(), DICTIONARY_RULE)
        rules = self.feature_step_rules(replace(FEATURE_RULE, lr=config.lr), self.transitions)
        rules |= dict.fromkeys(self.words.parameters(), replace(FEATURE_RULE, lr=_DENSE_RATE_FACTOR * config.lr))
        if self.words.theta is not None:
            rules[self.words.theta] = replace(FEATURE_RULE, lr=_LEXICON_RATE_FACTOR * config.lr)
        return rules

    # Tagging by a frozen copy

    def tagging_of(self, text: TokenTable, options: DecodeOptions) -> Tagging:
        frozen = None if options.needs_torch else self._frozen_for_tagging()
        return frozen.tagging_of(text, options) if frozen else super().tagging_of(text, options)

    def log_prob_of(self, text: TokenTable) -> float:
        frozen = self._frozen_for_tagging()
        return frozen.log_prob_of(text) if frozen else super().log_prob_of(text)

    def _frozen_for_tagging(self) -> FrozenColumn | None:
        """Return the frozen copy, unless the model is in training, on a GPU, or sharing work with other processes."""
        if self.job.is_training or self.device != CPU or process.world_size() > 1:
            return None
        return self.frozen()

    def frozen(self) -> FrozenColumn | None:
        snapshot = self._snapshot
        if not (snapshot and snapshot.is_current):
            self._watch_parameters()
            tensors = list(self.network.state_dict(keep_vars=True).values())
            versions = [tensor._version for tensor in tensors]
            snapshot = self._snapshot = _Snapshot(super().frozen(), tensors, versions)
        return snapshot.model

    def parameters(self) -> Iterator[nn.Parameter]:
        self._watch_parameters()  # now, since the caller may keep their `data`
        return super().parameters()

    def _watch_parameters(self) -> None:
        for parameter in self.network.parameters():
            parameter.__class__ = _WatchedParameter

    def start(self, job: Job) -> None:
        super().start(job)
        self._snapshot = None  # training also changes parameters in ways that torch does not count


class _Snapshot(NamedTuple):
    """A frozen copy of a model, with the version counts that show whether its parameters have changed since."""

    model: FrozenColumn | None
    tensors: list[Tensor]
    versions: list[int]  # torch counts the changes made to a tensor in place

    @property
    def is_current(self) -> bool:
        return [tensor._version for tensor in self.tensors] == self.versions


class _WatchedParameter(nn.Parameter):
    """A parameter for which torch also counts the changes that are made through its `data`."""

    @property
    def data(self) -> Tensor:
        return self.detach()  # which shares the count, as torch's own `data` does not

    @data.setter
    def data(self, value: Tensor) -> None:
        Tensor.data.__set__(self, value)  # type: ignore[attr-defined]
        torch.autograd.graph.increment_version(self)
