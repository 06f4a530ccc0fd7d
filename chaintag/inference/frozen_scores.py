"""The unary scores of frozen models, computed from the parameters of the trainable layers.

`FrozenFeatures` matches layers/feature_scores.py, and `WordScores` matches layers/embeddings.py. Both read their
arrays through `Parameters`.

Shapes: N tokens of T word types, and `width` scores for each.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from chaintag.archive import SparseMatrix
from chaintag.compiled import Kernels, with_kernel
from chaintag.corpora.counts import OOV
from chaintag.corpora.text import TokenTable
from chaintag.features.external import Entries, ExternalKeys, lower_and_shape
from chaintag.features.extract import (
    CLASS_COUNTS,
    VECTOR_DIM,
    VECTOR_OFFSETS,
    Attributes,
    FeaturePlan,
    plan_for,
    token_chunks,
)
from chaintag.features.hashing import KeyedRows, KeyIndex, mix
from chaintag.features.places import OUTSIDE, surroundings_of
from chaintag.features.spelling import ATTRIBUTE_NAMES
from chaintag.features.word_vectors import UNLISTED, WordVectors, vocabulary_of
from chaintag.inference.base import ColumnModel
from chaintag.process import run_in_threads

_Tables = tuple[np.ndarray, ...]  # each with a row for each word

_MOST_BYTES = 2**25
_MOST_WORDS = 512  # in one look-up. A longer list is as quick to compute afresh as to store


class Parameters:
    """A model's arrays whose names start with `prefix`. They are named after the trainable model's layers.

    The compiled kernels check no bounds, so every shape is checked here.
    """

    def __init__(self, arrays: Mapping[str, np.ndarray], prefix: str = "") -> None:
        self._arrays = arrays
        self._prefix = prefix

    def within(self, layer: str) -> Parameters:
        """The parameters of one layer."""
        return Parameters(self._arrays, f"{self._prefix}{layer}.")

    def array(self, name: str, *shape: int | None, dtype: type = np.float32) -> np.ndarray:
        """The array of this name. It must have this `shape`, in which None is any size."""
        array = self._arrays[self._prefix + name]
        if any(size not in (None, found) for size, found in zip(shape, array.shape, strict=True)):
            raise ValueError(f"{self._prefix}{name} has the wrong shape")
        return np.asarray(array, dtype, order="C")

    def optional(self, name: str, *shape: int | None) -> np.ndarray | None:
        return self.array(name, *shape) if self._prefix + name in self._arrays else None

    def table(self, name: str, *row_shape: int, dtype: type = np.float32) -> KeyedRows:
        """The table of this name, which has a row for each of some keys."""
        keys = self.array(f"{name}.keys", None, dtype=np.int64)
        return KeyedRows(KeyIndex(keys), self.array(f"{name}.values", 1 + len(keys), *row_shape, dtype=dtype))


def matmul_in_float64(rows: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """rows @ matrix, summed in float64 so that a row's result does not depend on how many others there are."""
    return (rows.astype(np.float64) @ matrix.astype(np.float64)).astype(np.float32)


# The scores of features


