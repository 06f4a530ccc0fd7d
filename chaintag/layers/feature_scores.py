"""The feature CRF's unary scores.

`FeatureScores` sums the sparse features of a token in context, and the word vectors around it. It adds the scores of
`ExternalFeatures`, from `--features` and `--gazetteer`, and `DictionaryScores`, from the user's own dictionaries.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from chaintag.batches import Batch, Dataset
from chaintag.corpora.text import TokenTable
from chaintag.corpora.token_data import Dictionaries
from chaintag.features.external import Entries, ExternalKeys, entry_keys, lower_and_shape, number_keys
from chaintag.features.extract import VECTOR_OFFSETS, Attributes, FeaturePlan, plan_for, token_chunks
from chaintag.features.gazetteer import Gazetteer
from chaintag.features.places import Surroundings, surroundings_of
from chaintag.features.spelling import attribute_table
from chaintag.features.templates import NARROW, STYLES, templates_for
from chaintag.layers.context_vectors import ContextVectors
from chaintag.layers.parameters import parameter
from chaintag.layers.sparse import AmbiguityClasses, SparseWeights, Table
from chaintag.layers.word_classes import WordClasses
from chaintag.optimization.optimizer import StepRule

FEATURE_RULE = StepRule(0.2, adagrad=True, eps=0.3)
_GAZETTEER_RULE = StepRule(1.0, adagrad=True, eps=0.3)  # long steps, or the words' features learn the names first
# A large eps makes a feature's step grow with its evidence, as its weight would under an L2 penalty.
DICTIONARY_RULE = StepRule(1.0, adagrad=True, eps=10.0)

_MAX_SHOWN = 0.5  # the greatest share of the training sentences that are shown a gazetteer's matches
_ENOUGH_NEW_NAMES = 0.15  # the share of a gazetteer's names that must be new for it to be shown so often
_FEW_NUMBERS = 4  # a token with more has them scaled down, so that an embedding does not drown other features
_FEW_ENTRIES = 18  # in a token's dictionary; with more, training is slowed


class FeatureScores(nn.Module):
    """The trainable weights of the features. inference/frozen_scores.py sums the same ones in a finished model."""

    style: Tensor  # () the index of its templates in STYLES, which its first training chooses

    def __init__(self, width: int, columns: Sequence[str], gazetteers: Sequence[Gazetteer], dictionaries: bool) -> None:
        super().__init__()
        self.kin = AmbiguityClasses()
        self.weights = SparseWeights(width)
        self.vectors = ContextVectors()
        self.classes = WordClasses()
        self.by_vector = parameter(len(VECTOR_OFFSETS) * ContextVectors.dim, width)
        self.register_buffer("style", torch.tensor(STYLES.index(NARROW)))
        self.clues: ExternalFeatures | None = None
        if columns or gazetteers:
            self.clues = ExternalFeatures(width, ExternalKeys(columns, gazetteers, in_context=True))
        self.dictionaries = DictionaryScores(width) if dictionaries else None

    @property
    def plan(self) -> FeaturePlan:
        """The feature templates in use, laid out for extraction."""
        return plan_for(int(self.style), self.classes.induced)

    @property
    def is_wide(self) -> bool:
        """Whether the model has more templates than the narrow set for parts of speech."""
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
        """Make room for the features of words. A feature that involves a neighbour must occur twice."""
        if self.weights.is_empty:
            self.style.fill_(STYLES.index(templates_for(data.text, data.counts)))
        self.kin.learn(data.counts)
        self.classes.learn(data.text)
        in_training = data.text.per_token(~data.text.raw)
        plan, neighbours = self.plan, data.cached(self._surroundings).types[in_training]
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
        scores = self.weights(self._feature_rows(batch), batch.data.cached(self._plan).dropout, batch.kernels)
        if self.vectors.induced:
            scores = scores + self.vectors(batch, VECTOR_OFFSETS) @ self.by_vector
        return scores

    def _feature_rows(self, batch: Batch) -> np.ndarray:
        """(N, features) the row of weights for each feature of each token."""
        data = batch.data
        neighbours = data.cached(self._surroundings).types.take(batch.tokens, 0)
        rows_by_place = data.cached(self._single_rows)
        singles = [rows.take(types, 0) for rows, types in zip(rows_by_place, neighbours.T, strict=True)]
        return np.concatenate([*singles, data.cached(self._joint_rows).take(batch.tokens, 0)], 1)

    # `Dataset.cached` works out what follows once for a text. Type T, the empty word, stands outside the sentence.

    def _plan(self, data: Dataset) -> FeaturePlan:
        return self.plan

    def _value_keys(self, data: Dataset) -> np.ndarray:
        """The hashed values that the templates take from each of those words."""
        attributes = Attributes(self.plan, self.kin.keyed_rows(), self.classes.keyed_rows(), data.counts)
        words = data.cached(self._surroundings).words
        return self.plan.value_keys(attributes.of(words, data.kernels, data.is_counted))

    def _surroundings(self, data: Dataset) -> Surroundings:
        """The words around each token that the templates read."""
        return surroundings_of(data.text, self.plan.places, self.plan.runs, data.kernels)

    def _single_rows(self, data: Dataset) -> list[np.ndarray]:
        """For each place, the rows (words around, features) that each word has there."""
        rows = self.weights.rows(self.plan.single_keys(data.cached(self._value_keys)), data.kernels)
        return [rows[features].T.copy() for features in self.plan.singles_by_place]

    def _joint_keys(self, data: Dataset, neighbours: np.ndarray) -> np.ndarray:
        """(joint, N) the keys of the joint features of the tokens that have these `neighbours`."""
        plan = self.plan
        part_keys = plan.part_keys(data.cached(self._value_keys))
        return np.concatenate(
            [plan.joint_keys(part_keys, neighbours[chunk]) for chunk in token_chunks(len(neighbours))], 1
        )

    def _joint_rows(self, data: Dataset) -> np.ndarray:
        """(N, joint) the row of each joint feature of each token."""
        keys = self._joint_keys(data, data.cached(self._surroundings).types)
        return np.concatenate(
            [self.weights.rows(keys[:, chunk].T, data.kernels) for chunk in token_chunks(keys.shape[1])]
        )


class ExternalFeatures(nn.Module):
    """Maps each token to `width` numbers: the sum of the weights of its features from columns and gazetteers."""

    def __init__(self, width: int, features: ExternalKeys, std: float = 0.0) -> None:
        super().__init__()
        self.of_columns = SparseWeights(width, std)
        self.of_names = SparseWeights(width, std)
        self._features = features

    def learn(self, data: Dataset) -> None:
        """Make room for the features that occur twice."""
        in_training = data.text.per_token(~data.text.raw)
        if self._features.columns:
            self.of_columns.learn((self._column_keys(data)[in_training], 0.5))
        if self._features.gazetteers:
            keys, present = self._name_keys(data)
            is_ever_shown = data.cached(self._chances_of_showing) > 0
            self.of_names.learn((keys[present & in_training[:, None] & is_ever_shown], 0.5))

    def own_step_rules(self) -> dict[Tensor, StepRule]:
        """The step rule for the gazetteers' weights, for a model in which those are scores of tags."""
        return {self.of_names.values: _GAZETTEER_RULE}

    def forward(self, batch: Batch, dropout: float = 0.0) -> Tensor:
        parts = []
        if self._features.columns:
            rows = batch.data.cached(self._column_rows).take(batch.tokens, 0)  # (N, features)
            parts.append(self.of_columns(rows, dropout, batch.kernels))
        if self._features.gazetteers:
            rows = batch.data.cached(self._name_rows).take(batch.tokens, 0)  # (N, features)
            if self.training:
                text = batch.data.text
                draws = torch.rand(len(text), device="cpu").numpy()[text.sentence_of(batch.tokens)]  # (N,)
                rows *= draws[:, None] < batch.data.cached(self._chances_of_showing)
            parts.append(self.of_names(rows, dropout, batch.kernels))
        return sum(parts[1:], start=parts[0])

    def _chances_of_showing(self, data: Dataset) -> np.ndarray:
        """(features,) the chance that a training sentence is shown each feature of a name.

        A list covers the training names better than new ones, so the model must also learn to do without it. One that
        has only the training names would be trusted wrongly, and adds nothing, so it is never shown.
        """
        new_names = np.array(
            [1 - data.cached(gazetteer_coverage, gazetteer) for gazetteer in self._features.gazetteers]
        )
        chances = _MAX_SHOWN * (new_names / _ENOUGH_NEW_NAMES).clip(max=1) ** 2
        return chances.repeat(self._features.features_of_a_gazetteer)

    def _column_rows(self, data: Dataset) -> np.ndarray:
        return self.of_columns.rows(self._column_keys(data), data.kernels)

    def _name_rows(self, data: Dataset) -> np.ndarray:
        keys, present = self._name_keys(data)
        return self.of_names.rows(keys, data.kernels) * present

    def _column_keys(self, data: Dataset) -> np.ndarray:
        """(N, features) the keys of the features from columns."""
        return self._features.column_keys(data.text, data.cached(_word_attributes), data.kernels).T

    def _name_keys(self, data: Dataset) -> tuple[np.ndarray, np.ndarray]:
        """(N, features) the keys of the features from gazetteers, and whether each is present."""
        roles = data.cached(self._name_roles)
        keys, present = self._features.name_keys(roles, data.text, data.cached(_word_attributes), data.kernels)
        return keys.T, present.T.copy()

    def _name_roles(self, data: Dataset) -> np.ndarray:
        return self._features.name_roles(data.text)


