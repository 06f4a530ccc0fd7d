"""A table of word vectors, such as embeddings, that a model keeps whole."""

from __future__ import annotations

import json
from collections.abc import Sequence
from typing import Any

import numpy as np

from chaintag.corpora.word_counts import OOV, WordCounts
from chaintag.runtime.unpickling import SparseMatrix


class WordVectors:
    """A vector for any word, even one that the model never trained on. `fallback` is the row for a word that it lacks.

    An `exclusive` table is all that a model knows of a word (equation 17). Any other adds to the
    model's own parameters for each word.
    """

    def __init__(self, words: Sequence[str], matrix: np.ndarray | SparseMatrix, fallback: int, exclusive: bool) -> None:
        self.words = list(words)
        self.matrix = matrix  # (rows, dim)
        self.fallback = fallback
        self.exclusive = exclusive
        self._rows = {word: row for row, word in reversed(list(enumerate(words)))}  # of duplicates, the first wins

    @property
    def dim(self) -> int:
        return self.matrix.shape[1]

    def rows(self, forms: Sequence[str]) -> np.ndarray:
        """The row of each word. Unless the table is exclusive, a word that it lacks is tried in lower case."""
        find, fallback = self._rows.get, self.fallback
        if self.exclusive:
            return np.array([find(form, fallback) for form in forms], np.int64)
        return np.array([find(form, find(form.lower(), fallback)) for form in forms], np.int64)

    def vocabulary_rows(self, counts: WordCounts) -> np.ndarray:
        """(V,) the row of each word that a model has. OOV has the row that any word outside the table has."""
        rows = self.rows(list(counts.words))
        rows[OOV] = self.fallback
        return rows

    @classmethod
    def restore(cls, saved: dict[str, Any]) -> WordVectors:
        """The table that a model file holds."""
        words, matrix, fallback = json.loads(saved["words"]), saved["vectors"], saved["fallback"]
        if not 0 <= max(len(words) - 1, fallback) < matrix.shape[0]:
            raise ValueError("the lexicon has too few vectors")
        return WordVectors(words, matrix, fallback, saved["exclusive"])
