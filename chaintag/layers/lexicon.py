"""Word vectors as a tensor, for training."""

from __future__ import annotations

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from chaintag.corpora.formats.vectors import read_vectors
from chaintag.corpora.reserved import BOS_WORD, EOS_WORD, OOV_WORD, lookup_forms
from chaintag.errors import ChaintagError
from chaintag.features.word_vectors import WordVectors
from chaintag.hardware.rows import rows_of
from chaintag.runtime.checked import checked
from chaintag.runtime.files import StrPath
from chaintag.runtime.unpickling import SparseMatrix
from integerize import Integerizer

_COURSE_ROWS = {"OOV": OOV_WORD, "BOS": BOS_WORD, "EOS": EOS_WORD}
_OUT_OF_LEXICON = "OOL"  # the course's row for any other word


class Lexicon(WordVectors):
    """A vector for any word, as `--lexicon` reads them. A model keeps all of them, and needs the file no more."""

    def __init__(self, words: Sequence[str], vectors: Tensor, fallback: int, exclusive: bool) -> None:
        super().__init__(words, _as_array(vectors), fallback, exclusive)
        self.vectors = _as_tensor(self.matrix)  # numpy owns the memory, so nothing that torch does can free it

        entries = vectors.coalesce().values() if vectors.is_sparse else vectors
        squares = entries.square().sum().item()
        self.scale = (len(vectors) / squares) ** 0.5 if squares else 1.0  # brings a typical vector to length 1

    @classmethod
    @checked
    def read(cls, path: StrPath, encoding: str | None = None) -> Lexicon:
        """Read a file of embeddings: word2vec or fastText text, GloVe, or the course's format.

        A word that it lacks is tried in lower case, and then gets the row OOL, or else the mean.

        Args:
            path: The file.
            encoding: Its encoding, if that is neither UTF-8 nor UTF-16.
        """
        words, vectors = read_vectors(path, encoding)
        forms = lookup_forms(words)
        if _OUT_OF_LEXICON in words:
            forms = [_COURSE_ROWS.get(form, form) for form in forms]
            fallback = words.index(_OUT_OF_LEXICON)
        else:
            vectors = np.vstack([vectors, vectors.mean(0)])
            fallback = len(words)
        return cls(forms, torch.from_numpy(vectors), fallback, exclusive=False)

    @classmethod
    def of(cls, matrix: Tensor, vocab: Integerizer[str]) -> Lexicon | None:
        """The lexicon with this row for each word of `vocab`. One-hot rows are the same as none, and give None."""
        if matrix.dim() != 2 or len(matrix) not in (len(vocab), len(vocab) - 2):
            shape = tuple(matrix.shape)
            raise ChaintagError(f"expected a lexicon with {len(vocab)} rows, one a word, got shape {shape}")
        matrix = matrix.detach().float().cpu()
        if matrix.shape[1] == 0 or _is_one_hot(matrix):
            return None
        oov = vocab.index(OOV_WORD)
        return cls(vocab[: len(matrix)], matrix, len(matrix) - 1 if oov is None else oov, exclusive=True)

    def scaled(self, rows: np.ndarray) -> Tensor:
        """(n, dim) the vectors of `rows`, on a scale that suits any lexicon."""
        return rows_of(self.vectors, rows).to_dense() * self.scale

    def project(self, rows: np.ndarray, theta: Tensor) -> Tensor:
        """(n, width) the scaled vectors of `rows`, times `theta` (dim, width)."""
        self.vectors = self.vectors.to(theta)
        if self.vectors.is_sparse:
            return rows_of(torch.sparse.mm(self.vectors, theta * self.scale), rows)
        return self.scaled(rows) @ theta

    def state(self) -> dict[str, Any]:
        return {
            "words": json.dumps(self.words),
            "vectors": self.vectors,
            "fallback": self.fallback,
            "exclusive": self.exclusive,
        }

    @classmethod
    def restore(cls, saved: dict[str, Any]) -> Lexicon:
        table = WordVectors.restore(saved)
        return cls(table.words, _as_tensor(table.matrix), table.fallback, table.exclusive)


def _as_array(vectors: Tensor) -> np.ndarray | SparseMatrix:
    if not vectors.is_sparse:
        return vectors.detach().cpu().numpy().copy()
    cells = vectors.coalesce()
    return SparseMatrix(_as_array(cells.indices()), _as_array(cells.values()), tuple(cells.shape))  # type: ignore[arg-type]


def _as_tensor(saved: np.ndarray | SparseMatrix) -> Tensor:
    if isinstance(saved, np.ndarray):
        return torch.from_numpy(saved)
    cells, values = torch.from_numpy(saved.cells), torch.from_numpy(saved.values)
    return torch.sparse_coo_tensor(cells, values, saved.shape, device="cpu", check_invariants=True).coalesce()


def _is_one_hot(matrix: Tensor) -> bool:
    cells = matrix.to_sparse().coalesce()
    rows, columns = cells.indices()
    return len(rows) == len(matrix) and rows.equal(columns) and bool((cells.values() == 1).all())
