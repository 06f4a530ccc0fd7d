"""Θ · w for a word's attributes w (equation 17): the frozen twin of layers/word_attributes.py."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from chaintag.corpora.word_counts import OOV
from chaintag.frozen.parameters import Parameters, product
from chaintag.runtime.unpickling import SparseMatrix
from chaintag.tagging.column_model import ColumnModel


class WordScores:
    """Maps a word to `width` numbers, from its identity, its vector in the lexicon and its counts."""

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
            self._project = _Projection(lexicon.matrix, self._theta)

    def of_types(self, forms: Sequence[str]) -> np.ndarray:
        """(T, width) for a discriminative model, in which a word never seen with a tag has no trained row."""
        words = self._counts.word_ids(forms)
        stand_ins = words if self._trusts_all else np.where(self._counts.times_tagged[words] > 0, words, OOV)
        return self._total(words, stand_ins, self._lexicon.rows(forms) if self._lexicon else None)

    def of_vocabulary(self) -> np.ndarray:
        """(V, width) for a generative model."""
        words = np.arange(len(self._counts.words))
        return self._total(words, words, self._lexicon.vocabulary_rows(self._counts) if self._lexicon else None)

    def gain_over_oov(self, forms: Sequence[str]) -> np.ndarray:
        """(len(forms), width) what the vector of each of these unknown words adds to OOV's row."""
        assert self._lexicon
        return self._project(self._lexicon.rows(forms)) - self._project(np.array([self._lexicon.fallback]))

    def _total(self, words: np.ndarray, stand_ins: np.ndarray, lexicon_rows: np.ndarray | None) -> np.ndarray:
        scores = np.zeros((len(words), self._width), np.float32) if self._own is None else self._own.take(stand_ins, 0)
        if lexicon_rows is not None:
            scores += self._project(lexicon_rows)
            if self._shift is not None:
                scores += product(self._shift[stand_ins], self._theta)
        if self._by_count is not None:
            scores += product(np.log1p(self._counts.as_attributes(words)), self._by_count)
        return scores


class _Projection:
    """Maps rows of a lexicon to their vectors times Θ, on the scale that gives a typical vector length 1."""

    def __init__(self, matrix: np.ndarray | SparseMatrix, theta: np.ndarray) -> None:
        entries = matrix.ravel() if isinstance(matrix, np.ndarray) else matrix.values
        squares = float(np.einsum("i,i", entries, entries, dtype=np.float64))
        self._theta = theta * ((matrix.shape[0] / squares) ** 0.5 if squares else 1.0)
        if isinstance(matrix, SparseMatrix):  # it has only the vocabulary's rows, so all are multiplied out now
            rows, columns = matrix.cells
            projected = np.zeros((matrix.shape[0], theta.shape[1]), np.float32)
            np.add.at(projected, rows, matrix.values[:, None] * self._theta[columns])
            matrix, self._theta = projected, np.eye(theta.shape[1], dtype=np.float32)
        self._vectors = matrix

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        return product(self._vectors[rows], self._theta)
