"""Word embeddings: the table that a model keeps whole, and the reader of their text files.

The files may be the course's lexicons, or those of word2vec, fastText or GloVe. layers/subword_table.py makes a table
from a pretrained encoder instead.
"""

from __future__ import annotations

import gzip
import json
import os
import re
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from itertools import chain, islice
from statistics import multimode
from typing import Any, TypeVar

import numpy as np

from chaintag import files
from chaintag.archive import SparseMatrix
from chaintag.corpora.characters import fold, is_folded
from chaintag.corpora.counts import OOV, WordCounts
from chaintag.errors import ChaintagError
from chaintag.features.subwords import WordPiece, WordPieceOptions
from chaintag.files import StrPath
from chaintag.formats.base import split_at_spaces
from chaintag.formats.source import Source

W = TypeVar("W", bound="WordVectors")

UNLISTED = " "  # a word that no table has

_FASTTEXT_MAGIC = (793712314).to_bytes(4, "little")
_BINARY_WORD2VEC = re.compile(rb"\d+ \d+\n.*[\0-\x08]", re.DOTALL)  # a header as text, and then bytes that are none


class WordVectors:
    """A vector for any word, even one that the model never trained on. A missing word gets the row `fallback`.

    An `exclusive` table is all that a model knows of a word (equation 17). Any other adds to the model's own
    parameters for each word. With `word_piece`, the table's `words` are subwords, and a word gets the mean of theirs.
    """

    subwords: WordPiece | None = None

    def __init__(
        self,
        words: Sequence[str],
        matrix: np.ndarray | SparseMatrix,
        fallback: int,
        exclusive: bool,
        word_piece: WordPieceOptions | None = None,
    ) -> None:
        self.words = list(words)
        self.matrix = matrix  # (rows, dim)
        self.fallback = fallback
        self.exclusive = exclusive
        self._rows = {word: row for row, word in reversed(list(enumerate(words)))}  # of duplicates, the first wins
        if word_piece:
            self.subwords = WordPiece(self._rows, word_piece)
        elif not is_folded("".join(words)):  # as in a model from before 0.4
            self._rows = {fold(word): row for word, row in self._rows.items()} | self._rows

    @property
    def dim(self) -> int:
        return self.matrix.shape[1]

    @cached_property
    def scale(self) -> float:
        """The factor that brings a typical vector to length 1, so that one learning rate suits any lexicon."""
        entries = self.matrix.ravel() if isinstance(self.matrix, np.ndarray) else self.matrix.values
        squares = float(np.einsum("i,i", entries, entries, dtype=np.float64))
        return (self.matrix.shape[0] / squares) ** 0.5 if squares else 1.0

    def vectors_of(self, forms: Sequence[str]) -> np.ndarray:
        """(n, dim) the vector of each word, in a table that is not sparse."""
        assert isinstance(self.matrix, np.ndarray)
        if not (self.subwords and forms):
            return self.matrix[self.rows(forms)].astype(np.float32, copy=False)
        rows_of_each = list(map(self._subword_rows, forms))
        counts = np.fromiter(map(len, rows_of_each), np.int64, len(forms))  # (n,)
        of_subwords = self.matrix[list(chain.from_iterable(rows_of_each))].astype(np.float32)
        sums = np.add.reduceat(of_subwords, counts.cumsum() - counts)  # (n, dim)
        return sums / counts[:, None].astype(np.float32)

    def rows(self, forms: Sequence[str]) -> np.ndarray:
        """The row of each word. Unless the table is exclusive, a word that it lacks is tried in lower case."""
        find, fallback = self._rows.get, self.fallback
        if self.exclusive:
            return np.array([find(form, fallback) for form in forms], np.int64)
        return np.array([find(form, find(form.lower(), fallback)) for form in forms], np.int64)

    def covers(self, forms: Sequence[str]) -> np.ndarray:
        """(n,) whether each word has a vector of its own."""
        if self.subwords:
            return np.array([self.fallback not in self._subword_rows(form) for form in forms], bool)
        return self.rows(forms) != self.fallback

    def _subword_rows(self, form: str) -> list[int]:
        """Return the rows of a word's subwords.

        An encoder has read little in upper case, so such a word is cut in whichever casing gives the fewest.
        """
        assert self.subwords
        if form.isupper():
            return min(map(self.subwords, (form, form.lower(), form.capitalize())), key=len)
        return self.subwords(form) or [self.fallback]

    def state(self) -> dict[str, Any]:
        """The table as a model file holds it."""
        return {
            "words": json.dumps(self.words),
            "vectors": self.matrix,
            "fallback": self.fallback,
            "exclusive": self.exclusive,
            "word_piece": self.subwords and self.subwords.options._asdict(),
        }

    @classmethod
    def restore(cls: type[W], saved: dict[str, Any]) -> W:
        """The table whose `state` was saved."""
        words, matrix, fallback = json.loads(saved["words"]), saved["vectors"], saved["fallback"]
        if not 0 <= max(len(words) - 1, fallback) < matrix.shape[0]:
            raise ValueError("the lexicon has too few vectors")
        word_piece = WordPieceOptions(**saved["word_piece"]) if saved.get("word_piece") else None
        return cls(words, matrix, fallback, saved["exclusive"], word_piece)


def vocabulary_of(counts: WordCounts) -> list[str]:
    """(V,) a model's words, to look up their vectors. OOV gets the vector that any word outside the table has."""
    return [UNLISTED, *islice(counts.words, OOV + 1, None)]


def read_vectors(path: StrPath, encoding: str | None = None) -> tuple[list[str], np.ndarray]:
    """Read a file's words and their vectors (words, dim). Of duplicates, the first wins."""
    _refuse_binary(path)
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


def _refuse_binary(path: StrPath) -> None:
    """Raise an error that says how to convert the file, if it is in word2vec's or fastText's binary format."""
    if files.is_stream(path) or not os.path.isfile(path):
        return
    with suppress(OSError, EOFError), (gzip.open if os.fspath(path).endswith(".gz") else open)(path, "rb") as stream:
        head = stream.read(4096)
        if head.startswith(_FASTTEXT_MAGIC):
            raise ChaintagError(f"{path} is a binary fastText model; give the .vec file that comes with it")
        if _BINARY_WORD2VEC.match(head):
            raise ChaintagError(
                f"{path} is a binary word2vec file; convert it to text with gensim: "
                "KeyedVectors.load_word2vec_format(path, binary=True).save_word2vec_format('vectors.txt')"
            )


def _is_header(row: list[str]) -> bool:
    """Whether the row is word2vec's first line: the number of words, and the dimension."""
    return len(row) == 2 and all(cell.isascii() and cell.isdigit() and int(cell) > 0 for cell in row)


def _parse_row(line: str, row: list[str], dim: int) -> tuple[str, np.ndarray]:
    """Return a row's word and its vector, or raise a ValueError that says what is wrong with it."""
    if len(row) <= dim:
        hint = "; a list of names is for --gazetteer, and an encoder is named by its folder" if dim == 1 else ""
        raise ValueError(f"found only {len(row) - 1}{hint}")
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
