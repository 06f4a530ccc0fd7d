"""Templates as tables of numbers, from which the keys of all their features are made at once."""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np

from chaintag.corpora.batches import Dataset
from chaintag.layers.features.classes import GRAINS
from chaintag.layers.features.keys import mix, salts
from chaintag.layers.features.places import Place
from chaintag.layers.features.spelling import NAMES, RARITIES, attribute_table, rarities
from chaintag.layers.features.tables import WordNumbers
from chaintag.layers.features.templates import NARROW, WIDE, Templates

_NONE = -1


@cache
def plan_for(is_wide: bool, has_classes: bool) -> Plan:
    return Plan(WIDE if is_wide else NARROW, has_rarities=is_wide, has_classes=has_classes)


class Plan:
    """For the attributes (A, T) of T word types: those of their spelling, and then any rarities and classes.

    A *value* is an attribute, or several joined by &. A single feature's key mixes a value with a salt. A joint
    feature's key is the sum of its parts' keys, so that a token costs only additions.
    """

    def __init__(self, templates: Templates, has_rarities: bool, has_classes: bool) -> None:
        self.has_rarities, self.has_classes = has_rarities, has_classes
        names = [*NAMES, *RARITIES] if has_rarities else [*NAMES]
        if has_classes:
            templates, names = templates.near_the_token(*GRAINS), [*names, *GRAINS]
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
        self.values = np.full((len(values), max(value.count("&") for value in values) + 1), _NONE)  # (V, most)
        for attributes, value in zip(self.values, values, strict=True):
            joined = [names.index(name) for name in value.split(" & ")]
            attributes[: len(joined)] = joined

        bounds = np.searchsorted(self.singles[:, 2], np.arange(len(self.places) + 1)).tolist()
        self._columns_by_place = list(map(slice, bounds, bounds[1:]))
        self.joint = len(templates.joint)
        sizes = (self.values != _NONE).sum(1)
        self._joined = [(sizes == size, self.values[sizes == size, :size].T) for size in set(sizes.tolist()) - {1}]

    def value_keys(self, attributes: np.ndarray) -> np.ndarray:
        """(V, T)"""
        keys = attributes[self.values[:, 0]]
        for values, parts in self._joined:
            keys[values] = mix(*attributes[parts])
        return keys

    def single_keys(self, value_keys: np.ndarray) -> np.ndarray:
        """(T, S)"""
        return mix(value_keys[self.singles[:, 0]], self.singles[:, 1:2].view(np.uint64)).T

    def by_place(self, table: np.ndarray) -> list[np.ndarray]:
        """(T, S) -> the columns for each place."""
        return [table[:, columns].copy() for columns in self._columns_by_place]

    def joint_keys(self, value_keys: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
        """(N, joint), given the type at each place from each token (N, places)."""
        values = value_keys[self.parts[:, 0]]
        part_keys = mix(values, self.parts[:, 1:2].view(np.uint64), values)  # (P, T)
        types = neighbours.T.astype(np.int64, order="C")
        keys = np.zeros((self.joint, len(neighbours)), np.uint64)
        for of_types, (_, _, place, template) in zip(part_keys, self.parts.tolist(), strict=True):
            keys[template] += of_types.take(types[place])
        return keys.T


class Attributes(NamedTuple):
    """All that it takes to describe word types as a plan needs them."""

    plan: Plan
    kin: WordNumbers
    classes: WordNumbers

    def of(self, data: Dataset) -> np.ndarray:
        """(A, T + 1). Type T, the empty word, stands outside the sentence."""
        forms = [*data.text.forms, ""]
        tables = [attribute_table(forms, self.kin)]
        if self.plan.has_rarities:
            tables.append(rarities(forms, data.counts, data.is_counted))
        if self.plan.has_classes:
            tables.append(self.classes.of(tables[0][NAMES.index("word")]).T.astype(np.uint64))
        return np.concatenate(tables) if len(tables) > 1 else tables[0]
