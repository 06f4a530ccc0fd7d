"""The dev data with a model's potentials, so that trying one more temperature or penalty does not run the model."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import torch

from chaintag.batches import Batch
from chaintag.core.decoding import decode
from chaintag.core.model import Model
from chaintag.corpora.text import Text
from chaintag.scoring.scorer import Scorer
from chaintag.tagging.choices import Decoding
from chaintag.trellis import Potentials


class ScoredText:
    """A text with a model's potentials for it, which hold good until the model's parameters change."""

    def __init__(self, model: Model, text: Text) -> None:
        self._model = model
        self._text = text
        self._potentials: dict[bytes, Potentials] = {}

    def batches(self) -> Iterator[Batch]:
        data = self._model.dataset(self._text)
        return data.shown_batches(self._model.batch_tokens(data))

    @torch.no_grad()
    def potentials(self, batch: Batch) -> Any:
        key = batch.sentences.tobytes()
        if key not in self._potentials:
            self._potentials[key] = self._model.potentials(batch)
        return self._potentials[key]

    def f1(self, outside_penalty: float) -> float:
        tagging = decode(self._model, self._text, Decoding(outside_penalty=outside_penalty), self.potentials)
        _, f1 = Scorer.of(self._text, tagging, self._model).headline()
        return f1
