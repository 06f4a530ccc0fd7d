"""The feature CRF's unary scores: sparse features of a token in context, and word vectors around it."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor, nn

from chaintag.corpora.batches import Batch, Dataset
from chaintag.layers.features.contexts import ContextVectors
from chaintag.layers.features.keys import mix, salts
from chaintag.layers.features.spelling import AFFIXES, KIN, SHAPES, AmbiguityClasses, Spelling, conjoin, spell
from chaintag.layers.features.tables import SparseWeights
from chaintag.optimization.optimizer import StepRule
from chaintag.runtime.parameters import parameter

FEATURE_RULE = StepRule(0.2, adagrad=True, eps=0.3)

_DROPOUT = 0.3
_NEGLIGIBLE = 0.05  # a row with no weight this large is dropped after training
_VECTOR_OFFSETS = (0, -1, 1)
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
        self.kin = AmbiguityClasses()
        self.weights = SparseWeights(tags)
        self.vectors = ContextVectors()
        self.by_vector = parameter(len(_VECTOR_OFFSETS) * ContextVectors.dim, tags)

    def learn(self, data: Dataset) -> None:
        """Make room for the features of this training data. One that involves a neighbour must occur twice."""
        self.kin.learn(data.counts)
        in_training = data.text.per_token(~data.text.raw)
        groups: list[tuple[np.ndarray, np.ndarray | float]] = [(self._joint_keys(data)[in_training], 0.5)]
        types_by_offset = data.cached(self._neighbours)[in_training].T
        for offset, types, keys in zip(self.singles, types_by_offset, self._single_keys(data), strict=True):
            tokens = np.bincount(types, minlength=len(keys))[:, None]
            groups.append((keys, tokens / 2 if offset else tokens))
        self.weights.learn(*groups)

    def prune(self) -> None:
        self.weights.prune(_NEGLIGIBLE)

    def forward(self, batch: Batch) -> Tensor:
        """(N, K)"""
        neighbours = batch.data.cached(self._neighbours).take(batch.tokens, 0)  # (N, offsets)
        joint_rows = batch.data.cached(self._joint_rows).take(batch.tokens, 0)  # (N, joint)
        if self.training:
            scores = self._sum_with_dropout(batch, neighbours, joint_rows)
        else:
            scores = self.weights(joint_rows) + self._sum_singles_by_type(batch, neighbours)
        if self.vectors.induced:
            scores = scores + self.vectors(batch, _VECTOR_OFFSETS) @ self.by_vector
        return scores

    def _sum_with_dropout(self, batch: Batch, neighbours: np.ndarray, joint_rows: np.ndarray) -> Tensor:
        """Each token drops features of its own, so it needs them one by one."""
        rows_by_offset = batch.data.cached(self._single_rows)
        single_rows = [rows.take(types, 0) for rows, types in zip(rows_by_offset, neighbours.T, strict=True)]
        return self.weights(np.concatenate([*single_rows, joint_rows], 1), _DROPOUT)

    def _sum_singles_by_type(self, batch: Batch, neighbours: np.ndarray) -> Tensor:
        """With no dropout, a word type's features at each offset can be added up once."""
        block_starts = np.arange(len(self.singles), dtype=np.int32) * (len(batch.data.text.types) + 1)
        rows = batch.tensor(block_starts + neighbours)
        return nn.functional.embedding_bag(rows, batch.data.cached(self._sums_by_type), mode="sum")

    # What follows is worked out once for a text. Type T, the empty word, stands outside the sentence.

    def _spelling(self, data: Dataset) -> Spelling:
        return spell([*data.text.forms, ""], self.kin)

    def _neighbours(self, data: Dataset) -> np.ndarray:
        """(N, offsets) the type at each offset from each token."""
        text = data.text
        return np.stack([text.neighbours(text.words, offset, outside=len(text.types)) for offset in self.singles], 1)

    def _single_keys(self, data: Dataset) -> list[np.ndarray]:
        """For each offset, (T + 1, features)."""
        spelling = data.cached(self._spelling)
        return [conjoin(spelling, templates, salt=str(offset)) for offset, templates in self.singles.items()]

    def _single_rows(self, data: Dataset) -> list[np.ndarray]:
        return [self.weights.rows(keys) for keys in self._single_keys(data)]

    def _sums_by_type(self, data: Dataset) -> Tensor:
        """(offsets * (T + 1), K)"""
        return torch.cat([self.weights(rows) for rows in self._single_rows(data)])

    def _joint_keys(self, data: Dataset) -> np.ndarray:
        """(N, joint). Each part is scrambled once for each type, so a token costs only additions."""
        spelling = data.cached(self._spelling)
        types_by_offset = data.cached(self._neighbours).T.astype(np.int64, order="C")
        types_at = dict(zip(self.singles, types_by_offset, strict=True))
        keys = np.zeros((len(self.joint), len(data.text.words)), np.uint64)
        for template_keys, parts in zip(keys, self.joint, strict=True):
            for offset, attribute in parts:
                (salt,) = salts(f"{offset} of {parts}")
                by_type = mix(spelling[attribute], salt, spelling[attribute])
                template_keys += by_type.take(types_at[offset])
        return keys.T

    def _joint_rows(self, data: Dataset) -> np.ndarray:
        """(N, joint)"""
        keys = self._joint_keys(data)
        rows = np.empty(keys.shape, np.int32)
        for template in range(len(self.joint)):  # one at a time, which stays in the processor's cache
            rows[:, template] = self.weights.rows(keys[:, template])
        return rows
