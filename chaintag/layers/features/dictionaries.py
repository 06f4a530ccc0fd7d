"""Scores from the user's own dictionaries of features."""

from __future__ import annotations

import logging
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from chaintag.corpora.batches import Batch, Dataset
from chaintag.corpora.token_data import Dictionaries
from chaintag.layers.features.keys import Strings, mix, salts
from chaintag.layers.features.tables import SparseWeights, Table
from chaintag.optimization.optimizer import StepRule

log = logging.getLogger(__name__)

# Few features must each move far. They have no dropout, so a large eps keeps the rare ones from moving furthest.
DICTIONARY_RULE = StepRule(1.2, adagrad=True, eps=3.0)

_ENOUGH_TO_TELL = 20  # tokens
_FEW_NUMBERS = 4  # more than this share their size, so that an embedding does not drown the other features
_FURTHEST = 10  # standard deviations


class _Entries(NamedTuple):
    """What each of a text's P distinct entries adds to a token's scores. Entry P, for padding, adds nothing."""

    indicator_rows: np.ndarray
    number_rows: np.ndarray
    numbers: np.ndarray


class DictionaryScores(nn.Module):
    """Each entry is an indicator. One whose amount varies is also a number, standardised to suit one learning rate."""

    def __init__(self, tags: int) -> None:
        super().__init__()
        self.weights = SparseWeights(tags)
        self.scales = Table(torch.zeros(1, 2))  # each number's mean and standard deviation

    def learn(self, data: Dataset) -> None:
        dictionaries = _dictionaries(data).select(data.text.per_token(~data.text.raw))
        keys = _keys(dictionaries)  # (P,)
        uses = np.bincount(dictionaries.entries, minlength=len(keys))  # (P,)
        present = (uses > 0) & (dictionaries.amounts != 0)
        self._learn_scales(keys[present], dictionaries.amounts[present], uses[present])
        self.weights.learn((keys[present], uses[present]), (_as_numbers(self.scales.known()), 1))

    def _learn_scales(self, keys: np.ndarray, amounts: np.ndarray, uses: np.ndarray) -> None:
        """A number that an earlier run met keeps its scale, which its weights depend on."""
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
        """(N, K)"""
        of_entry = batch.data.cached(self._distinct_entries)
        entries = _padded_entries(batch)  # (N, F)
        scores = self.weights(of_entry.indicator_rows.take(entries))
        if not self.scales.is_empty:
            scores = scores + self.weights.weighted(of_entry.number_rows.take(entries), of_entry.numbers.take(entries))
        return scores

    def _distinct_entries(self, data: Dataset) -> _Entries:
        dictionaries = _dictionaries(data)
        keys = _keys(dictionaries)
        present = dictionaries.amounts != 0
        indicator_rows = self.weights.rows(keys) * present
        if (
            not self.weights.is_empty
            and len(dictionaries.sizes) >= _ENOUGH_TO_TELL
            and present.any()
            and not indicator_rows.any()
        ):
            log.warning(
                "These dictionaries have none of the features that the model knows; are they made in the same way?"
            )
        means, deviations = self.scales.values.cpu().numpy()[self.scales.rows(keys)].T
        numbers = (dictionaries.amounts - means) / np.where(deviations > 0, deviations, np.inf)
        return _Entries(
            np.append(indicator_rows, np.int32(0)),
            np.append(self.weights.rows(_as_numbers(keys)) * present, np.int32(0)),
            np.append(numbers.clip(-_FURTHEST, _FURTHEST), 0).astype(np.float32),
        )


def _dictionaries(data: Dataset) -> Dictionaries:
    assert data.text.dictionaries is not None  # the model has checked
    return data.text.dictionaries


def _keys(dictionaries: Dictionaries) -> np.ndarray:
    return mix(Strings.of(dictionaries.names).whole())


def _as_numbers(keys: np.ndarray) -> np.ndarray:
    return mix(keys, *salts("number"))


def _starts(data: Dataset) -> np.ndarray:
    sizes = _dictionaries(data).sizes
    return sizes.cumsum() - sizes


def _padded_entries(batch: Batch) -> np.ndarray:
    """(N, F) for the F entries of the batch's largest dictionary."""
    dictionaries = _dictionaries(batch.data)
    sizes = dictionaries.sizes[batch.tokens, None]
    places = np.arange(sizes.max(initial=0))
    entries = dictionaries.entries.take(batch.data.cached(_starts)[batch.tokens, None] + places, mode="clip")
    return np.where(places < sizes, entries, len(dictionaries.names))