def gazetteer_coverage(data: Dataset, gazetteer: Gazetteer) -> float:
    """The share of the gazetteer's names that occur in the tagged sentences."""
    return gazetteer.share_in(data.text.select(~data.text.raw))


def _word_attributes(data: Dataset) -> np.ndarray:
    """(N, 2) the attributes of each token's word that templates join with external features."""
    return lower_and_shape(attribute_table(data.text.forms, None, data.kernels))[data.text.words]


class DictionaryScores(nn.Module):
    """The weights of the entries in the tokens' dictionaries of features.

    Numbers are standardised, so that one learning rate suits all.
    """

    def __init__(self, tags: int) -> None:
        super().__init__()
        self.weights = SparseWeights(tags)
        self.scales = Table(torch.zeros(1, 2))  # each number's mean and standard deviation

    def learn(self, data: Dataset) -> None:
        """Make room for the entries of the tagged sentences."""
        dictionaries = _dictionaries(data.text).select(data.text.per_token(~data.text.raw))
        keys = entry_keys(dictionaries)  # (P,)
        uses = np.bincount(dictionaries.entries)  # (P,)
        present = dictionaries.amounts != 0
        self._learn_scales(keys[present], dictionaries.amounts[present], uses[present])
        self.weights.learn((keys[present], uses[present]), (number_keys(self.scales.key_array()), 1))

    def _learn_scales(self, keys: np.ndarray, amounts: np.ndarray, uses: np.ndarray) -> None:
        """Find each new numeric feature's mean and deviation. An old one keeps its own, which its weights depend on."""
        distinct, which, distinct_amounts = np.unique(keys, return_inverse=True, return_counts=True)
        totals = np.bincount(which, uses)
        means = np.bincount(which, uses * amounts) / totals
        deviations = np.sqrt(np.bincount(which, uses * (amounts - means[which]) ** 2) / totals)

        new = (distinct_amounts > 1) & (self.scales.rows(distinct) == 0)
        numbers_in_a_token = totals[new].sum() / totals[new].max(initial=1)
        deviations *= np.sqrt(max(1, numbers_in_a_token / _FEW_NUMBERS))
        scales = torch.from_numpy(np.stack([means, deviations], 1)[new]).float()
        old_scales = self.scales.values[1:].cpu()
        self.scales.replace(np.append(self.scales.key_array(), distinct[new]), torch.cat([old_scales, scales]))

    def forward(self, batch: Batch) -> Tensor:
        """(N, K) the scores of each token's dictionary."""
        entries = batch.data.cached(self._entries)
        token_entries = entries.of(batch.tokens)  # (N, F)
        dropout = 1 - 1 / slowdown_factor(batch.data.text)
        scores = self.weights(entries.indicator_rows.take(token_entries), dropout, batch.kernels)
        if not self.scales.is_empty:
            rows, numbers = entries.number_rows.take(token_entries), entries.numbers.take(token_entries)
            scores = scores + self.weights.weighted(rows, numbers)
        return scores

    def _entries(self, data: Dataset) -> Entries:
        return Entries(_dictionaries(data.text), self.weights.index(), self.scales.keyed_rows())


def slowdown_factor(text: TokenTable) -> float:
    """A factor from 1 to 2 by which to slow training when tokens have many features, since those soon overfit."""
    entries_per_token = len(_dictionaries(text).entries) / max(1, len(text.words))
    return float(np.clip(entries_per_token / _FEW_ENTRIES, 1, 2))


def _dictionaries(text: TokenTable) -> Dictionaries:
    assert text.dictionaries is not None  # the model has checked
    return text.dictionaries
