"""Features that the user supplies: the columns of `--features`, the names of `--gazetteer`, and dictionaries.

A *clue*, as the templates call it, is a token's cell in a column or its role in a name. `ExternalKeys` joins it with
the clues and words nearby. `Entries` looks up the entries of the tokens' own dictionaries.
"""

from __future__ import annotations

import logging
from collections.abc import Sequence

import numpy as np

from chaintag.compiled import Kernels
from chaintag.corpora.text import TokenTable, offsets_of
from chaintag.corpora.token_data import Dictionaries
from chaintag.features.extract import Ragged
from chaintag.features.gazetteer import NO_MATCH, Gazetteer
from chaintag.features.hashing import KeyedRows, KeyIndex, Strings, mix, mixed_in, salts, word_keys
from chaintag.features.places import tokens_at
from chaintag.features.spelling import ATTRIBUTE_NAMES
from chaintag.features.templates import CLUE, COLUMN_TEMPLATES, GAZETTEER_TEMPLATES, Window

log = logging.getLogger(__name__)


# Columns and gazetteers


_OFFSETS = (-2, -1, 0, 1, 2)
_SOURCES = (CLUE, "lower", "shape")
_WORD_ATTRIBUTES = np.array([ATTRIBUTE_NAMES.index(source) for source in _SOURCES[1:]])


class ExternalKeys:
    """Makes the feature keys of a model's columns and gazetteers.

    Unless `in_context`, a token has only its own clues, which suits a network that finds the context for itself.
    """

    def __init__(self, columns: Sequence[str], gazetteers: Sequence[Gazetteer], in_context: bool) -> None:
        self.columns = columns
        self.gazetteers = gazetteers
        column_templates = COLUMN_TEMPLATES if in_context else COLUMN_TEMPLATES[:1]
        name_templates = GAZETTEER_TEMPLATES if in_context else GAZETTEER_TEMPLATES[:1]
        self._of_columns = [_Windows(column_templates, [f"column {i}"]) for i in range(len(columns))]
        cases = (0, 1)  # as written, and in any case
        lists = [f"gazetteer {i} {case}" for i in range(len(gazetteers)) for case in cases]
        self._of_names = _Windows(name_templates, lists)
        self.features_of_a_gazetteer = len(cases) * len(name_templates)

    def column_keys(self, text: TokenTable, words: np.ndarray, kernels: Kernels) -> np.ndarray:
        """(features, N) the keys of the columns' features. `words` (N, 2) is `lower_and_shape` at each token."""
        keys = []
        for name, windows in zip(self.columns, self._of_columns, strict=True):
            values, cells = text.columns[name]
            clues = mix(Strings.of(values).whole(), *salts("cell"))[cells]
            of_column, _ = windows.keys(clues[None], text, words, kernels)
            keys.append(of_column)
        return np.concatenate(keys)

    def name_roles(self, text: TokenTable) -> np.ndarray:
        """(2 * gazetteers, N) each token's role in a name, or NO_MATCH."""
        return np.concatenate([gazetteer.roles(text) for gazetteer in self.gazetteers])

    def name_keys(
        self, roles: np.ndarray, text: TokenTable, words: np.ndarray, kernels: Kernels
    ) -> tuple[np.ndarray, np.ndarray]:
        """(features, N) the keys of the gazetteers' features, and whether each is present.

        That a token is in no name is not a feature.
        """
        keys, first_clues = self._of_names.keys(roles, text, words, kernels)
        return keys, first_clues != NO_MATCH


def lower_and_shape(attributes: np.ndarray) -> np.ndarray:
    """(T, 2) the words' lower case and shape, picked from their `attributes` (A, T), to be joined with clues."""
    return attributes.take(_WORD_ATTRIBUTES, 0).T


class _Windows:
    """Some templates, each applied to C kinds of clue. A part outside the sentence is 0."""

    def __init__(self, templates: Sequence[Window], kinds_of_clue: Sequence[str]) -> None:
        parts = list(dict.fromkeys(part for template in templates for part in template))
        self._offset = np.array([_OFFSETS.index(offset) for offset, _ in parts])
        self._source = np.array([_SOURCES.index(source) for _, source in parts])[:, None]
        self._parts = Ragged.of([list(map(parts.index, template)) for template in templates])
        names = [f"{kind} {template}" for kind in kinds_of_clue for template in templates]
        self._salts = salts(*names).reshape(len(kinds_of_clue), len(templates), 1)

    def keys(
        self, clues: np.ndarray, text: TokenTable, words: np.ndarray, kernels: Kernels
    ) -> tuple[np.ndarray, np.ndarray]:
        """The keys (C * templates, N) for these `clues` (C, N), and the clue that each starts with."""
        kinds, n = clues.shape
        sources = np.zeros((kinds, len(_SOURCES), n + 1), np.uint64)
        sources[:, 0, :n] = clues
        sources[:, 1:, :n] = words.T
        tokens = tokens_at(text, _OFFSETS, kernels).T.take(self._offset, 0)  # (parts, N)
        parts = sources.reshape(kinds, -1).take(tokens + self._source * (n + 1), 1)  # (C, parts, N)

        first, later = self._parts
        first_clues = parts.take(first, 1)  # (C, templates, N)
        keys = mix(first_clues)
        for templates, its_parts in later:
            keys[:, templates] = mixed_in(keys.take(templates, 1), parts.take(its_parts, 1))
        shape = self._salts.size, n
        return mixed_in(keys, self._salts).reshape(shape), first_clues.reshape(shape)


# Dictionaries. An entry is an indicator, and also a number if its amount varies.


_TOKENS_TO_WARN = 20  # with fewer tokens, it may be chance that no feature is known
_MOST_DEVIATIONS = 10  # standard deviations, at which a number is clipped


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
        self.number_rows = np.append(weights.find(number_keys(keys)) * is_present, np.int32(0))

        means, deviations = scales.of(keys).T
        standardised = (dictionaries.amounts - means) / np.where(deviations > 0, deviations, np.inf)
        self.numbers = np.append(standardised.clip(-_MOST_DEVIATIONS, _MOST_DEVIATIONS), 0).astype(np.float32)

        can_tell = weights.rows.any() and len(dictionaries.sizes) >= _TOKENS_TO_WARN and is_present.any()
        if can_tell and not self.indicator_rows.any():
            log.warning(
                "These dictionaries have none of the features that the model knows; are they made in the same way?"
            )

    def of(self, tokens: np.ndarray) -> np.ndarray:
        """(len(tokens), F) the entries of these tokens, padded to the F of the largest dictionary."""
        dictionaries = self._dictionaries
        sizes = dictionaries.sizes[tokens, None]
        places = np.arange(sizes.max(initial=0))
        entries = dictionaries.entries.take(self._starts[tokens, None] + places, mode="clip")
        return np.where(places < sizes, entries, len(dictionaries.names))


def entry_keys(dictionaries: Dictionaries) -> np.ndarray:
    """(P,) the key of each distinct entry as an indicator."""
    return word_keys(dictionaries.names)


def number_keys(keys: np.ndarray) -> np.ndarray:
    """The keys of entries as numbers, given their `keys` as indicators."""
    return mix(keys, *salts("number"))
