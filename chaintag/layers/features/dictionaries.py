"""Scores from the user's own dictionaries of features."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor, nn

from chaintag.batches import Batch, Dataset
from chaintag.corpora.text import Text
from chaintag.corpora.token_data import Dictionaries
from chaintag.features.dictionaries import Entries, as_numbers, entry_keys
from chaintag.layers.features.tables import SparseWeights, Table
from chaintag.optimization.optimizer import StepRule

# A large eps makes a feature's step grow with its evidence, as its weight would under an L2 penalty.
DICTIONARY_RULE = StepRule(1.0, adagrad=True, eps=10.0)

_FEW_NUMBERS = 4  # more than this share their size, so that an embedding does not drown the other features
_FEW_ENTRIES = 18  # in a token's dictionary


def crowding(text: Text) -> float:
    """From 1 to 2, how many times over its dictionaries have entries enough. Many soon learn the data by heart."""
    return float(np.clip(len(_dictionaries(text).entries) / max(1, len(text.words)) / _FEW_ENTRIES, 1, 2))


class DictionaryScores(nn.Module):
    """The weights of dictionaries' entries. Numbers are standardised, so that one learning rate suits all."""

    def __init__(self, tags: int) -> None:
        super().__init__()
        self.weights = SparseWeights(tags)
        self.scales = Table(torch.zeros(1, 2))  # each number's mean and standard deviation

    def learn(self, data: Dataset) -> None:
        dictionaries = _dictionaries(data.text).select(data.text.per_token(~data.text.raw))
        keys = entry_keys(dictionaries)  # (P,)
        uses = np.bincount(dictionaries.entries)  # (P,)
        present = dictionaries.amounts != 0
        self._learn_scales(keys[present], dictionaries.amounts[present], uses[present])
        self.weights.learn((keys[present], uses[present]), (as_numbers(self.scales.known()), 1))

    def _learn_scales(self, keys: np.ndarray, amounts: np.ndarray, uses: np.ndarray) -> None:
        """Find each new number's mean and deviation. An old one keeps those that its weights depend on."""
        distinct, which, kinds_of_amount = np.unique(keys, return_inverse=True, return_counts=True)
        totals = np.bincount(which, uses)
        means = np.bincount(which, uses * amounts) / totals
        deviations = np.sqrt(np.bincount(which, uses * (amounts - means[which]) ** 2) / totals)

        new = (kinds_of_amount > 1) & (self.scales.rows(distinct) == 0)
        numbers_in_a_token = totals[new].sum() / totals[new].max(initial=1)
        deviations *= np.sqrt(max(1, numbers_in_a_token / _FEW_NUMBERS))
        scales = torch.from_numpy(np.stack([means, deviations], 1)[new]).float()
        old_scales = self.scales.values[1:].cpu()
        self.scales.replace(np.append(self.scales.known(), distinct[new]), torch.cat([old_scales, scales]))

    def forward(self, batch: Batch) -> Tensor:
        """(N, K) the scores of each token's dictionary."""
        entries = batch.data.cached(self._entries)
        of_tokens = entries.of(batch.tokens)  # (N, F)
        dropout = 1 - 1 / crowding(batch.data.text)
        scores = self.weights(entries.indicator_rows.take(of_tokens), dropout, batch.loops)
        if not self.scales.is_empty:
            scores = scores + self.weights.weighted(
                entries.number_rows.take(of_tokens), entries.numbers.take(of_tokens)
            )
        return scores

    def _entries(self, data: Dataset) -> Entries:
        return Entries(_dictionaries(data.text), self.weights.index(), self.scales.keyed_rows())


def _dictionaries(text: Text) -> Dictionaries:
    assert text.dictionaries is not None  # the model has checked
    return text.dictionaries
