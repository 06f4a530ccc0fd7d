"""The feature CRF's unary scores: sparse features of a token in context, and word vectors around it."""

from __future__ import annotations

import numpy as np
from torch import Tensor, nn

from ..batches import Batch, Dataset
from ..memory import parameter
from ..training import Rule
from .contexts import ContextVectors
from .keys import mix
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
        text, spelling = data.text, data.prepared(self._spell)
        tagged = np.repeat(text.tagged > 0, text.lengths)
        near = data.prepared(self._neighbours)
        groups: list[tuple[np.ndarray, np.ndarray | float]] = [(self._joint_keys(spelling, near)[tagged], 0.5)]
        for offset, templates in self.singles.items():
            counts = np.bincount(near[offset][tagged], minlength=len(text.types) + 1)[:, None]
            groups.append((conjoin(spelling, templates, str(offset)), counts / (2 if offset else 1)))
        self.weights.learn(*groups)

    def tidy(self) -> None:
        self.weights.prune(_NEGLIGIBLE)

    def forward(self, batch: Batch) -> Tensor:
        """(N, K)"""
        scores = self.weights(batch.data.prepared(self._rows).take(batch.tokens, 0), _DROPOUT)
        if not self.vectors.induced:
            return scores
        return scores + self.vectors(batch, (0, -1, 1)) @ self.by_vector

    def _spell(self, data: Dataset) -> Spelling:
        return spell([*data.text.forms, ""], self.kin)  # the empty word stands outside the sentence

    def _neighbours(self, data: Dataset) -> dict[int, np.ndarray]:
        return {offset: data.text.neighbours(data.text.words, offset, len(data.text.types)) for offset in range(-2, 3)}

    def _joint_keys(self, spelling: Spelling, near: dict[int, np.ndarray]) -> np.ndarray:
        """(N, len(joint)). Each part is scrambled once for each type, so a token costs only additions."""
        keys = np.zeros((len(self.joint), len(near[0])), np.uint64)
        for row, parts in zip(keys, self.joint, strict=True):
            for offset, name in parts:
                row += mix(f"{offset} of {parts}", spelling[name]).take(near[offset])
        return keys.T

    def _rows(self, data: Dataset) -> np.ndarray:
        """(N, features) rows of the weights, in the order of the text."""
        spelling, near = data.prepared(self._spell), data.prepared(self._neighbours)
        blocks = [
            self.weights.rows(conjoin(spelling, templates, str(offset))).take(near[offset], 0)
            for offset, templates in self.singles.items()
        ]
        return np.concatenate([*blocks, self.weights.rows(self._joint_keys(spelling, near).T).T], 1)
