"""A text in one model's numbering, and the batches cut from it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from .census import Census
from .text import Text
from .trellis import Packing

T = TypeVar("T")


class Dataset:
    """`closed` asks a generative model to treat all unknown words as the one event OOV, whatever their spelling."""

    def __init__(self, text: Text, census: Census, device: torch.device, closed: bool = False) -> None:
        self.text, self.census, self.device, self.closed = text, census, device, closed
        self.weights = np.ones(len(text), np.float32)  # (S,) of each sentence in training
        self._prepared: dict[Callable[[Dataset], Any], Any] = {}

    @cached_property
    def word_ids(self) -> np.ndarray:
        """(T,) the census's number for each of the text's types."""
        return self.census.word_ids(self.text.forms)

    @cached_property
    def tag_ids(self) -> np.ndarray:
        """(N,)"""
        return self.census.tag_ids(self.text)

    def prepared(self, prepare: Callable[[Dataset], T]) -> T:
        """`prepare(self)`, worked out once however many batches ask. Training's dataset outlives a step, so
        there it must not depend on trained values.
        """
        if prepare not in self._prepared:
            self._prepared[prepare] = prepare(self)
        return self._prepared[prepare]

    def batches(self, size: int, sentences: np.ndarray | None = None) -> Iterator[Batch]:
        """All sentences, or those given, longest first, in batches of about `size` tokens even if padded."""
        sentences = np.arange(len(self.text)) if sentences is None else sentences
        sentences = sentences[np.argsort(-self.text.lengths[sentences], kind="stable")]
        while len(sentences):
            count = max(1, size // max(1, int(self.text.lengths[sentences[0]])))
            yield Batch(self, sentences[:count])
            sentences = sentences[count:]


class Batch:
    """B sentences with N tokens. Everything of length N is in packed order."""

    def __init__(self, data: Dataset, sentences: np.ndarray) -> None:
        self.data, self.sentences = data, sentences
        self.packing = Packing(data.text.lengths[sentences], data.device)
        self.tokens = self.packing.locate(data.text.offsets[sentences])  # (N,) places in the text
        self.types = data.text.words[self.tokens]  # (N,) in the text's numbering

    @cached_property
    def words(self) -> np.ndarray:
        """(N,) in the census's numbering."""
        return self.data.word_ids[self.types]

    @cached_property
    def tags(self) -> Tensor:
        """(N,) the given tags, or -1."""
        return self.tensor(self.data.tag_ids[self.tokens])

    @property
    def weights(self) -> Tensor:
        """(B,)"""
        return self.tensor(self.data.weights[self.sentences])

    def sentences_of(self, marked: np.ndarray) -> np.ndarray:
        """The sentences, in the text's numbering, that hold any token marked in `marked` (N,)."""
        return np.unique(np.searchsorted(self.data.text.offsets, self.tokens[marked], "right") - 1)

    def tensor(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(array).to(self.data.device)
