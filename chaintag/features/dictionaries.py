"""Features from the user's own dictionaries. An entry is an indicator, and also a number if its amount varies."""

from __future__ import annotations

import logging

import numpy as np

from chaintag.corpora.packed_order import offsets_of
from chaintag.corpora.token_data import Dictionaries
from chaintag.features.keys import mix, salts, word_keys
from chaintag.features.lookup import KeyedRows, KeyIndex

log = logging.getLogger(__name__)

_ENOUGH_TO_TELL = 20  # tokens
_FURTHEST = 10  # standard deviations


def entry_keys(dictionaries: Dictionaries) -> np.ndarray:
    """(P,) the key of each distinct entry as an indicator."""
    return word_keys(dictionaries.names)


def as_numbers(keys: np.ndarray) -> np.ndarray:
    """The keys of the same entries as numbers."""
    return mix(keys, *salts("number"))


class Entries:
    """What each of a text's P distinct entries adds to a token's scores. Entry P, for padding, adds nothing.

    `weights` finds the rows of the weights, and `scales` has each number's mean and standard deviation.
    """

    def __init__(self, dictionaries: Dictionaries, weights: KeyIndex, scales: KeyedRows) -> None:
        self._dictionaries = dictionaries
        self._starts = offsets_of(dictionaries.sizes)
        keys = entry_keys(dictionaries)
        is_present = dictionaries.amounts != 0
        self.indicator_rows = np.append(weights.find(keys) * is_present, np.int32(0))  # (P + 1,)
        self.number_rows = np.append(weights.find(as_numbers(keys)) * is_present, np.int32(0))

        means, deviations = scales.of(keys).T
        standardised = (dictionaries.amounts - means) / np.where(deviations > 0, deviations, np.inf)
        self.numbers = np.append(standardised.clip(-_FURTHEST, _FURTHEST), 0).astype(np.float32)

        can_tell = weights.rows.any() and len(dictionaries.sizes) >= _ENOUGH_TO_TELL and is_present.any()
        if can_tell and not self.indicator_rows.any():
            log.warning(
                "These dictionaries have none of the features that the model knows; are they made in the same way?"
            )

    def of(self, tokens: np.ndarray) -> np.ndarray:
        """(len(tokens), F) their entries, padded to the F of the largest dictionary."""
        dictionaries = self._dictionaries
        sizes = dictionaries.sizes[tokens, None]
        places = np.arange(sizes.max(initial=0))
        entries = dictionaries.entries.take(self._starts[tokens, None] + places, mode="clip")
        return np.where(places < sizes, entries, len(dictionaries.names))
