"""The feature CRF's unary scores taken apart: the same sums as in feature_scores.py, one named feature at a time."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from chaintag.corpora.text import Text
from chaintag.features import naming
from chaintag.features.clues import of_words
from chaintag.features.dictionaries import Entries
from chaintag.features.keys import mix
from chaintag.features.places import OUTSIDE, look_around
from chaintag.features.plan import VECTOR_OFFSETS
from chaintag.features.spelling import NAMES
from chaintag.frozen.explanation import Feature
from chaintag.frozen.feature_scores import FrozenFeatures


def named_features(features: FrozenFeatures, text: Text, tags: Sequence[str]) -> Iterator[Feature]:
    if text.has_words:
        yield from _of_templates(features, text, tags)
    if features.clues.columns or features.clues.gazetteers:
        yield from _of_clues(features, text)
    if features.has_dictionaries:
        yield from _of_dictionaries(features, text)


def _of_templates(features: FrozenFeatures, text: Text, tags: Sequence[str]) -> Iterator[Feature]:
    plan, weights = features.plan, features.weights
    around = look_around(text, plan.places, plan.runs)
    attributes = features.attributes.of(around.words, None)
    names = naming.TemplateNames(plan, around, attributes, tags)

    values = plan.value_keys(attributes)
    places = plan.singles[:, 2]
    for its_names, keys, place in zip(names.of_singles(), plan.single_keys(values), places, strict=True):
        yield Feature(its_names, weights.of(keys[around.types[:, place]]))
    for its_names, keys in zip(names.of_joint(), plan.joint_keys(plan.part_keys(values), around.types), strict=True):
        yield Feature(its_names, weights.of(keys))

    if not features.vectors.is_empty:
        vectors = features.vectors.of(mix(attributes[NAMES.index("lower")]))  # (T, dim)
        vectors[[word == OUTSIDE for word in around.words]] = 0
        for offset, by_vector in zip(VECTOR_OFFSETS, np.split(features.by_vector, len(VECTOR_OFFSETS)), strict=True):
            yield Feature(names.of_vector(offset), (vectors @ by_vector)[around.types[:, plan.places.index(offset)]])


def _of_clues(features: FrozenFeatures, text: Text) -> Iterator[Feature]:
    clues = features.clues
    words = of_words(features.attributes.of(text.forms, None))[text.words]
    if clues.columns:
        for names, keys in zip(naming.of_columns(clues, text), clues.column_keys(text, words, None), strict=True):
            yield Feature(names, features.of_columns.of(keys))
    if clues.gazetteers:
        roles = clues.name_roles(text)
        all_names = naming.of_gazetteers(clues, roles, text)
        for names, keys, is_present in zip(all_names, *clues.name_keys(roles, text, words, None), strict=True):
            yield Feature(names, features.of_names.of(keys) * is_present[:, None])


def _of_dictionaries(features: FrozenFeatures, text: Text) -> Iterator[Feature]:
    assert text.dictionaries is not None  # the model has checked
    entries = Entries(text.dictionaries, features.of_entries.keys, features.scales)
    names, weights = [*text.dictionaries.names, ""], features.of_entries.values
    for of_tokens in entries.of(np.arange(len(text.words))).T:  # the nth entry of each token
        its_names = [names[entry] for entry in of_tokens.tolist()]
        yield Feature(its_names, weights[entries.indicator_rows[of_tokens]])
        if not features.scales.is_empty:
            as_numbers = [f"{name} (standardised)" for name in its_names]
            yield Feature(as_numbers, weights[entries.number_rows[of_tokens]], entries.numbers[of_tokens])
