"""The weights of the features from `--features` and `--gazetteer`."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor, nn

from chaintag.batches import Batch, Dataset
from chaintag.features.clues import ClueFeatures, of_words
from chaintag.features.gazetteer import Gazetteer
from chaintag.features.spelling import attribute_table
from chaintag.layers.features.tables import SparseWeights
from chaintag.optimization.optimizer import StepRule

_MOST_SHOWN = 0.5  # of the training sentences
_ENOUGH_NEW_NAMES = 0.15  # of a gazetteer's
_NAME_RULE = StepRule(1.0, adagrad=True, eps=0.3)  # long steps, or the words' own features learn the names first


class Clues(nn.Module):
    """Maps each token to `width` numbers, the sum of the weights of its clues."""

    def __init__(self, width: int, features: ClueFeatures, std: float = 0.0) -> None:
        super().__init__()
        self.of_columns = SparseWeights(width, std)
        self.of_names = SparseWeights(width, std)
        self._features = features

    def learn(self, data: Dataset) -> None:
        """Make room for the features that occur twice."""
        in_training = data.text.per_token(~data.text.raw)
        if self._features.columns:
            self.of_columns.learn((self._column_keys(data)[in_training], 0.5))
        if self._features.gazetteers:
            keys, present = self._name_keys(data)
            is_ever_shown = data.cached(self._chances_of_showing) > 0
            self.of_names.learn((keys[present & in_training[:, None] & is_ever_shown], 0.5))

    def own_step_rules(self) -> dict[Tensor, StepRule]:
        """The step rule for the weights of names, where those are scores of tags."""
        return {self.of_names.values: _NAME_RULE}

    def forward(self, batch: Batch, dropout: float = 0.0) -> Tensor:
        parts = []
        if self._features.columns:
            parts.append(
                self.of_columns(batch.data.cached(self._column_rows).take(batch.tokens, 0), dropout, batch.loops)
            )
        if self._features.gazetteers:
            rows = batch.data.cached(self._name_rows).take(batch.tokens, 0)  # (N, features)
            if self.training:
                text = batch.data.text
                draws = torch.rand(len(text), device="cpu").numpy()[text.sentence_of(batch.tokens)]  # (N,)
                rows *= draws[:, None] < batch.data.cached(self._chances_of_showing)
            parts.append(self.of_names(rows, dropout, batch.loops))
        return sum(parts[1:], start=parts[0])

    def _chances_of_showing(self, data: Dataset) -> np.ndarray:
        """(features,) the chance that a training sentence is shown each feature of a name.

        A list covers the training names better than new ones, so the model must also learn to do without it. One that
        has only the training names would be trusted wrongly, and adds nothing, so it is never shown.
        """
        new_names = np.array([1 - data.cached(share_in_tagged, gazetteer) for gazetteer in self._features.gazetteers])
        chances = _MOST_SHOWN * (new_names / _ENOUGH_NEW_NAMES).clip(max=1) ** 2
        return chances.repeat(self._features.features_of_a_gazetteer)

    def _column_rows(self, data: Dataset) -> np.ndarray:
        return self.of_columns.rows(self._column_keys(data), data.loops)

    def _name_rows(self, data: Dataset) -> np.ndarray:
        keys, present = self._name_keys(data)
        return self.of_names.rows(keys, data.loops) * present

    def _column_keys(self, data: Dataset) -> np.ndarray:
        """(N, features) the keys of the features from columns."""
        return self._features.column_keys(data.text, data.cached(_words), data.loops).T

    def _name_keys(self, data: Dataset) -> tuple[np.ndarray, np.ndarray]:
        """(N, features) keys, and whether each is present."""
        roles = data.cached(self._name_roles)
        keys, present = self._features.name_keys(roles, data.text, data.cached(_words), data.loops)
        return keys.T, present.T.copy()

    def _name_roles(self, data: Dataset) -> np.ndarray:
        return self._features.name_roles(data.text)


def _words(data: Dataset) -> np.ndarray:
    return of_words(attribute_table(data.text.forms, None, data.loops))[data.text.words]


def share_in_tagged(data: Dataset, gazetteer: Gazetteer) -> float:
    """The share of the gazetteer's names that occur in the tagged sentences."""
    return gazetteer.share_in(data.text.select(~data.text.raw))
