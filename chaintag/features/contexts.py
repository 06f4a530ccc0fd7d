"""Word vectors induced from the company that words keep. They need no tags, so raw text improves them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..batches import Batch, Dataset
from ..text import Text
from .keys import Strings, mix
from .spelling import spell
from .tables import Table

_CONTEXTS = 250  # the commonest words; as many classes of shape and suffix stand for the rest
_DIM = 48
_LENGTH = 3  # of a common word's vector, which sets its weight beside sparse features of size 1
_DROPOUT = 0.25


def induce(text: Text) -> tuple[np.ndarray, np.ndarray, Tensor]:
    """The keys (W,) of the text's lower-cased words, each type's index among them (T,), and vectors (W, dim).

    Count each word's left and right neighbours, take square roots, and keep the main directions.
    """
    spelling = spell(text.forms)
    keys, index = np.unique(mix(spelling["lower"]), return_inverse=True)
    words = index[text.words]
    common = _rank(words, _CONTEXTS)
    classes = np.unique(mix(spelling["shape"], spelling["suffix2"]), return_inverse=True)[1][text.words]
    rare = common == _CONTEXTS
    common[rare] += _rank(classes[rare], _CONTEXTS)
    width = 2 * _CONTEXTS + 2  # with "any other" and the sentence's edge

    columns = [text.neighbours(common, offset, width - 1) + side * width for side, offset in enumerate((-1, 1))]
    cells, counts = np.unique(np.tile(words, 2) * 2 * width + np.concatenate(columns), return_counts=True)
    row, column = np.divmod(cells, 2 * width)
    values = np.sqrt(counts / np.bincount(row, counts)[row])  # each row has length 1
    matrix = torch.sparse_coo_tensor(
        torch.from_numpy(np.stack([row, column])),
        torch.from_numpy(values).float(),
        (len(keys), 2 * width),
        device="cpu",
        check_invariants=False,
    )
    evidence = torch.from_numpy(np.bincount(words, minlength=len(keys))).float()[:, None]
    with torch.device("cpu"):
        left, strengths, _ = torch.svd_lowrank(matrix * evidence.clamp(max=20).sqrt(), q=min(_DIM, len(keys)), niter=4)
    vectors = torch.nn.functional.normalize(torch.nn.functional.pad(left * strengths, (0, _DIM - left.shape[1])), dim=1)
    return keys, index, vectors * (_LENGTH * evidence / (evidence + 1))  # a word seen once says little


def _rank(items: np.ndarray, most: int) -> np.ndarray:
    """Each item's rank by frequency, or `most` if it is rarer than that."""
    ranks = np.argsort(np.argsort(-np.bincount(items), kind="stable"))
    return ranks[items].clip(max=most)


class ContextVectors(Table):
    """Fixed vectors by lower-cased word, and zero for a word never seen."""

    dim = _DIM

    def __init__(self) -> None:
        super().__init__(torch.zeros(1, _DIM))

    @property
    def induced(self) -> bool:
        return len(self.keys) > 0

    def learn(self, text: Text) -> None:
        """Add this text's vectors. A word keeps an earlier one that is longer, and so rests on more tokens."""
        keys, _, vectors = induce(text)
        rows, old = self.rows(keys), self.values.cpu().clone()
        shared, fresh = np.flatnonzero(rows), np.flatnonzero(rows == 0)
        if len(shared):  # turn the new vectors to face as the old do, so that trained weights still apply
            u, _, v = torch.linalg.svd(vectors[shared].T @ old[rows[shared]])
            vectors = vectors @ u @ v
            new, earlier = vectors[shared], old[rows[shared]]
            old[rows[shared]] = new.where((new.norm(dim=1) > earlier.norm(dim=1) + 1e-4)[:, None], earlier)
        self.replace(np.append(self.known(), keys[fresh]), torch.cat([old[1:], vectors[fresh]]))

    def forward(self, batch: Batch, offsets: Sequence[int]) -> Tensor:
        """(N, len(offsets) * dim) the vectors of the words at those offsets from each token."""
        own = batch.tensor(np.append(batch.data.prepared(self._type_rows)[batch.types], 0))
        rows = own[batch.packing.neighbours(offsets)]
        if self.training:  # as if the word were new
            rows = rows * (torch.rand(rows.shape, device=rows.device) >= _DROPOUT)
        return torch.embedding(self.values, rows).flatten(1)

    def of(self, forms: Sequence[str]) -> Tensor:
        """(len(forms), dim)"""
        return self.values[torch.from_numpy(self._rows_of(forms)).to(self.values.device)]

    def _type_rows(self, data: Dataset) -> np.ndarray:
        return self._rows_of(data.text.forms)

    def _rows_of(self, forms: Sequence[str]) -> np.ndarray:
        return self.rows(mix(Strings.of(list(map(str.lower, forms))).whole()))


def cluster(text: Text, k: int) -> np.ndarray:
    """(T,) each type's cluster, by k-means on the directions of its vector. Common words count for more."""
    _, index, vectors = induce(text)
    points = torch.nn.functional.normalize(vectors, dim=1)
    weights = torch.from_numpy(np.bincount(index[text.words], minlength=len(points))).float().sqrt()
    centres = points[:0]
    for _ in range(k):  # k-means++: draw each centre from the points far from those so far
        distance = 1.001 - (points @ centres.T).amax(1) if len(centres) else 1
        centres = torch.cat([centres, points[torch.multinomial(weights * distance**2, 1)]])
    for _ in range(20):
        nearest = (points @ centres.T).argmax(1)
        centres = torch.nn.functional.normalize(
            (1e-3 * centres).index_add(0, nearest, points * weights[:, None]), dim=1
        )
    return nearest.numpy()[index]
