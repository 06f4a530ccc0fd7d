"""Features from what the user knows: the columns of `--features`, and the names of `--gazetteer`."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from chaintag.corpora.batches import Batch, Dataset
from chaintag.corpora.text import Text
from chaintag.layers.features.gazetteer import NO_MATCH, Gazetteer
from chaintag.layers.features.keys import Strings, mix, salts
from chaintag.layers.features.spelling import Spelling, spell
from chaintag.layers.features.tables import SparseWeights
from chaintag.layers.features.templates import CLUE, OF_A_COLUMN, OF_A_NAME, Window
from chaintag.optimization.optimizer import StepRule

_MOST_SHOWN = 0.5  # of the training sentences
_ENOUGH_NEW_NAMES = 0.15  # of a gazetteer's
_NAME_RULE = StepRule(1.0, adagrad=True, eps=0.3)  # long steps, or the words' own features learn the names first


class Clues(nn.Module):
    """(N, width). A network finds the context for itself, so it takes them without: not `in_context`."""

    def __init__(
        self, width: int, columns: Sequence[str], gazetteers: Sequence[Gazetteer], in_context: bool, std: float = 0.0
    ) -> None:
        super().__init__()
        self.of_columns = SparseWeights(width, std)
        self.of_names = SparseWeights(width, std)
        self._columns = columns
        self._gazetteers = gazetteers
        self._column_templates = OF_A_COLUMN if in_context else OF_A_COLUMN[:1]
        self._name_templates = OF_A_NAME if in_context else OF_A_NAME[:1]

    def learn(self, data: Dataset) -> None:
        """Make room for those that occur twice."""
        in_training = data.text.per_token(~data.text.raw)
        if self._columns:
            self.of_columns.learn((self._column_keys(data)[in_training], 0.5))
        if self._gazetteers:
            keys, present = self._name_keys(data)
            is_ever_shown = data.cached(self._chances_of_showing) > 0
            self.of_names.learn((keys[present & in_training[:, None] & is_ever_shown], 0.5))

    def own_step_rules(self) -> dict[Tensor, StepRule]:
        """For clues that are scores of tags."""
        return {self.of_names.values: _NAME_RULE}

    def forward(self, batch: Batch, dropout: float = 0.0) -> Tensor:
        parts = []
        if self._columns:
            parts.append(self.of_columns(batch.data.cached(self._column_rows).take(batch.tokens, 0), dropout))
        if self._gazetteers:
            rows = batch.data.cached(self._name_rows).take(batch.tokens, 0)  # (N, features)
            if self.training:
                text = batch.data.text
                draws = torch.rand(len(text), device="cpu").numpy()[text.sentence_of(batch.tokens)]  # (N,)
                rows *= draws[:, None] < batch.data.cached(self._chances_of_showing)
            parts.append(self.of_names(rows, dropout))
        return sum(parts[1:], start=parts[0])

    def _chances_of_showing(self, data: Dataset) -> np.ndarray:
        """(features,) to a training sentence.

        A list covers the training names better than new ones, so the model must also learn to do without it.
        One that has only the training names would be trusted wrongly, and adds nothing, so it is never shown.
        """
        new_names = np.array([1 - data.cached(share_in_tagged, gazetteer) for gazetteer in self._gazetteers])
        chances = _MOST_SHOWN * (new_names / _ENOUGH_NEW_NAMES).clip(max=1) ** 2
        return chances.repeat(2 * len(self._name_templates))  # as written, and in any case

    def _column_rows(self, data: Dataset) -> np.ndarray:
        return self.of_columns.rows(self._column_keys(data))

    def _name_rows(self, data: Dataset) -> np.ndarray:
        keys, present = self._name_keys(data)
        return self.of_names.rows(keys) * present

    def _column_keys(self, data: Dataset) -> np.ndarray:
        """(N, features)"""
        text, spelling = data.text, data.cached(_spelling)
        keys = []
        for i, name in enumerate(self._columns):
            values, cells = text.columns[name]
            clue = mix(Strings.of(values).whole(), *salts("cell"))[cells]
            keys += [_key(template, clue, spelling, text, f"column {i}") for template in self._column_templates]
        return np.stack(keys, 1)

    def _name_keys(self, data: Dataset) -> tuple[np.ndarray, np.ndarray]:
        """(N, features) keys, and whether each is present. That a token is in no name is not a feature."""
        text, spelling = data.text, data.cached(_spelling)
        keys, present = [], []
        for i, gazetteer in enumerate(self._gazetteers):
            for case, clue in enumerate(data.cached(_roles, gazetteer).T):
                for template in self._name_templates:
                    offset, _ = template[0]
                    keys.append(_key(template, clue, spelling, text, f"gazetteer {i} {case}"))
                    present.append(text.neighbours(clue, offset, outside=NO_MATCH) != NO_MATCH)
        return np.stack(keys, 1), np.stack(present, 1)


def _spelling(data: Dataset) -> Spelling:
    return spell(data.text.forms)


def _roles(data: Dataset, gazetteer: Gazetteer) -> np.ndarray:
    return gazetteer.roles(data.text)


def share_in_tagged(data: Dataset, gazetteer: Gazetteer) -> float:
    return gazetteer.share_in(data.text.select(~data.text.raw))


def _key(template: Window, clue: np.ndarray, spelling: Spelling, text: Text, salt: str) -> np.ndarray:
    """(N,) from each token's `clue` and its word's attributes."""
    parts = [
        text.neighbours(clue if attribute == CLUE else spelling[attribute][text.words], offset, outside=0)
        for offset, attribute in template
    ]
    return mix(*parts, *salts(f"{salt} {template}"))
