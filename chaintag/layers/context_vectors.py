"""Word vectors induced from the words' neighbours, and k-means clusters of those vectors.

They need no tags, so raw text improves them.
Shapes: a text has N tokens, T word types, and W distinct lower-cased words.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from chaintag.batches import Batch, Dataset
from chaintag.corpora.text import TokenTable
from chaintag.devices import CPU
from chaintag.features.extract import VECTOR_DIM, lower_case_keys
from chaintag.features.hashing import mix
from chaintag.features.spelling import Spelling, word_attributes
from chaintag.layers.sparse import Table

_CONTEXTS = 250  # the commonest words; as many classes of shape and suffix stand for the rest
_VECTOR_LENGTH = 3  # of a common word's vector, which sets its weight beside sparse features of size 1
_DROPOUT = 0.25
_KMEANS_ITERATIONS = 20


class ContextVectors(Table):
    """Fixed vectors by lower-cased word, and zero for a word never seen."""

    dim = VECTOR_DIM

    def __init__(self) -> None:
        super().__init__(torch.zeros(1, VECTOR_DIM))

    @property
    def induced(self) -> bool:
        return not self.is_empty

    def learn(self, text: TokenTable) -> None:
        """Add this text's vectors. A word keeps its earlier vector if that is longer, and so rests on more tokens."""
        keys, _, vectors = induce_vectors(text)
        rows = self.rows(keys)
        table = self.values.cpu().clone()
        shared, fresh = np.flatnonzero(rows), np.flatnonzero(rows == 0)
        if len(shared):
            earlier = table[rows[shared]]
            # Rotate the new vectors to align with the old, so that trained weights still apply (Procrustes).
            u, _, v = torch.linalg.svd(vectors[shared].T @ earlier)
            vectors = vectors @ u @ v
            is_longer = vectors[shared].norm(dim=1) > earlier.norm(dim=1) + 1e-4
            table[rows[shared]] = torch.where(is_longer[:, None], vectors[shared], earlier)
        self.replace(np.append(self.key_array(), keys[fresh]), torch.cat([table[1:], vectors[fresh]]))

    def forward(self, batch: Batch, offsets: Sequence[int]) -> Tensor:
        """(N, len(offsets) * dim) the vectors of the words at those offsets from each token."""
        token_rows = batch.data.cached(self._type_rows)[batch.types]
        with_outside = batch.tensor(np.append(token_rows, 0))  # (N + 1,)
        rows = with_outside[batch.packing.neighbours(offsets)]
        if self.training:  # as if the word were new
            rows = rows.where(torch.rand(rows.shape, device=rows.device) >= _DROPOUT, 0)
        return torch.embedding(self.values, rows).flatten(1)

    def of(self, forms: Sequence[str]) -> Tensor:
        """(len(forms), dim) the vector of each word."""
        return self.values[torch.from_numpy(self._rows_of(forms)).to(self.values.device)]

    def _type_rows(self, data: Dataset) -> np.ndarray:
        """(T,) the row of each of the text's types."""
        return self._rows_of(data.text.forms)

    def _rows_of(self, forms: Sequence[str]) -> np.ndarray:
        return self.rows(lower_case_keys(forms))


def cluster_words(text: TokenTable, k: int) -> np.ndarray:
    """(T,) each type's cluster, by k-means on the directions of its vector. Common words count for more."""
    induced = induce_vectors(text)
    points = normalize(induced.vectors, dim=1)  # (W, dim)
    tokens = np.bincount(induced.word_of_type[text.words], minlength=len(points))
    weights = torch.from_numpy(tokens).float().sqrt()

    centres = _initial_centres(points, weights, k)
    for _ in range(_KMEANS_ITERATIONS):
        nearest = (points @ centres.T).argmax(1)
        sums = (1e-3 * centres).index_add(0, nearest, points * weights[:, None])  # an empty cluster stays where it is
        centres = normalize(sums, dim=1)
    return nearest.numpy()[induced.word_of_type]


def _initial_centres(points: Tensor, weights: Tensor, k: int) -> Tensor:
    """k-means++: draw each centre from the points far from those so far."""
    centres = points[:0]
    for _ in range(k):
        distance = 1.001 - (points @ centres.T).amax(1) if len(centres) else 1
        centres = torch.cat([centres, points[torch.multinomial(weights * distance**2, 1)]])
    return centres


class _InducedVectors(NamedTuple):
    """The vectors of a text's W lower-cased words."""

    keys: np.ndarray  # (W,)
    word_of_type: np.ndarray  # (T,)
    vectors: Tensor  # (W, dim)


def induce_vectors(text: TokenTable) -> _InducedVectors:
    """Count each word's left and right neighbours, take square roots, and keep the top singular vectors."""
    spelling = word_attributes(text.forms)
    keys, word_of_type = np.unique(mix(spelling["lower"]), return_inverse=True)
    words = word_of_type[text.words]  # (N,)
    matrix = _neighbour_matrix(text, words, _context_classes(text, words, spelling), len(keys))

    tokens = torch.from_numpy(np.bincount(words, minlength=len(keys))).float()[:, None]  # (W, 1)
    weighted = matrix * tokens.clamp(max=20).sqrt()
    with CPU:
        left, singular_values, _ = torch.svd_lowrank(weighted, q=min(VECTOR_DIM, len(keys)), niter=4)
    directions = normalize(pad(left * singular_values, (0, VECTOR_DIM - left.shape[1])), dim=1)
    lengths = _VECTOR_LENGTH * tokens / (tokens + 1)  # a word seen once says little
    return _InducedVectors(keys, word_of_type, directions * lengths)


def _context_classes(text: TokenTable, words: np.ndarray, spelling: Spelling) -> np.ndarray:
    """(N,) what each token counts as when it is a neighbour: a common word, a common kind of word, or any other."""
    classes = _frequency_ranks(words, _CONTEXTS)
    rare = classes == _CONTEXTS
    kind_of_type = np.unique(mix(spelling["shape"], spelling["suffix2"]), return_inverse=True)[1]
    classes[rare] += _frequency_ranks(kind_of_type[text.words][rare], _CONTEXTS)
    return classes


def _neighbour_matrix(text: TokenTable, words: np.ndarray, classes: np.ndarray, rows: int) -> Tensor:
    """(W, 2 * side), sparse: the square roots of the shares of each word's neighbours, so each row has length 1."""
    edge = 2 * _CONTEXTS + 1  # the class of the sentence's edge
    side = edge + 1
    columns = np.concatenate([text.neighbours(classes, -1, edge), side + text.neighbours(classes, 1, edge)])
    cells, counts = np.unique(np.tile(words, 2) * 2 * side + columns, return_counts=True)
    row, column = np.divmod(cells, 2 * side)
    values = np.sqrt(counts / np.bincount(row, counts)[row])
    indices = torch.from_numpy(np.stack([row, column]))
    shape = (rows, 2 * side)
    return torch.sparse_coo_tensor(indices, torch.from_numpy(values).float(), shape, device=CPU, check_invariants=False)


def _frequency_ranks(items: np.ndarray, limit: int) -> np.ndarray:
    """Each item's rank by frequency, or `limit` if it is rarer than that."""
    ranks = np.argsort(np.argsort(-np.bincount(items), kind="stable"))
    return ranks[items].clip(max=limit)
