"""The feature CRF's unary scores: sparse features of a token in context, and word vectors around it."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor, nn

from ..batches import Batch, Dataset
from ..memory import parameter
from ..training import Rule
from .contexts import ContextVectors
from .keys import mix, salts
from .spelling import AFFIXES, KIN, SHAPES, Kin, Spelling, conjoin, spell
from .tables import SparseWeights

FEATURE_RULE = Rule(0.2, adagrad=True, eps=0.3)

_DROPOUT = 0.3
_NEGLIGIBLE = 0.05  # a row with no weight this large is dropped after training
_NEXT_DOOR = ("lower", "shape", "suffix1", "suffix2", "suffix3")


class FeatureScores(nn.Module):
    # Features of one word, by its offset from the token. They are looked up once for each word type.
    singles: dict[int, tuple[str, ...]] = {  # noqa: RUF012
        0: ("word", "lower", *AFFIXES, *SHAPES, *KIN),
        -1: _NEXT_DOOR,
        1: _NEXT_DOOR,
        -2: ("lower", "suffix2"),
        2: ("lower", "suffix2"),
    }
    # Features of several words, as (offset, attribute) parts. They are looked up for each token.
    joint: tuple[tuple[tuple[int, str], ...], ...] = (
        ((-1, "lower"), (0, "lower")),
        ((0, "lower"), (1, "lower")),
        ((-1, "lower"), (1, "lower")),
        ((-1, "shape"), (0, "shape"), (1, "shape")),
        ((-1, "lower"), (0, "suffix2")),
        ((0, "suffix2"), (1, "suffix2")),
    )

    def __init__(self, tags: int) -> None:
        super().__init__()
        self.kin, self.weights, self.vectors = Kin(), SparseWeights(tags), ContextVectors()
        self.by_vector = parameter(3 * ContextVectors.dim, tags)

    def learn(self, data: Dataset) -> None:
        """Make room for the features of this training data. One that involves a neighbour must occur twice."""
        self.kin.learn(data.census)
        text = data.text
        tagged = np.repeat(text.tagged > 0, text.lengths)
        groups: list[tuple[np.ndarray, np.ndarray | float]] = [(self._joint_keys(data)[tagged], 0.5)]
        near = data.prepared(self._neighbours)[tagged].T
        for offset, types, keys in zip(self.singles, near, self._single_keys(data), strict=True):
            groups.append((keys, np.bincount(types, minlength=len(keys))[:, None] / (2 if offset else 1)))
        self.weights.learn(*groups)

    def tidy(self) -> None:
        self.weights.prune(_NEGLIGIBLE)

    def forward(self, batch: Batch) -> Tensor:
        """(N, K)"""
        data = batch.data
        near = data.prepared(self._neighbours).take(batch.tokens, 0)  # (N, offsets)
        joint = data.prepared(self._joint_rows).take(batch.tokens, 0)
        if self.training:  # each token drops features of its own, so it needs them one by one
            singles = [rows.take(near[:, i], 0) for i, rows in enumerate(data.prepared(self._single_rows))]
            scores = self.weights(np.concatenate([*singles, joint], 1), _DROPOUT)
        else:  # the same sum, in which a word type's features are added up once
            cells = near + np.arange(len(self.singles), dtype=np.int32) * (len(data.text.types) + 1)
            scores = self.weights(joint) + nn.functional.embedding_bag(
                batch.tensor(cells), data.prepared(self._sums), mode="sum"
            )
        return scores + self.vectors(batch, (0, -1, 1)) @ self.by_vector if self.vectors.induced else scores

    def _spell(self, data: Dataset) -> Spelling:
        return spell([*data.text.forms, ""], self.kin)  # type T, the empty word, stands outside the sentence

    def _neighbours(self, data: Dataset) -> np.ndarray:
        """(N, offsets) the type at each offset from each token."""
        return np.stack(
            [data.text.neighbours(data.text.words, offset, len(data.text.types)) for offset in self.singles], 1
        )

    def _single_keys(self, data: Dataset) -> list[np.ndarray]:
        """For each offset, (T + 1, features)."""
        return [conjoin(data.prepared(self._spell), names, str(offset)) for offset, names in self.singles.items()]

    def _single_rows(self, data: Dataset) -> list[np.ndarray]:
        return list(map(self.weights.rows, self._single_keys(data)))

    def _sums(self, data: Dataset) -> Tensor:
        """(offsets * (T + 1), K)"""
        return torch.cat([self.weights(rows) for rows in self._single_rows(data)])

    def _joint_keys(self, data: Dataset) -> np.ndarray:
        """(N, len(joint)). Each part is scrambled once for each type, so a token costs only additions."""
        spelling, text = data.prepared(self._spell), data.text
        near = dict(zip(self.singles, data.prepared(self._neighbours).T.astype(np.int64, order="C"), strict=True))
        keys = np.zeros((len(self.joint), len(text.words)), np.uint64)
        for row, parts in zip(keys, self.joint, strict=True):
            for offset, name in parts:
                row += mix(spelling[name], salts(f"{offset} of {parts}")[0], spelling[name]).take(near[offset])
        return keys.T

    def _joint_rows(self, data: Dataset) -> np.ndarray:
        return np.stack(
            [self.weights.rows(keys) for keys in self._joint_keys(data).T] or [np.zeros_like(data.text.words)], 1
        )
