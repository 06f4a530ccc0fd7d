"""Word embeddings: the table that a model keeps whole, and the reader of their text files.

The files may be the course's lexicons, or those of word2vec, fastText or GloVe.
"""

from __future__ import annotations

import json
from collections.abc import Sequence
from itertools import chain, islice
from statistics import multimode
from typing import Any

import numpy as np

from chaintag.archive import SparseMatrix
from chaintag.corpora.characters import fold, is_folded
from chaintag.corpora.counts import OOV, WordCounts
from chaintag.errors import ChaintagError
from chaintag.files import StrPath
from chaintag.formats.base import split_at_spaces
from chaintag.formats.source import Source


class WordVectors:
    """A vector for any word, even one that the model never trained on. A missing word gets the row `fallback`.

    An `exclusive` table is all that a model knows of a word (equation 17). Any other adds to the model's own
    parameters for each word.
    """

    def __init__(self, words: Sequence[str], matrix: np.ndarray | SparseMatrix, fallback: int, exclusive: bool) -> None:
        self.words = list(words)
        self.matrix = matrix  # (rows, dim)
        self.fallback = fallback
        self.exclusive = exclusive
        self._rows = {word: row for row, word in reversed(list(enumerate(words)))}  # of duplicates, the first wins
        if not is_folded("".join(words)):  # as in a model from before 0.4
            self._rows = {fold(word): row for word, row in self._rows.items()} | self._rows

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


def read_vectors(path: StrPath, encoding: str | None = None) -> tuple[list[str], np.ndarray]:
    """Read a file's words and their vectors (words, dim). Of duplicates, the first wins."""
    source = Source(path, encoding)
    lines = enumerate(source.lines(), 1)
    rows = ((number, line, row) for number, line in lines if (row := split_at_spaces(line)))
    head = list(islice(rows, 20))
    first_rows = [row for _, _, row in head]
    if first_rows and _is_header(first_rows[0]):
        promised, dim = map(int, first_rows[0])
        head.pop(0)
    else:  # a word may hold spaces or be a number, so go by most of the first rows
        promised = 0
        dim = max([1, *multimode(map(_trailing_numbers, first_rows))])

    vectors: dict[str, np.ndarray] = {}
    count = 0
    for number, line, row in chain(head, rows):
        try:
            word, vector = _parse_row(line, row, dim)
        except ValueError as error:
            raise source.error(number, f"expected a word and {dim} numbers, but {error}") from error
        vectors.setdefault(word, vector)
        count += 1
    if not vectors:
        raise ChaintagError(f"{source.name} holds no word vectors")
    if count < promised:
        raise ChaintagError(f"{source.name} has {count} vectors, but its header says {promised}; was it cut short?")
    return list(vectors), np.stack(list(vectors.values()))


def _is_header(row: list[str]) -> bool:
    """Whether the row is word2vec's first line: the number of words, and the dimension."""
    return len(row) == 2 and all(cell.isascii() and cell.isdigit() and int(cell) > 0 for cell in row)


def _parse_row(line: str, row: list[str], dim: int) -> tuple[str, np.ndarray]:
    """Return a row's word and its vector, or raise a ValueError that says what is wrong with it."""
    if len(row) <= dim:
        raise ValueError(f"found only {len(row) - 1}")
    word = row[:-dim]
    # A word may hold spaces, but a surplus that is all numbers is a row that is too long.
    if len(word) > 1 and "." in word[-1] and _trailing_numbers(word) and " ".join(word) + "\t" not in line:
        raise ValueError("found more")
    try:
        with np.errstate(over="ignore"):
            vector = np.array(row[-dim:], dtype=np.float32)
    except ValueError:
        raise ValueError(f"{row[-1 - _trailing_numbers(row)][:30]!r} is not a number") from None
    if not np.isfinite(vector).all():
        raise ValueError("one is not finite")
    return " ".join(word), vector


def _trailing_numbers(row: list[str]) -> int:
    """How many cells at the end are numbers. The first cell is always the word."""
    for count, cell in enumerate(reversed(row[1:])):
        try:
            float(cell)
        except ValueError:
            return count
    return len(row) - 1
