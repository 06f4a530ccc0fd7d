"""The feature CRF's unary scores: sparse features of a token in context, and word vectors around it."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from chaintag.batches import Batch, Dataset
from chaintag.corpora.text import TokenTable
from chaintag.corpora.token_data import Dictionaries
from chaintag.features.external import Entries, ExternalKeys, as_numbers, entry_keys, of_words
from chaintag.features.extract import VECTOR_OFFSETS, Attributes, FeaturePlan, chunks, plan_for
from chaintag.features.gazetteer import Gazetteer
from chaintag.features.places import Surroundings, look_around
from chaintag.features.spelling import attribute_table
from chaintag.features.templates import NARROW, STYLES, templates_for
from chaintag.layers.context_vectors import ContextVectors
from chaintag.layers.parameters import parameter
from chaintag.layers.sparse import AmbiguityClasses, SparseWeights, Table
from chaintag.layers.word_classes import WordClasses
from chaintag.optimization.optimizer import StepRule

# The weights of the features from `--features` and `--gazetteer`.


_MOST_SHOWN = 0.5  # of the training sentences
_ENOUGH_NEW_NAMES = 0.15  # of a gazetteer's
_NAME_RULE = StepRule(1.0, adagrad=True, eps=0.3)  # long steps, or the words' own features learn the names first


class ExternalFeatures(nn.Module):
    """Maps each token to `width` numbers, the sum of the weights of its clues."""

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
        """The step rule for the weights of names, where those are scores of tags."""
        return {self.of_names.values: _NAME_RULE}

    def forward(self, batch: Batch, dropout: float = 0.0) -> Tensor:
        parts = []
        if self._features.columns:
            parts.append(
                self.of_columns(batch.data.cached(self._column_rows).take(batch.tokens, 0), dropout, batch.kernels)
            )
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
        new_names = np.array([1 - data.cached(share_in_tagged, gazetteer) for gazetteer in self._features.gazetteers])
        chances = _MOST_SHOWN * (new_names / _ENOUGH_NEW_NAMES).clip(max=1) ** 2
        return chances.repeat(self._features.features_of_a_gazetteer)

    def _column_rows(self, data: Dataset) -> np.ndarray:
        return self.of_columns.rows(self._column_keys(data), data.kernels)

    def _name_rows(self, data: Dataset) -> np.ndarray:
        keys, present = self._name_keys(data)
        return self.of_names.rows(keys, data.kernels) * present

    def _column_keys(self, data: Dataset) -> np.ndarray:
        """(N, features) the keys of the features from columns."""
        return self._features.column_keys(data.text, data.cached(_words), data.kernels).T

    def _name_keys(self, data: Dataset) -> tuple[np.ndarray, np.ndarray]:
        """(N, features) keys, and whether each is present."""
        roles = data.cached(self._name_roles)
        keys, present = self._features.name_keys(roles, data.text, data.cached(_words), data.kernels)
        return keys.T, present.T.copy()

    def _name_roles(self, data: Dataset) -> np.ndarray:
        return self._features.name_roles(data.text)


def _words(data: Dataset) -> np.ndarray:
    return of_words(attribute_table(data.text.forms, None, data.kernels))[data.text.words]


def share_in_tagged(data: Dataset, gazetteer: Gazetteer) -> float:
    """The share of the gazetteer's names that occur in the tagged sentences."""
    return gazetteer.share_in(data.text.select(~data.text.raw))


# Scores from the user's own dictionaries of features.


# A large eps makes a feature's step grow with its evidence, as its weight would under an L2 penalty.
DICTIONARY_RULE = StepRule(1.0, adagrad=True, eps=10.0)

_FEW_NUMBERS = 4  # more than this share their size, so that an embedding does not drown the other features
_FEW_ENTRIES = 18  # in a token's dictionary


def crowding(text: TokenTable) -> float:
    """From 1 to 2, how many times over its dictionaries have entries enough. Many soon learn the data by heart."""
    return float(np.clip(len(_dictionaries(text).entries) / max(1, len(text.words)) / _FEW_ENTRIES, 1, 2))


