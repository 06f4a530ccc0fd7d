"""The feature CRF's unary scores: sparse features of a token in context, and word vectors around it."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from chaintag.batches import Batch, Dataset
from chaintag.features.clues import ClueFeatures
from chaintag.features.gazetteer import Gazetteer
from chaintag.features.places import Surroundings, look_around
from chaintag.features.plan import VECTOR_OFFSETS, Attributes, Plan, chunks, plan_for
from chaintag.features.style import templates_for
from chaintag.features.templates import NARROW, STYLES
from chaintag.layers.features.classes import WordClasses
from chaintag.layers.features.clues import Clues
from chaintag.layers.features.contexts import ContextVectors
from chaintag.layers.features.dictionaries import DICTIONARY_RULE, DictionaryScores
from chaintag.layers.features.tables import AmbiguityClasses, SparseWeights
from chaintag.layers.parameters import parameter
from chaintag.optimization.optimizer import StepRule

FEATURE_RULE = StepRule(0.2, adagrad=True, eps=0.3)


class FeatureScores(nn.Module):
    """The trainable weights of the features. frozen/feature_scores.py sums the same ones in a finished model."""

    style: Tensor  # () which of the STYLES of templates it has, as its first training settled

    def __init__(self, width: int, columns: Sequence[str], gazetteers: Sequence[Gazetteer], dictionaries: bool) -> None:
        super().__init__()
        self.kin = AmbiguityClasses()
        self.weights = SparseWeights(width)
        self.vectors = ContextVectors()
        self.classes = WordClasses()
        self.by_vector = parameter(len(VECTOR_OFFSETS) * ContextVectors.dim, width)
        self.register_buffer("style", torch.tensor(STYLES.index(NARROW)))
        self.clues = Clues(width, ClueFeatures(columns, gazetteers, in_context=True)) if columns or gazetteers else None
        self.dictionaries = DictionaryScores(width) if dictionaries else None

    @property
    def plan(self) -> Plan:
        return plan_for(int(self.style), self.classes.induced)

    @property
    def is_wide(self) -> bool:
        """Whether it has any templates but those for parts of speech."""
        return STYLES[int(self.style)] is not NARROW

    def learn(self, data: Dataset) -> None:
        """Make room for the features of this training data."""
        if data.text.has_words:
            self._learn_words(data)
        if self.clues:
            self.clues.learn(data)
        if self.dictionaries:
            self.dictionaries.learn(data)

    def _learn_words(self, data: Dataset) -> None:
        """Make room for the features of words. One that involves a neighbour must occur twice."""
        if self.weights.is_empty:
            self.style.fill_(STYLES.index(templates_for(data.text, data.counts)))
        self.kin.learn(data.counts)
        self.classes.learn(data.text)
        in_training = data.text.per_token(~data.text.raw)
        plan, neighbours = self.plan, data.cached(self._around).types[in_training]
        values = data.cached(self._value_keys)
        groups: list[tuple[np.ndarray, np.ndarray | float]] = [(self._joint_keys(data, neighbours), 0.5)]
        single_keys = plan.single_keys(values)  # (S, words around)
        for place, types, features in zip(plan.places, neighbours.T, plan.singles_by_place, strict=True):
            tokens = np.bincount(types, minlength=values.shape[1])
            groups.append((single_keys[features][:, tokens > 0], tokens[tokens > 0] / (2 if place else 1)))
        self.weights.learn(*groups)

    def own_step_rules(self) -> dict[Tensor, StepRule]:
        """The step rules of the parameters that FEATURE_RULE does not suit."""
        rules = self.clues.own_step_rules() if self.clues else {}
        if self.dictionaries:
            rules |= dict.fromkeys(self.dictionaries.parameters(), DICTIONARY_RULE)
        return rules

    def prune(self) -> None:
        """Drop the weights that training left near zero."""
        gently = self.is_wide or bool(self.dictionaries)  # a rare name is known by many small weights
        for table in self.modules():
            if isinstance(table, SparseWeights):
                table.prune(gently)

    def forward(self, batch: Batch) -> Tensor:
        """(N, width) scores of the tags, or of their parts."""
        scores = [self._word_scores(batch)] if batch.data.text.has_words else []
        if self.clues:
            scores.append(self.clues(batch, batch.data.cached(self._plan).dropout))
        if self.dictionaries:
            scores.append(self.dictionaries(batch))
        return sum(scores[1:], start=scores[0])

    def _word_scores(self, batch: Batch) -> Tensor:
        scores = self.weights(self._feature_rows(batch), batch.data.cached(self._plan).dropout, batch.loops)
        if self.vectors.induced:
            scores = scores + self.vectors(batch, VECTOR_OFFSETS) @ self.by_vector
        return scores

    def _feature_rows(self, batch: Batch) -> np.ndarray:
        """(N, features) the row of weights for each feature of each token."""
        data = batch.data
        neighbours = data.cached(self._around).types.take(batch.tokens, 0)
        singles = [
            rows.take(types, 0) for rows, types in zip(data.cached(self._single_rows), neighbours.T, strict=True)
        ]
        return np.concatenate([*singles, data.cached(self._joint_rows).take(batch.tokens, 0)], 1)

    # What follows is worked out once for a text. Type T, the empty word, stands outside the sentence.

    def _plan(self, data: Dataset) -> Plan:
        return self.plan

    def _value_keys(self, data: Dataset) -> np.ndarray:
        attributes = Attributes(self.plan, self.kin.keyed_rows(), self.classes.keyed_rows(), data.counts)
        words = data.cached(self._around).words
        return self.plan.value_keys(attributes.of(words, data.loops, data.is_counted))

    def _around(self, data: Dataset) -> Surroundings:
        return look_around(data.text, self.plan.places, self.plan.runs, data.loops)

    def _single_rows(self, data: Dataset) -> list[np.ndarray]:
        """For each place, the rows (words around, features) that each word has there."""
        rows = self.weights.rows(self.plan.single_keys(data.cached(self._value_keys)), data.loops)
        return [rows[features].T.copy() for features in self.plan.singles_by_place]

    def _joint_keys(self, data: Dataset, neighbours: np.ndarray) -> np.ndarray:
        """(joint, N) the keys of the joint features of the tokens that have these `neighbours`."""
        plan = self.plan
        part_keys = plan.part_keys(data.cached(self._value_keys))
        return np.concatenate([plan.joint_keys(part_keys, neighbours[some]) for some in chunks(len(neighbours))], 1)

    def _joint_rows(self, data: Dataset) -> np.ndarray:
        """(N, joint) the row of each joint feature of each token."""
        keys = self._joint_keys(data, data.cached(self._around).types)
        return np.concatenate([self.weights.rows(keys[:, some].T, data.loops) for some in chunks(keys.shape[1])])
