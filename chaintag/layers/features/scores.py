"""The feature CRF's unary scores: sparse features of a token in context, and word vectors around it."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from chaintag.corpora.batches import Batch, Dataset
from chaintag.corpora.word_counts import WordCounts
from chaintag.layers.features.classes import GRAINS, WordClasses
from chaintag.layers.features.clues import Clues
from chaintag.layers.features.contexts import ContextVectors
from chaintag.layers.features.dictionaries import DICTIONARY_RULE, DictionaryScores
from chaintag.layers.features.gazetteer import Gazetteer
from chaintag.layers.features.keys import mix, salts
from chaintag.layers.features.places import types_at
from chaintag.layers.features.spelling import AmbiguityClasses, Spelling, attribute_of, conjoin, rarities, spell
from chaintag.layers.features.tables import SparseWeights
from chaintag.layers.features.templates import NARROW, WIDE, Templates
from chaintag.optimization.optimizer import StepRule
from chaintag.runtime.parameters import parameter

FEATURE_RULE = StepRule(0.2, adagrad=True, eps=0.3)

_VECTOR_OFFSETS = (0, -1, 1)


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
    def templates(self) -> Templates:
        templates = WIDE if self.is_wide else NARROW
        return templates.near_the_token(*GRAINS) if self.classes.induced else templates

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
        if not len(self.weights.keys):
            self.is_wide.fill_(_picks_out_spans(data.counts))
        self.kin.learn(data.counts)
        self.classes.learn(data.text)
        in_training = data.text.per_token(~data.text.raw)
        groups: list[tuple[np.ndarray, np.ndarray | float]] = [(self._joint_keys(data)[in_training], 0.5)]
        types_by_place = data.cached(self._neighbours)[in_training].T
        for place, types, keys in zip(self.templates.singles, types_by_place, self._single_keys(data), strict=True):
            tokens = np.bincount(types, minlength=len(keys))[:, None]
            groups.append((keys, tokens / 2 if place else tokens))
        self.weights.learn(*groups)

    def own_step_rules(self) -> dict[Tensor, StepRule]:
        """For the parameters that FEATURE_RULE does not suit."""
        rules = self.clues.own_step_rules() if self.clues else {}
        if self.dictionaries:
            rules |= dict.fromkeys(self.dictionaries.parameters(), DICTIONARY_RULE)
        return rules

    def prune(self) -> None:
        for table in self.modules():
            if isinstance(table, SparseWeights):
                table.prune()

    def forward(self, batch: Batch) -> Tensor:
        """(N, width) scores of the tags, or of their parts."""
        scores = [self._word_scores(batch)] if batch.data.text.has_words else []
        if self.clues:
            scores.append(self.clues(batch, self.templates.dropout))
        if self.dictionaries:
            scores.append(self.dictionaries(batch))
        return sum(scores[1:], start=scores[0])

    def _word_scores(self, batch: Batch) -> Tensor:
        neighbours = batch.data.cached(self._neighbours).take(batch.tokens, 0)  # (N, places)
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
        rows_by_place = batch.data.cached(self._single_rows)
        single_rows = [rows.take(types, 0) for rows, types in zip(rows_by_place, neighbours.T, strict=True)]
        return self.weights(np.concatenate([*single_rows, joint_rows], 1), self.templates.dropout)

    def _sum_singles_by_type(self, batch: Batch, neighbours: np.ndarray) -> Tensor:
        """With no dropout, a word type's features at each place can be added up once."""
        block_starts = np.arange(len(self.templates.singles), dtype=np.int32) * (len(batch.data.text.types) + 1)
        rows = batch.tensor(block_starts + neighbours)
        return nn.functional.embedding_bag(rows, batch.data.cached(self._sums_by_type), mode="sum")

    # What follows is worked out once for a text. Type T, the empty word, stands outside the sentence.

    def _spelling(self, data: Dataset) -> Spelling:
        forms = [*data.text.forms, ""]
        spelling = spell(forms, self.kin)
        if self.classes.induced:
            spelling |= self.classes.of(spelling["word"])
        return spelling | rarities(forms, data.counts, data.is_counted) if self.is_wide else spelling

    def _neighbours(self, data: Dataset) -> np.ndarray:
        """(N, places)"""
        return types_at(data.text, self.templates.singles)

    def _single_keys(self, data: Dataset) -> list[np.ndarray]:
        """For each place, (T + 1, features)."""
        spelling = data.cached(self._spelling)
        return [conjoin(spelling, templates, salt=str(place)) for place, templates in self.templates.singles.items()]

    def _single_rows(self, data: Dataset) -> list[np.ndarray]:
        return [self.weights.rows(keys) for keys in self._single_keys(data)]

    def _sums_by_type(self, data: Dataset) -> Tensor:
        """(places * (T + 1), K)"""
        return torch.cat([self.weights(rows) for rows in self._single_rows(data)])

    def _joint_keys(self, data: Dataset) -> np.ndarray:
        """(N, joint). Each part is scrambled once for each type, so a token costs only additions."""
        spelling = data.cached(self._spelling)
        types_by_place = data.cached(self._neighbours).T.astype(np.int64, order="C")
        types = dict(zip(self.templates.singles, types_by_place, strict=True))
        keys = np.zeros((len(self.templates.joint), len(data.text.words)), np.uint64)
        for template_keys, parts in zip(keys, self.templates.joint, strict=True):
            for place, attribute in parts:
                (salt,) = salts(f"{place} of {parts}")
                values = attribute_of(spelling, attribute)
                by_type = mix(values, salt, values)
                template_keys += by_type.take(types[place])
        return keys.T

    def _joint_rows(self, data: Dataset) -> np.ndarray:
        """(N, joint)"""
        keys = self._joint_keys(data)
        rows = np.empty(keys.shape, np.int32)
        for template in range(len(self.templates.joint)):  # one at a time, which stays in the processor's cache
            rows[:, template] = self.weights.rows(keys[:, template])
        return rows


def _picks_out_spans(counts: WordCounts) -> bool:
    """Span tags do. So do tags of which one is on most tokens, such as numbers that stand for O, B-PER and so on."""
    tokens = counts.by_tag.sum(0)
    return bool(counts.span_rules or (len(tokens) > 2 and tokens.max() > 0.6 * tokens.sum()))