class DictionaryScores(nn.Module):
    """The weights of dictionaries' entries. Numbers are standardised, so that one learning rate suits all."""

    def __init__(self, tags: int) -> None:
        super().__init__()
        self.weights = SparseWeights(tags)
        self.scales = Table(torch.zeros(1, 2))  # each number's mean and standard deviation

    def learn(self, data: Dataset) -> None:
        dictionaries = _dictionaries(data.text).select(data.text.per_token(~data.text.raw))
        keys = entry_keys(dictionaries)  # (P,)
        uses = np.bincount(dictionaries.entries)  # (P,)
        present = dictionaries.amounts != 0
        self._learn_scales(keys[present], dictionaries.amounts[present], uses[present])
        self.weights.learn((keys[present], uses[present]), (as_numbers(self.scales.known()), 1))

    def _learn_scales(self, keys: np.ndarray, amounts: np.ndarray, uses: np.ndarray) -> None:
        """Find each new number's mean and deviation. An old one keeps those that its weights depend on."""
        distinct, which, kinds_of_amount = np.unique(keys, return_inverse=True, return_counts=True)
        totals = np.bincount(which, uses)
        means = np.bincount(which, uses * amounts) / totals
        deviations = np.sqrt(np.bincount(which, uses * (amounts - means[which]) ** 2) / totals)

        new = (kinds_of_amount > 1) & (self.scales.rows(distinct) == 0)
        numbers_in_a_token = totals[new].sum() / totals[new].max(initial=1)
        deviations *= np.sqrt(max(1, numbers_in_a_token / _FEW_NUMBERS))
        scales = torch.from_numpy(np.stack([means, deviations], 1)[new]).float()
        old_scales = self.scales.values[1:].cpu()
        self.scales.replace(np.append(self.scales.known(), distinct[new]), torch.cat([old_scales, scales]))

    def forward(self, batch: Batch) -> Tensor:
        """(N, K) the scores of each token's dictionary."""
        entries = batch.data.cached(self._entries)
        of_tokens = entries.of(batch.tokens)  # (N, F)
        dropout = 1 - 1 / crowding(batch.data.text)
        scores = self.weights(entries.indicator_rows.take(of_tokens), dropout, batch.kernels)
        if not self.scales.is_empty:
            scores = scores + self.weights.weighted(
                entries.number_rows.take(of_tokens), entries.numbers.take(of_tokens)
            )
        return scores

    def _entries(self, data: Dataset) -> Entries:
        return Entries(_dictionaries(data.text), self.weights.index(), self.scales.keyed_rows())


def _dictionaries(text: TokenTable) -> Dictionaries:
    assert text.dictionaries is not None  # the model has checked
    return text.dictionaries


# The feature CRF's unary scores: sparse features of a token in context, and word vectors around it.


FEATURE_RULE = StepRule(0.2, adagrad=True, eps=0.3)


class FeatureScores(nn.Module):
    """The trainable weights of the features. inference/frozen_scores.py sums the same ones in a finished model."""

    style: Tensor  # () which of the STYLES of templates it has, as its first training settled

    def __init__(self, width: int, columns: Sequence[str], gazetteers: Sequence[Gazetteer], dictionaries: bool) -> None:
        super().__init__()
        self.kin = AmbiguityClasses()
        self.weights = SparseWeights(width)
        self.vectors = ContextVectors()
        self.classes = WordClasses()
        self.by_vector = parameter(len(VECTOR_OFFSETS) * ContextVectors.dim, width)
        self.register_buffer("style", torch.tensor(STYLES.index(NARROW)))
        self.clues = (
            ExternalFeatures(width, ExternalKeys(columns, gazetteers, in_context=True))
            if columns or gazetteers
            else None
        )
        self.dictionaries = DictionaryScores(width) if dictionaries else None

    @property
    def plan(self) -> FeaturePlan:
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
        scores = self.weights(self._feature_rows(batch), batch.data.cached(self._plan).dropout, batch.kernels)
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

    def _plan(self, data: Dataset) -> FeaturePlan:
        return self.plan

    def _value_keys(self, data: Dataset) -> np.ndarray:
        attributes = Attributes(self.plan, self.kin.keyed_rows(), self.classes.keyed_rows(), data.counts)
        words = data.cached(self._around).words
        return self.plan.value_keys(attributes.of(words, data.kernels, data.is_counted))

    def _around(self, data: Dataset) -> Surroundings:
        return look_around(data.text, self.plan.places, self.plan.runs, data.kernels)

    def _single_rows(self, data: Dataset) -> list[np.ndarray]:
        """For each place, the rows (words around, features) that each word has there."""
        rows = self.weights.rows(self.plan.single_keys(data.cached(self._value_keys)), data.kernels)
        return [rows[features].T.copy() for features in self.plan.singles_by_place]

    def _joint_keys(self, data: Dataset, neighbours: np.ndarray) -> np.ndarray:
        """(joint, N) the keys of the joint features of the tokens that have these `neighbours`."""
        plan = self.plan
        part_keys = plan.part_keys(data.cached(self._value_keys))
        return np.concatenate([plan.joint_keys(part_keys, neighbours[some]) for some in chunks(len(neighbours))], 1)

    def _joint_rows(self, data: Dataset) -> np.ndarray:
        """(N, joint) the row of each joint feature of each token."""
        keys = self._joint_keys(data, data.cached(self._around).types)
        return np.concatenate([self.weights.rows(keys[:, some].T, data.kernels) for some in chunks(keys.shape[1])])