class FrozenFeatures:
    """Maps each token to `width` scores, by adding up the weights of its features."""

    def __init__(self, parameters: Parameters, model: ColumnModel, width: int) -> None:
        classes = parameters.table("classes", len(CLASS_COUNTS), dtype=np.int32)
        self.plan = plan_for(int(parameters.array("style", dtype=np.int64)), has_classes=not classes.is_empty)
        self.attributes = Attributes(self.plan, parameters.table("kin", dtype=np.int32), classes, model.counts)
        self.weights = parameters.table("weights", width)
        self.vectors = parameters.table("vectors", VECTOR_DIM)
        self.by_vector = parameters.array("by_vector", len(VECTOR_OFFSETS) * VECTOR_DIM, width)
        self._memo = WordMemo()

        self.clues = ExternalKeys(model.settings.features, model.gazetteers, in_context=True)
        if self.clues.columns or self.clues.gazetteers:
            self.of_columns = parameters.table("clues.of_columns", width)
            self.of_names = parameters.table("clues.of_names", width)
        self.has_dictionaries = model.settings.dictionaries
        if self.has_dictionaries:
            self.of_entries = parameters.table("dictionaries.weights", width)
            self.scales = parameters.table("dictionaries.scales", 2)

    def __call__(self, text: TokenTable, kernels: Kernels) -> np.ndarray:
        """(N, width) the scores of the text's tokens."""
        around = surroundings_of(text, self.plan.places, self.plan.runs, kernels)
        types, tables = self._memo.look_up(around.words, lambda forms: self._describe(forms, kernels))
        by_place, part_keys, for_clues = tables
        if text.has_words:
            neighbours = types.take(around.types)
            scores = _token_scores(kernels, self.plan, by_place, part_keys, neighbours, self.weights)
        else:
            scores = np.zeros((len(text.words), by_place.shape[2]), np.float32)
        if self.clues.columns:
            keys = self.clues.column_keys(text, for_clues.take(types.take(text.words), 0), kernels)
            scores += _sum_rows(self.of_columns.values, self.of_columns.keys.find(keys, kernels))
        if self.clues.gazetteers and np.count_nonzero(roles := self.clues.name_roles(text)):
            keys, is_present = self.clues.name_keys(roles, text, for_clues.take(types.take(text.words), 0), kernels)
            scores += _sum_rows(self.of_names.values, self.of_names.keys.find(keys, kernels) * is_present)
        if self.has_dictionaries:
            scores += self._dictionary_scores(text)
        return scores

    def induced_vectors(self, forms: list[str], attributes: np.ndarray, kernels: Kernels = None) -> np.ndarray:
        """(T, dim) the vectors of the words that have these `attributes` (A, T). OUTSIDE has zeros."""
        vectors = self.vectors.of(mix(attributes[ATTRIBUTE_NAMES.index("lower")]), kernels)
        vectors[[form == OUTSIDE for form in forms]] = 0
        return vectors

    def _describe(self, forms: list[str], kernels: Kernels) -> _Tables:
        """What depends on a word alone: its scores at each place, its parts of joint keys, and `lower_and_shape`."""
        attributes = self.attributes.of(forms, kernels)
        by_place, part_keys = _type_scores(kernels, self.plan, attributes, self.weights)
        if not self.vectors.is_empty:
            vectors = self.induced_vectors(forms, attributes, kernels)
            for offset, weights in zip(VECTOR_OFFSETS, np.split(self.by_vector, len(VECTOR_OFFSETS)), strict=True):
                by_place[:, self.plan.places.index(offset)] += matmul_in_float64(vectors, weights)
        return by_place, part_keys, lower_and_shape(attributes)

    def _dictionary_scores(self, text: TokenTable) -> np.ndarray:
        assert text.dictionaries is not None  # the model has checked
        entries = Entries(text.dictionaries, self.of_entries.keys, self.scales)
        weights = self.of_entries.values
        scores = []
        for some in np.array_split(np.arange(len(text.words)), len(token_chunks(len(text.words)))):
            of_tokens = entries.of(some).T  # (F, n)
            scores.append(_sum_rows(weights, entries.indicator_rows.take(of_tokens)))
            if not self.scales.is_empty:
                of_numbers = weights.take(entries.number_rows.take(of_tokens), 0)  # (F, n, width)
                scores[-1] += np.einsum("fn,fnw->nw", entries.numbers.take(of_tokens), of_numbers)
        return np.concatenate(scores)


def _type_scores_by_kernel(kernels: Kernels, plan: FeaturePlan, attributes: np.ndarray, weights: KeyedRows) -> _Tables:
    templates = plan.values, plan.singles, plan.parts, len(plan.places)
    scores, part_keys = kernels.type_scores(attributes, *templates, weights.keys.tables, weights.values)
    return scores.reshape(len(part_keys), len(plan.places), -1), part_keys


@with_kernel(_type_scores_by_kernel)
def _type_scores(plan: FeaturePlan, attributes: np.ndarray, weights: KeyedRows) -> _Tables:
    """The sum of each type's single features at each place (T, places, width), and its parts of joint keys (T, P)."""
    values = plan.value_keys(attributes)
    single_keys = plan.single_keys(values)  # (S, T)
    by_place = np.empty((values.shape[1], len(plan.places), weights.values.shape[1]), np.float32)
    for some in token_chunks(len(by_place)):
        of_features = weights.of(single_keys[:, some])  # (S, n, width)
        for place, features in enumerate(plan.singles_by_place):
            np.add.reduce(of_features[features], out=by_place[some, place])
    return by_place, plan.part_keys(values)


def _token_scores_by_kernel(
    kernels: Kernels,
    plan: FeaturePlan,
    by_place: np.ndarray,
    part_keys: np.ndarray,
    neighbours: np.ndarray,
    weights: KeyedRows,
) -> np.ndarray:
    tokens, width = len(neighbours), by_place.shape[2]
    scores = np.empty((tokens, width), np.float32)
    of_types = by_place.reshape(-1, width), part_keys, plan.parts
    arguments = neighbours, *of_types, weights.keys.tables, weights.values, scores
    run_in_threads(kernels.token_scores, arguments, tokens, tokens)
    return scores


@with_kernel(_token_scores_by_kernel)
def _token_scores(
    plan: FeaturePlan, by_place: np.ndarray, part_keys: np.ndarray, neighbours: np.ndarray, weights: KeyedRows
) -> np.ndarray:
    """(N, width) the sum of each token's features, given the type at each place from it (N, places)."""
    _, places, width = by_place.shape
    scores = np.empty((len(neighbours), width), np.float32)
    for some in token_chunks(len(scores)):
        of_singles = by_place.reshape(-1, width).take((neighbours[some] * places + np.arange(places)).T, 0)
        of_joint = weights.of(plan.joint_keys(part_keys, neighbours[some]))  # (joint, n, width)
        np.add(np.add.reduce(of_joint), np.add.reduce(of_singles), out=scores[some])
    return scores


