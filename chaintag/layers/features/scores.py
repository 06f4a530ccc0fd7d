"""The feature CRF's unary scores: sparse features of a token in context, and word vectors around it."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from chaintag import compiled
from chaintag.corpora.batches import Batch, Dataset
from chaintag.corpora.word_counts import WordCounts
from chaintag.layers.features.classes import GRAINS, WordClasses
from chaintag.layers.features.clues import Clues
from chaintag.layers.features.contexts import ContextVectors
from chaintag.layers.features.dictionaries import DICTIONARY_RULE, DictionaryScores
from chaintag.layers.features.gazetteer import Gazetteer
from chaintag.layers.features.places import types_at
from chaintag.layers.features.plan import Plan
from chaintag.layers.features.spelling import NAMES, RARITIES, AmbiguityClasses, attribute_table, rarities
from chaintag.layers.features.tables import SparseWeights
from chaintag.layers.features.templates import NARROW, WIDE
from chaintag.optimization.optimizer import StepRule
from chaintag.runtime.devices import CPU
from chaintag.runtime.parameters import parameter

FEATURE_RULE = StepRule(0.2, adagrad=True, eps=0.3)

_VECTOR_OFFSETS = (0, -1, 1)
_KEYS_AT_ONCE = 2**16  # stay in the processor's cache
_SAVED_BY_CALL, _SAVED_BY_TOKEN = 400e-6, 0.6e-6  # seconds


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
        self._planned: tuple[Tensor, Plan] | None = None

    @property
    def plan(self) -> Plan:
        keys = self.weights.keys
        if self._planned is None or self._planned[0] is not keys:  # loading replaces them
            self._planned = keys, self._new_plan()
        return self._planned[1]

    def _new_plan(self) -> Plan:
        templates, names = (WIDE, [*NAMES, *RARITIES]) if self.is_wide else (NARROW, [*NAMES])
        if self.classes.induced:
            return Plan(templates.near_the_token(*GRAINS), [*names, *GRAINS])
        return Plan(templates, names)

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
        self._planned = None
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
            scores.append(self.clues(batch, self.plan.dropout))
        if self.dictionaries:
            scores.append(self.dictionaries(batch))
        return sum(scores[1:], start=scores[0])

    @property
    def can_be_flat(self) -> bool:
        return not (self.clues or self.dictionaries or self.vectors.induced) and self._is_float32

    @property
    def _is_float32(self) -> bool:
        return self.by_vector.dtype == torch.float32

    def flat(self, data: Dataset, loops: Any) -> np.ndarray:
        """`forward` for a whole text in its own order, on the CPU, if it `can_be_flat`."""
        if loops:
            return self._sum_in_loops(data, self._neighbours(data), loops)
        rows = self._token_rows(data, np.arange(len(data.text.words)))
        return self.weights.values.detach().numpy().take(rows.T, 0).sum(0)

    def _word_scores(self, batch: Batch) -> Tensor:
        data = batch.data
        if self.training:  # each token drops features of its own, so it needs them one by one
            scores = self.weights(self._token_rows(data, batch.tokens), self.plan.dropout)
        elif self._suits_loops(data) and (loops := loops_for_features(len(batch.tokens))):
            neighbours = data.cached(self._neighbours).take(batch.tokens, 0)
            scores = torch.from_numpy(self._sum_in_loops(data, neighbours, loops))
        else:
            joint_rows = data.cached(self._joint_rows).take(batch.tokens, 0)
            scores = self.weights(joint_rows) + self._sum_singles_by_type(batch)
        if self.vectors.induced:
            scores = scores + self.vectors(batch, _VECTOR_OFFSETS) @ self.by_vector
        return scores

    def _suits_loops(self, data: Dataset) -> bool:
        return data.device == CPU and self._is_float32 and not torch.is_grad_enabled()

    def _token_rows(self, data: Dataset, tokens: np.ndarray) -> np.ndarray:
        """(N, features)"""
        neighbours = data.cached(self._neighbours).take(tokens, 0)
        single_rows = [
            rows.take(types, 0) for rows, types in zip(data.cached(self._single_rows), neighbours.T, strict=True)
        ]
        return np.concatenate([*single_rows, data.cached(self._joint_rows).take(tokens, 0)], 1)

    def _sum_singles_by_type(self, batch: Batch) -> Tensor:
        """With no dropout, a word type's features at each place can be added up once."""
        neighbours = batch.data.cached(self._neighbours).take(batch.tokens, 0)  # (N, places)
        block_starts = np.arange(neighbours.shape[1], dtype=np.int32) * (len(batch.data.text.types) + 1)
        rows = batch.tensor(block_starts + neighbours)
        return nn.functional.embedding_bag(rows, batch.data.cached(self._sums_by_type), mode="sum")

    def _sum_in_loops(self, data: Dataset, neighbours: np.ndarray, loops: Any) -> np.ndarray:
        by_type, *tables, weights = data.cached(self._tables_for_loops, loops)
        scores = np.empty((len(neighbours), weights.shape[1]), np.float32)
        each_token = np.arange(len(neighbours) + 1)
        loops.shared_out(partial(loops.token_scores, neighbours, by_type, *tables, weights, scores), each_token)
        return scores

    # What follows is worked out once for a text. Type T, the empty word, stands outside the sentence.

    def _attributes(self, data: Dataset) -> np.ndarray:
        """(A, T + 1)"""
        forms = [*data.text.forms, ""]
        tables = [attribute_table(forms, self.kin)]
        names = self.plan.names
        if RARITIES[0] in names:
            tables.append(rarities(forms, data.counts, data.is_counted))
        if names[-1] in GRAINS:
            tables.append(self.classes.of(tables[0][NAMES.index("word")]))
        return np.concatenate(tables) if len(tables) > 1 else tables[0]

    def _value_keys(self, data: Dataset) -> np.ndarray:
        return self.plan.value_keys(self._attributes(data))

    def _neighbours(self, data: Dataset) -> np.ndarray:
        """(N, places)"""
        return types_at(data.text, self.plan.places)

    def _single_rows(self, data: Dataset) -> list[np.ndarray]:
        """For each place, (T + 1, features)."""
        plan = self.plan
        return plan.by_place(self.weights.rows(plan.single_keys(data.cached(self._value_keys))))

    def _sums_by_type(self, data: Dataset) -> Tensor:
        """(places * (T + 1), K)"""
        return torch.cat([self.weights(rows) for rows in self._single_rows(data)])

    def _joint_rows(self, data: Dataset) -> np.ndarray:
        """(N, joint)"""
        keys = self.plan.joint_keys(data.cached(self._value_keys), data.cached(self._neighbours))
        rows = np.empty(keys.shape, np.int32)
        at_once = max(1, _KEYS_AT_ONCE // max(1, len(keys)))  # templates
        for low in range(0, keys.shape[1], at_once):
            rows[:, low : low + at_once] = self.weights.rows(keys[:, low : low + at_once])
        return rows

    def _tables_for_loops(self, data: Dataset, loops: Any) -> tuple[Any, ...]:
        plan, index, weights = self.plan, self.weights.index().tables, self.weights.values.detach().numpy()
        tables = plan.values, plan.singles, plan.parts, len(plan.places)
        by_type, part_keys = loops.type_scores(self._attributes(data), *tables, index, weights)
        return by_type, part_keys, plan.parts, index, weights


def loops_for_features(tokens: int) -> Any:
    return compiled.loops(_SAVED_BY_CALL + _SAVED_BY_TOKEN * tokens)


def _picks_out_spans(counts: WordCounts) -> bool:
    """Span tags do. So do tags of which one is on most tokens, such as numbers that stand for O, B-PER and so on."""
    tokens = counts.by_tag.sum(0)
    return bool(counts.span_rules or (len(tokens) > 2 and tokens.max() > 0.6 * tokens.sum()))
