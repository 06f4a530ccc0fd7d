"""The feature CRF's unary scores: sparse features of a token in context, and word vectors around it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from chaintag import compiled
from chaintag.corpora.batches import Batch, Dataset
from chaintag.corpora.word_counts import WordCounts
from chaintag.layers.features.classes import WordClasses
from chaintag.layers.features.clues import Clues
from chaintag.layers.features.contexts import ContextVectors
from chaintag.layers.features.dictionaries import DICTIONARY_RULE, DictionaryScores
from chaintag.layers.features.gazetteer import Gazetteer
from chaintag.layers.features.looped import LoopedScores, saving_of_loops
from chaintag.layers.features.places import types_at
from chaintag.layers.features.plan import Attributes, Plan, plan_for
from chaintag.layers.features.spelling import AmbiguityClasses
from chaintag.layers.features.tables import SparseWeights
from chaintag.layers.rows import sums_of_rows
from chaintag.optimization.optimizer import StepRule
from chaintag.runtime.parameters import parameter

FEATURE_RULE = StepRule(0.2, adagrad=True, eps=0.3)

_VECTOR_OFFSETS = (0, -1, 1)
_KEYS_AT_ONCE = 2**16  # stay in the processor's cache


class FeatureScores(nn.Module):
    is_wide: Tensor  # () which templates it has, as its first training settled

    def __init__(self, width: int, columns: Sequence[str], gazetteers: Sequence[Gazetteer], dictionaries: bool) -> None:
        super().__init__()
        self.kin = AmbiguityClasses()
        self.weights = SparseWeights(width)
        self.vectors = ContextVectors()
        self.classes = WordClasses()
        self.by_vector = parameter(len(_VECTOR_OFFSETS) * ContextVectors.dim, width)
        self.register_buffer("is_wide", torch.tensor(False))
        self.clues = Clues(width, columns, gazetteers, in_context=True) if columns or gazetteers else None
        self.dictionaries = DictionaryScores(width) if dictionaries else None

    @property
    def plan(self) -> Plan:
        return plan_for(bool(self.is_wide), self.classes.induced)

    def learn(self, data: Dataset) -> None:
        """Make room for the features of this training data."""
        if data.text.has_words:
            self._learn_words(data)
        if self.clues:
            self.clues.learn(data)
        if self.dictionaries:
            self.dictionaries.learn(data)

    def _learn_words(self, data: Dataset) -> None:
        """A feature that involves a neighbour must occur twice."""
        if self.weights.is_empty:
            self.is_wide.fill_(_picks_out_spans(data.counts))
        self.kin.learn(data.counts)
        self.classes.learn(data.text)
        in_training = data.text.per_token(~data.text.raw)
        plan, values = self.plan, data.cached(self._value_keys)
        neighbours = data.cached(self._neighbours)[in_training]
        groups: list[tuple[np.ndarray, np.ndarray | float]] = [(plan.joint_keys(values, neighbours), 0.5)]
        for place, types, keys in zip(plan.places, neighbours.T, plan.by_place(plan.single_keys(values)), strict=True):
            tokens = np.bincount(types, minlength=len(keys))
            groups.append((keys[tokens > 0], tokens[tokens > 0, None] / (2 if place else 1)))
        self.weights.learn(*groups)

    def own_step_rules(self) -> dict[Tensor, StepRule]:
        """For the parameters that FEATURE_RULE does not suit."""
        rules = self.clues.own_step_rules() if self.clues else {}
        if self.dictionaries:
            rules |= dict.fromkeys(self.dictionaries.parameters(), DICTIONARY_RULE)
        return rules

    def prune(self) -> None:
        """A rare name is known by many small weights, which must survive."""
        for table in self.modules():
            if isinstance(table, SparseWeights):
                table.prune(gently=bool(self.is_wide) or bool(self.dictionaries))

    def forward(self, batch: Batch) -> Tensor:
        """(N, width) scores of the tags, or of their parts."""
        scores = [self._word_scores(batch)] if batch.data.text.has_words else []
        if self.clues:
            scores.append(self.clues(batch, batch.data.cached(self._plan).dropout))
        if self.dictionaries:
            scores.append(self.dictionaries(batch))
        return sum(scores[1:], start=scores[0])

    @property
    def can_be_flat(self) -> bool:
        return not (self.clues or self.dictionaries) and self.by_vector.dtype == torch.float32

    def flat(self, data: Dataset, loops: Any) -> np.ndarray:
        """`forward` for a whole text in its own order, on the CPU, if it `can_be_flat`."""
        if loops:
            looped = self._looped()
            neighbours = types_at(data.text, looped.plan.places, loops)
            scores = looped.of_tokens(neighbours, looped.of_types(data, loops), loops)
        else:
            rows = self._token_rows(data, np.arange(len(data.text.words)))
            scores = self.weights.array().take(rows.T, 0).sum(0)
        if self.vectors.induced:
            with torch.no_grad():
                scores += self._vector_scores(data, types_at(data.text, _VECTOR_OFFSETS, loops)).numpy()
        return scores

    def _attributes(self) -> Attributes:
        return Attributes(self.plan, self.kin.numbers(), self.classes.numbers())

    def _looped(self) -> LoopedScores:
        return LoopedScores(self._attributes(), self.weights)

    def _word_scores(self, batch: Batch) -> Tensor:
        data = batch.data
        saving = saving_of_loops(len(batch.tokens))
        if self.training:  # each token drops features of its own, so it needs them one by one
            scores = self.weights(self._token_rows(data, batch.tokens), data.cached(self._plan).dropout)
        elif not torch.is_grad_enabled() and (loops := compiled.loops_on(self.by_vector, saving=saving)):
            looped = self._looped()
            neighbours = data.cached(self._neighbours).take(batch.tokens, 0)
            scores = torch.from_numpy(looped.of_tokens(neighbours, data.cached(looped.of_types, loops), loops))
        else:
            joint_rows = data.cached(self._joint_rows).take(batch.tokens, 0)
            scores = self.weights(joint_rows) + self._sum_singles_by_type(batch)
        if self.vectors.induced:
            scores = scores + self.vectors(batch, _VECTOR_OFFSETS) @ self.by_vector
        return scores

    def _vector_scores(self, data: Dataset, neighbours: np.ndarray) -> Tensor:
        """(N, width), given the types at `_VECTOR_OFFSETS`. Each type is multiplied out once."""
        vectors = nn.functional.pad(self.vectors.of(data.text.forms), (0, 0, 0, 1))  # (T + 1, dim)
        by_type = vectors @ self.by_vector.unflatten(0, (len(_VECTOR_OFFSETS), -1))  # (offsets, T + 1, width)
        return _sum_by_place(by_type.flatten(0, 1), neighbours)

    def _token_rows(self, data: Dataset, tokens: np.ndarray) -> np.ndarray:
        """(N, features)"""
        neighbours = data.cached(self._neighbours).take(tokens, 0)
        single_rows = [
            rows.take(types, 0) for rows, types in zip(data.cached(self._single_rows), neighbours.T, strict=True)
        ]
        return np.concatenate([*single_rows, data.cached(self._joint_rows).take(tokens, 0)], 1)

    def _sum_singles_by_type(self, batch: Batch) -> Tensor:
        """With no dropout, a word type's features at each place can be added up once."""
        neighbours = batch.data.cached(self._neighbours).take(batch.tokens, 0)
        return _sum_by_place(batch.data.cached(self._sums_by_type), neighbours)

    # What follows is worked out once for a text. Type T, the empty word, stands outside the sentence.

    def _plan(self, data: Dataset) -> Plan:
        return self.plan

    def _value_keys(self, data: Dataset) -> np.ndarray:
        attributes = self._attributes()
        return attributes.plan.value_keys(attributes.of(data))

    def _neighbours(self, data: Dataset) -> np.ndarray:
        """(N, places)"""
        return types_at(data.text, data.cached(self._plan).places)

    def _single_rows(self, data: Dataset) -> list[np.ndarray]:
        """For each place, (T + 1, features)."""
        plan = data.cached(self._plan)
        return plan.by_place(self.weights.rows(plan.single_keys(data.cached(self._value_keys))))

    def _sums_by_type(self, data: Dataset) -> Tensor:
        """(places * (T + 1), K)"""
        return torch.cat([self.weights(rows) for rows in self._single_rows(data)])

    def _joint_rows(self, data: Dataset) -> np.ndarray:
        """(N, joint)"""
        keys = data.cached(self._plan).joint_keys(data.cached(self._value_keys), data.cached(self._neighbours))
        rows = np.empty(keys.shape, np.int32)
        at_once = max(1, _KEYS_AT_ONCE // max(1, len(keys)))  # templates
        for low in range(0, keys.shape[1], at_once):
            rows[:, low : low + at_once] = self.weights.rows(keys[:, low : low + at_once])
        return rows


def _sum_by_place(by_type: Tensor, neighbours: np.ndarray) -> Tensor:
    """(N, width) from a block of `by_type` (places * (T + 1), width) for each place of `neighbours` (N, places)."""
    places = neighbours.shape[1]
    block_starts = np.arange(places, dtype=np.int32) * (len(by_type) // places)
    return sums_of_rows(by_type, block_starts + neighbours)


def _picks_out_spans(counts: WordCounts) -> bool:
    """Span tags do. So do tags of which one is on most tokens, such as numbers that stand for O, B-PER and so on."""
    tokens = counts.by_tag.sum(0)
    return bool(counts.span_rules or (len(tokens) > 2 and tokens.max() > 0.6 * tokens.sum()))
