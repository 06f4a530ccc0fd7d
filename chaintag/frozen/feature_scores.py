"""The feature CRF's unary scores: the frozen twin of layers/features/scores.py."""

from __future__ import annotations

import numpy as np

from chaintag.compiled import Loops, with_twin
from chaintag.corpora.text import Text
from chaintag.features.clues import ClueFeatures
from chaintag.features.dictionaries import Entries
from chaintag.features.keys import mix
from chaintag.features.lookup import KeyedRows
from chaintag.features.places import types_at
from chaintag.features.plan import GRAINS, VECTOR_DIM, VECTOR_OFFSETS, Attributes, Plan, chunks, plan_for
from chaintag.features.spelling import NAMES
from chaintag.frozen.parameters import Parameters, product
from chaintag.tagging.column_model import ColumnModel


class FrozenFeatures:
    """Maps each token to `width` scores, by adding up the weights of its features."""

    def __init__(self, parameters: Parameters, model: ColumnModel, width: int) -> None:
        classes = parameters.table("classes", len(GRAINS), dtype=np.int32)
        self._plan = plan_for(bool(parameters.array("is_wide", dtype=bool)), has_classes=not classes.is_empty)
        self._attributes = Attributes(self._plan, parameters.table("kin", dtype=np.int32), classes, model.counts)
        self._weights = parameters.table("weights", width)
        self._vectors = parameters.table("vectors", VECTOR_DIM)
        self._by_vector = parameters.array("by_vector", len(VECTOR_OFFSETS) * VECTOR_DIM, width)

        self._clues = ClueFeatures(model.settings.features, model.gazetteers, in_context=True)
        if self._clues.columns or self._clues.gazetteers:
            self._of_columns = parameters.table("clues.of_columns", width)
            self._of_names = parameters.table("clues.of_names", width)
        self._has_dictionaries = model.settings.dictionaries
        if self._has_dictionaries:
            self._of_entries = parameters.table("dictionaries.weights", width)
            self._scales = parameters.table("dictionaries.scales", 2)

    def __call__(self, text: Text, loops: Loops) -> np.ndarray:
        """(N, width)"""
        attributes = self._attributes.of(text, loops)  # (A, T + 1)
        if text.has_words:
            neighbours = types_at(text, self._plan.places, loops)
            scores = _word_scores(loops, self._plan, attributes, neighbours, self._weights)
        else:
            scores = np.zeros((len(text.words), self._weights.values.shape[1]), np.float32)
        if text.has_words and not self._vectors.is_empty:
            scores += self._vector_scores(text, attributes, loops)
        if self._clues.columns:
            rows = self._of_columns.keys.find(self._clues.column_keys(text, attributes, loops), loops)
            scores += _sum_rows(self._of_columns.values, rows)
        if self._clues.gazetteers and (roles := self._clues.name_roles(text)).any():
            keys, is_present = self._clues.name_keys(roles, text, attributes, loops)
            scores += _sum_rows(self._of_names.values, self._of_names.keys.find(keys, loops) * is_present)
        if self._has_dictionaries:
            scores += self._dictionary_scores(text)
        return scores

    def _vector_scores(self, text: Text, attributes: np.ndarray, loops: Loops) -> np.ndarray:
        """The scores from the induced vectors of the words around each token. Each type is multiplied out once."""
        vectors = self._vectors.of(mix(attributes[NAMES.index("lower")]), loops)  # (T + 1, dim)
        vectors[-1] = 0  # outside the sentence
        by_type = product(vectors, self._by_vector.reshape(len(VECTOR_OFFSETS), VECTOR_DIM, -1))
        return _sum_by_place(by_type, types_at(text, VECTOR_OFFSETS, loops))

    def _dictionary_scores(self, text: Text) -> np.ndarray:
        assert text.dictionaries is not None  # the model has checked
        entries = Entries(text.dictionaries, self._of_entries.keys, self._scales)
        weights = self._of_entries.values
        scores = []
        for some in np.array_split(np.arange(len(text.words)), len(chunks(len(text.words)))):
            of_tokens = entries.of(some).T  # (F, n)
            scores.append(_sum_rows(weights, entries.indicator_rows.take(of_tokens)))
            if not self._scales.is_empty:
                of_numbers = weights.take(entries.number_rows.take(of_tokens), 0)  # (F, n, width)
                scores[-1] += np.einsum("fn,fnw->nw", entries.numbers.take(of_tokens), of_numbers)
        return np.concatenate(scores)


def _word_scores_in_loops(
    loops: Loops, plan: Plan, attributes: np.ndarray, neighbours: np.ndarray, weights: KeyedRows
) -> np.ndarray:
    index, values = weights.keys.tables, weights.values
    by_type = loops.type_scores(attributes, plan.values, plan.singles, plan.parts, len(plan.places), index, values)
    tokens = len(neighbours)
    scores = np.empty((tokens, values.shape[1]), np.float32)
    loops.shared_out(loops.token_scores, (neighbours, *by_type, plan.parts, index, values, scores), tokens, tokens)
    return scores


@with_twin(_word_scores_in_loops)
def _word_scores(plan: Plan, attributes: np.ndarray, neighbours: np.ndarray, weights: KeyedRows) -> np.ndarray:
    """(N, width), given the types' `attributes`, and the type at each place from each token (N, places)."""
    values = plan.value_keys(attributes)

    # A type's single features at a place are added up once, however many tokens it has.
    single_rows = weights.keys.find(plan.single_keys(values))  # (S, T + 1)
    by_type = np.stack([_sum_rows(weights.values, single_rows[features]) for features in plan.singles_by_place])
    scores = _sum_by_place(by_type, neighbours)

    part_keys = plan.part_keys(values)
    for some in chunks(len(neighbours)):
        joint_rows = weights.keys.find(plan.joint_keys(part_keys, neighbours[some]))
        scores[some] += _sum_rows(weights.values, joint_rows)
    return scores


def _sum_by_place(by_type: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    """(N, width) from each type's scores at each place (places, T + 1, width), and the `neighbours` (N, places)."""
    places, types, width = by_type.shape
    return _sum_rows(by_type.reshape(-1, width), neighbours.T + np.arange(0, places * types, types)[:, None])


def _sum_rows(table: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """(n, width) the sum of each item's `rows` (F, n)."""
    sums = [np.add.reduce(table.take(rows[:, some], 0)) for some in chunks(rows.shape[1])]
    return sums[0] if len(sums) == 1 else np.concatenate(sums)
