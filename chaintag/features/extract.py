"""Feature extraction: templates compiled to tables of numbers, from which all their keys are made at once.

`Attributes` describes each word type, and a `FeaturePlan` turns those attributes into the keys of features.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from chaintag.compiled import Kernels
from chaintag.corpora.counts import WordCounts
from chaintag.features.hashing import KeyedRows, mix, mixed_in, salts, word_keys
from chaintag.features.places import Place
from chaintag.features.spelling import (
    ATTRIBUTE_NAMES,
    OUTLINES,
    RARITIES,
    attribute_table,
    hide_own_spelling,
    outlines,
    rarities,
)
from chaintag.features.templates import STYLES, Templates

CLASS_COUNTS = {"coarse class": 32, "fine class": 96}  # how many induced classes a word may be in
VECTOR_OFFSETS = (0, -1, 1)  # the words whose induced vectors count
VECTOR_DIM = 48

_PADDING = -1  # fills out a value that has few attributes
_TOKENS_AT_ONCE = 1024


class FeaturePlan:
    """Makes the keys of features from the attributes (A, T) of T word types.

    A *value* is an attribute, or several joined by &. A single feature's key mixes a value with a salt. A joint
    feature's key is the sum of its parts' keys, so that a token costs only additions.
    """

    def __init__(self, templates: Templates, has_classes: bool) -> None:
        if has_classes:
            templates = templates.near_the_token(*CLASS_COUNTS)
        self.has_classes = has_classes
        self.has_rarities, self.has_outlines = templates.uses(RARITIES), templates.uses(OUTLINES)
        names = [*ATTRIBUTE_NAMES, *RARITIES * self.has_rarities, *OUTLINES * self.has_outlines, *CLASS_COUNTS]
        self.templates, self.attribute_names = templates, names
        self.runs = templates.runs
        self.places = tuple(templates.singles)
        self.dropout = templates.dropout
        values: dict[str, int] = {}

        def row(value: str, salt: str, place: Place) -> list[int]:
            return [values.setdefault(value, len(values)), salts(salt).view(np.int64).item(), self.places.index(place)]

        singles = [row(value, f"{place}{value}", place) for place, own in templates.singles.items() for value in own]
        parts = [
            [*row(value, f"{place} of {template}", place), number]
            for number, template in enumerate(templates.joint)
            for place, value in template
        ]
        self.singles = np.array(singles, np.int64)  # (S, 3) value, salt and place
        self.parts = np.array(parts, np.int64).reshape(-1, 4)  # (P, 4) the same, and which joint template
        self.values = np.full((len(values), max(value.count("&") for value in values) + 1), _PADDING)  # (V, most)
        for attributes, value in zip(self.values, values, strict=True):
            joined = [names.index(name) for name in value.split(" & ")]
            attributes[: len(joined)] = joined

        bounds = np.searchsorted(self.singles[:, 2], np.arange(len(self.places) + 1)).tolist()
        self.singles_by_place = list(map(slice, bounds, bounds[1:]))
        self.joint = len(templates.joint)
        self._value_of_single, self._salt_of_single = self.singles[:, 0].copy(), self.singles[:, 1:2].astype(np.uint64)
        self._value_of_part, self._salt_of_part = self.parts[:, 0].copy(), self.parts[:, 1:2].astype(np.uint64)
        self._place_of_part, self._part_numbers = self.parts[:, 2].copy(), np.arange(len(self.parts))[:, None]
        self._value_parts = Ragged.of([[name for name in own if name != _PADDING] for own in self.values.tolist()])
        self._joint_parts = Ragged.of([np.flatnonzero(self.parts[:, 3] == number) for number in range(self.joint)])

    def value_keys(self, attributes: np.ndarray) -> np.ndarray:
        """(V, T) the key of each value, for each type."""
        first, later = self._value_parts
        keys = attributes.take(first, 0)
        for depth, (values, parts) in enumerate(later):
            so_far = keys.take(values, 0)
            keys[values] = mixed_in(so_far if depth else mix(so_far), attributes.take(parts, 0))
        return keys

    def single_keys(self, value_keys: np.ndarray) -> np.ndarray:
        """(S, T) the key of each single feature, for each type."""
        return mix(value_keys.take(self._value_of_single, 0), self._salt_of_single)

    def part_keys(self, value_keys: np.ndarray) -> np.ndarray:
        """(T, P) what each type adds to a joint feature's key, as each of its parts."""
        values = value_keys.take(self._value_of_part, 0)
        return mix(values, self._salt_of_part, values).T.copy()

    def joint_keys(self, part_keys: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
        """(joint, N) the key of each joint feature, given the type at each place from each token (N, places)."""
        cells = neighbours.T.take(self._place_of_part, 0) * len(self.parts) + self._part_numbers
        of_tokens = part_keys.take(cells)  # (P, N)
        first, later = self._joint_parts
        keys = of_tokens.take(first, 0)
        for templates, parts in later:
            keys[templates] += of_tokens.take(parts, 0)
        return keys


@cache
def plan_for(style: int, has_classes: bool) -> FeaturePlan:
    """The plan of the templates `STYLES[style]`, with or without induced word classes."""
    return FeaturePlan(STYLES[style], has_classes)


class Attributes(NamedTuple):
    """Computes the attributes of word types that a plan needs, from a model's tables and counts."""

    plan: FeaturePlan
    kin: KeyedRows  # each word's ambiguity class
    classes: KeyedRows  # each word's induced classes
    counts: WordCounts

    def of(self, forms: Sequence[str], kernels: Kernels, is_counted: bool = False) -> np.ndarray:
        """(A, T) the attributes of these words. If their text `is_counted`, a token leaves itself out of the counts."""
        spelling = attribute_table(forms, self.kin, kernels)
        if is_counted:
            hide_own_spelling(spelling, forms, self.counts)
        tables = [spelling]
        if self.plan.has_rarities:
            tables.append(rarities(forms, self.counts, is_counted))
        if self.plan.has_outlines:
            tables.append(outlines(forms))
        if self.plan.has_classes:
            tables.append(self.classes.of(mix(spelling[ATTRIBUTE_NAMES.index("word")]), kernels).T.astype(np.uint64))
        return np.concatenate(tables) if len(tables) > 1 else spelling


class Ragged(NamedTuple):
    """Lists of unequal length, laid out so that one operation serves the nth item of them all."""

    first: np.ndarray  # each list's first item
    later: list[tuple[np.ndarray, np.ndarray]]  # for each later place: the lists that reach it, and their items there

    @classmethod
    def of(cls, lists: Sequence[Any]) -> Ragged:
        later = []
        for place in range(1, max(map(len, lists), default=0)):
            long_enough = [i for i, items in enumerate(lists) if len(items) > place]
            later.append((np.array(long_enough), np.array([lists[i][place] for i in long_enough])))
        return cls(np.array([items[0] for items in lists], np.int64), later)


def token_chunks(tokens: int) -> list[slice]:
    """Ranges of so few tokens that their features stay in the processor's cache. There is at least one."""
    return [slice(low, low + _TOKENS_AT_ONCE) for low in range(0, max(1, tokens), _TOKENS_AT_ONCE)]


def lower_case_keys(forms: Sequence[str]) -> np.ndarray:
    """The keys under which words have their induced vectors."""
    return word_keys(list(map(str.lower, forms)))
