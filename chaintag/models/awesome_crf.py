"""`--crf --awesome`: a CRF over sparse features. On the CPU it tags by a frozen copy of itself, which is quicker."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from chaintag.batches import Batch, Dataset
from chaintag.compiled import Job
from chaintag.corpora.text import Text
from chaintag.frozen.column import FrozenColumn
from chaintag.hardware.devices import CPU
from chaintag.layers.features.dictionaries import DICTIONARY_RULE, crowding
from chaintag.layers.features.scores import FEATURE_RULE
from chaintag.models.featured import LONGER, FeaturedCRF
from chaintag.optimization.optimizer import StepRule
from chaintag.optimization.recipe import Recipe
from chaintag.runtime import processes
from chaintag.tagging.choices import Decoding
from chaintag.tagging.results import Tagging
from chaintag.tagging.settings import FEATURE_SETTINGS
from chaintag.trellis import Chain

# For dictionaries with no words
_PASSES = 5  # two more add at most 0.3 points
_STEPS_IN_A_PASS = 24  # over a small corpus


class _WatchedParameter(nn.Parameter):
    """A parameter for which torch also counts the changes that are made through its `data`."""

    @property
    def data(self) -> Tensor:
        return self.detach()  # which shares the count, as torch's own `data` does not

    @data.setter
    def data(self, value: Tensor) -> None:
        Tensor.data.__set__(self, value)  # type: ignore[attr-defined]
        torch.autograd.graph.increment_version(self)


class _Snapshot(NamedTuple):
    """A frozen copy, and what tells whether the parameters have changed since."""

    model: FrozenColumn | None
    tensors: list[Tensor]
    versions: list[int]  # torch counts the changes made to a tensor in place

    @property
    def is_current(self) -> bool:
        return [tensor._version for tensor in self.tensors] == self.versions


class AwesomeCRF(FeaturedCRF):
    """φ_B(t, w, i) = exp θ · f(t, w, i), over sparse features of the words around position i (equation 41)."""

    kind = "crf-awesome"
    accepts = (*FeaturedCRF.accepts, *FEATURE_SETTINGS)
    may_lack_words = True
    recipe = Recipe(lr=FEATURE_RULE.lr, minibatch_size=64, cost=2.0, average=2, decay=1.0, rounds=12, patience=3)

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

    # Tagging by a frozen copy

    def tagging_of(self, text: Text, how: Decoding) -> Tagging:
        frozen = None if how.needs_torch else self._quicker_copy()
        return frozen.tagging_of(text, how) if frozen else super().tagging_of(text, how)

    def log_prob_of(self, text: Text) -> float:
        frozen = self._quicker_copy()
        return frozen.log_prob_of(text) if frozen else super().log_prob_of(text)

    def _quicker_copy(self) -> FrozenColumn | None:
        """The frozen copy, unless the model is in training, is on a GPU, or shares its work with other processes."""
        is_in_training = self.job.is_settled
        return None if is_in_training or self.device != CPU or processes.size() > 1 else self.frozen()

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
