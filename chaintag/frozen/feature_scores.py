"""The feature CRF's unary scores: the frozen twin of layers/features/scores.py."""

from __future__ import annotations

import numpy as np

from chaintag.compiled import Loops, with_twin
from chaintag.corpora.text import Text
from chaintag.features.clues import ClueFeatures, of_words
from chaintag.features.dictionaries import Entries
from chaintag.features.keys import mix
from chaintag.features.lookup import KeyedRows
from chaintag.features.places import OUTSIDE, look_around
from chaintag.features.plan import GRAINS, VECTOR_DIM, VECTOR_OFFSETS, Attributes, Plan, chunks, plan_for
from chaintag.features.spelling import NAMES
from chaintag.frozen.memo import Tables, WordMemo
from chaintag.frozen.parameters import Parameters, product
from chaintag.runtime.threads import shared_out
from chaintag.tagging.column_model import ColumnModel


class FrozenFeatures:
    """Maps each token to `width` scores, by adding up the weights of its features."""

    def __init__(self, parameters: Parameters, model: ColumnModel, width: int) -> None:
        classes = parameters.table("classes", len(GRAINS), dtype=np.int32)
        self.plan = plan_for(int(parameters.array("style", dtype=np.int64)), has_classes=not classes.is_empty)
        self.attributes = Attributes(self.plan, parameters.table("kin", dtype=np.int32), classes, model.counts)
        self.weights = parameters.table("weights", width)
        self.vectors = parameters.table("vectors", VECTOR_DIM)
        self.by_vector = parameters.array("by_vector", len(VECTOR_OFFSETS) * VECTOR_DIM, width)
        self._memo = WordMemo()

        self.clues = ClueFeatures(model.settings.features, model.gazetteers, in_context=True)
        if self.clues.columns or self.clues.gazetteers:
            self.of_columns = parameters.table("clues.of_columns", width)
            self.of_names = parameters.table("clues.of_names", width)
        self.has_dictionaries = model.settings.dictionaries
        if self.has_dictionaries:
            self.of_entries = parameters.table("dictionaries.weights", width)
            self.scales = parameters.table("dictionaries.scales", 2)

    def __call__(self, text: Text, loops: Loops) -> np.ndarray:
        """(N, width)"""
        around = look_around(text, self.plan.places, self.plan.runs, loops)
        types, tables = self._memo.look_up(around.words, lambda forms: self._describe(forms, loops))
        by_place, part_keys, for_clues = tables
        if text.has_words:
            neighbours = types.take(around.types)
            scores = _token_scores(loops, self.plan, by_place, part_keys, neighbours, self.weights)
        else:
            scores = np.zeros((len(text.words), by_place.shape[2]), np.float32)
        if self.clues.columns:
            keys = self.clues.column_keys(text, for_clues.take(types.take(text.words), 0), loops)
            scores += _sum_rows(self.of_columns.values, self.of_columns.keys.find(keys, loops))
        if self.clues.gazetteers and np.count_nonzero(roles := self.clues.name_roles(text)):
            keys, is_present = self.clues.name_keys(roles, text, for_clues.take(types.take(text.words), 0), loops)
            scores += _sum_rows(self.of_names.values, self.of_names.keys.find(keys, loops) * is_present)
        if self.has_dictionaries:
            scores += self._dictionary_scores(text)
        return scores

    def _describe(self, forms: list[str], loops: Loops) -> Tables:
        """All that depends on a word alone: its scores at each place, its parts of joint keys, and what clues need."""
        attributes = self.attributes.of(forms, loops)
        by_place, part_keys = _type_scores(loops, self.plan, attributes, self.weights)
        if not self.vectors.is_empty:
            vectors = self.vectors.of(mix(attributes[NAMES.index("lower")]), loops)  # (T, dim)
            vectors[[form == OUTSIDE for form in forms]] = 0
            for offset, weights in zip(VECTOR_OFFSETS, np.split(self.by_vector, len(VECTOR_OFFSETS)), strict=True):
                by_place[:, self.plan.places.index(offset)] += product(vectors, weights)
        return by_place, part_keys, of_words(attributes)

    def _dictionary_scores(self, text: Text) -> np.ndarray:
        assert text.dictionaries is not None  # the model has checked
        entries = Entries(text.dictionaries, self.of_entries.keys, self.scales)
        weights = self.of_entries.values
        scores = []
        for some in np.array_split(np.arange(len(text.words)), len(chunks(len(text.words)))):
            of_tokens = entries.of(some).T  # (F, n)
            scores.append(_sum_rows(weights, entries.indicator_rows.take(of_tokens)))
            if not self.scales.is_empty:
                of_numbers = weights.take(entries.number_rows.take(of_tokens), 0)  # (F, n, width)
                scores[-1] += np.einsum("fn,fnw->nw", entries.numbers.take(of_tokens), of_numbers)
        return np.concatenate(scores)


def _type_scores_in_loops(loops: Loops, plan: Plan, attributes: np.ndarray, weights: KeyedRows) -> Tables:
    templates = plan.values, plan.singles, plan.parts, len(plan.places)
    scores, part_keys = loops.type_scores(attributes, *templates, weights.keys.tables, weights.values)
    return scores.reshape(len(part_keys), len(plan.places), -1), part_keys


@with_twin(_type_scores_in_loops)
def _type_scores(plan: Plan, attributes: np.ndarray, weights: KeyedRows) -> Tables:
    """The sum of each type's single features at each place (T, places, width), and its parts of joint keys (T, P)."""
    values = plan.value_keys(attributes)
    single_keys = plan.single_keys(values)  # (S, T)
    by_place = np.empty((values.shape[1], len(plan.places), weights.values.shape[1]), np.float32)
    for some in chunks(len(by_place)):
        of_features = weights.of(single_keys[:, some])  # (S, n, width)
        for place, features in enumerate(plan.singles_by_place):
            np.add.reduce(of_features[features], out=by_place[some, place])
    return by_place, plan.part_keys(values)


def _token_scores_in_loops(
    loops: Loops, plan: Plan, by_place: np.ndarray, part_keys: np.ndarray, neighbours: np.ndarray, weights: KeyedRows
) -> np.ndarray:
    tokens, width = len(neighbours), by_place.shape[2]
    scores = np.empty((tokens, width), np.float32)
    of_types = by_place.reshape(-1, width), part_keys, plan.parts
    shared_out(loops.token_scores, (neighbours, *of_types, weights.keys.tables, weights.values, scores), tokens, tokens)
    return scores


@with_twin(_token_scores_in_loops)
def _token_scores(
    plan: Plan, by_place: np.ndarray, part_keys: np.ndarray, neighbours: np.ndarray, weights: KeyedRows
) -> np.ndarray:
    """(N, width) the sum of each token's features, given the type at each place from it (N, places)."""
    _, places, width = by_place.shape
    scores = np.empty((len(neighbours), width), np.float32)
    for some in chunks(len(scores)):
        of_singles = by_place.reshape(-1, width).take((neighbours[some] * places + np.arange(places)).T, 0)
        of_joint = weights.of(plan.joint_keys(part_keys, neighbours[some]))  # (joint, n, width)
        np.add(np.add.reduce(of_joint), np.add.reduce(of_singles), out=scores[some])
    return scores


def _sum_rows(table: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """(n, width) the sum of each item's `rows` (F, n)."""
    sums = [np.add.reduce(table.take(rows[:, some], 0)) for some in chunks(rows.shape[1])]
    return sums[0] if len(sums) == 1 else np.concatenate(sums)