def _sum_rows(table: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """(n, width) the sum of each item's `rows` (F, n)."""
    sums = [np.add.reduce(table.take(rows[:, some], 0)) for some in token_chunks(rows.shape[1])]
    return sums[0] if len(sums) == 1 else np.concatenate(sums)


class WordMemo:
    """A cache of the tables that `describe` gives for each word, since most words of a text have been seen before.

    No result depends on what it holds. A row is written only once, so threads may read it freely. A memo that grows
    too large starts again.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._forget()

    def _forget(self) -> None:
        self._row_of_word: dict[str, int] = {}
        self._tables: _Tables = ()
        self._is_full = False

    def look_up(self, words: list[str], describe: Callable[[list[str]], _Tables]) -> tuple[np.ndarray, _Tables]:
        """The row of each word, and the tables that have those rows."""
        if len(words) > _MOST_WORDS:
            return np.arange(len(words), dtype=np.int32), describe(words)
        with self._lock:
            if new := list(set(words).difference(self._row_of_word)):
                self._add(new, describe(new))
            found = np.fromiter(map(self._row_of_word.__getitem__, words), np.int32, len(words)), self._tables
            if self._is_full:
                self._forget()
            return found

    def _add(self, words: list[str], described: _Tables) -> None:
        start = len(self._row_of_word)
        stop = start + len(words)
        if not self._tables or stop > len(self._tables[0]):
            self._tables = tuple(np.resize(table, (2 * stop, *table.shape[1:])) for table in self._tables or described)
            self._is_full = sum(table.nbytes for table in self._tables) > _MOST_BYTES
        for table, rows in zip(self._tables, described, strict=True):
            table[start:stop] = rows
        self._row_of_word.update(zip(words, range(start, stop), strict=True))

    def __reduce__(self) -> tuple[Any, ...]:
        return WordMemo, ()


# The scores of words


class WordScores:
    """Θ · w for a word's attributes w (equation 17): its identity, its vector in the lexicon, and its counts."""

    def __init__(self, parameters: Parameters, model: ColumnModel, width: int) -> None:
        self._counts = model.counts
        self._width = width
        self._trusts_all = model.state.set_by_hand
        v, k = model.counts.by_tag.shape
        self._own = parameters.optional("own", v, width)
        self._by_count = parameters.optional("by_count", 1 + k, width)
        self._lexicon = lexicon = model.lexicon
        if lexicon:
            self._theta = parameters.array("theta", lexicon.dim, width)
            self._shift = parameters.optional("shift", v, lexicon.dim)
            self._project = _Projection(lexicon, self._theta)

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        vars(self).update(attributes)
        if self._lexicon:  # 0.3 pickled a projection of rows
            self._project = _Projection(self._lexicon, self._theta)

    def of_types(self, forms: Sequence[str]) -> np.ndarray:
        """(T, width) the scores in a discriminative model, where a word never seen with a tag has no trained row."""
        words = self._counts.word_ids(forms)
        stand_ins = words if self._trusts_all else np.where(self._counts.times_tagged[words] > 0, words, OOV)
        return self._total(words, stand_ins, forms)

    def of_vocabulary(self) -> np.ndarray:
        """(V, width) the scores of every word, for a generative model."""
        words = np.arange(len(self._counts.words))
        return self._total(words, words, vocabulary_of(self._counts))

    def gain_over_oov(self, forms: Sequence[str]) -> np.ndarray:
        """(len(forms), width) what the vector of each of these unknown words adds to OOV's row."""
        return self._project(forms) - self._project([UNLISTED])

    def _total(self, words: np.ndarray, stand_ins: np.ndarray, forms: Sequence[str]) -> np.ndarray:
        """(n, width) the sum of all three parts. Each word uses the trained row of its stand-in, which may be OOV."""
        scores = np.zeros((len(words), self._width), np.float32) if self._own is None else self._own.take(stand_ins, 0)
        if self._lexicon:
            scores += self._project(forms)
            if self._shift is not None:
                scores += matmul_in_float64(self._shift[stand_ins], self._theta)
        if self._by_count is not None:
            scores += matmul_in_float64(np.log1p(self._counts.as_attributes(words)), self._by_count)
        return scores


class _Projection:
    """Maps words to their scaled vectors in a lexicon, times Θ."""

    def __init__(self, lexicon: WordVectors, theta: np.ndarray) -> None:
        self._lexicon, self._theta = lexicon, theta * lexicon.scale
        self._of_rows = None
        if isinstance(matrix := lexicon.matrix, SparseMatrix):  # it has only the vocabulary, so multiply it out now
            rows, columns = matrix.cells
            self._of_rows = np.zeros((matrix.shape[0], theta.shape[1]), np.float32)
            np.add.at(self._of_rows, rows, matrix.values[:, None] * self._theta[columns])

    def __call__(self, forms: Sequence[str]) -> np.ndarray:
        if self._of_rows is not None:
            return self._of_rows[self._lexicon.rows(forms)]
        return matmul_in_float64(self._lexicon.vectors_of(forms), self._theta)
