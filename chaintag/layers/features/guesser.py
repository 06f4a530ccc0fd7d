"""The unknown-word model: p(tag | spelling), learned from rare words because new words resemble them."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor, nn

from chaintag.compiled import Loops
from chaintag.corpora.word_counts import WordCounts
from chaintag.features.spelling import OF_AN_UNKNOWN_WORD, conjoin, spell
from chaintag.layers.features.tables import AmbiguityClasses, SparseWeights
from chaintag.layers.parameters import parameter
from chaintag.optimization.optimizer import Optimizer, StepRule

_RARE = 30  # tagged tokens, at most
_STEPS = 50
_L2 = 0.4
_DROPOUT = 0.15


def fit_softmax(logits: Callable[[], Tensor], parameters: Sequence[Tensor], targets: Tensor) -> None:
    """Fit softmax(logits()) (n, K) to the counts `targets` (n, K), by full-batch Adagrad with an L2 penalty."""
    optimizer = Optimizer(dict.fromkeys(parameters, StepRule(0.6, adagrad=True, eps=0.1)), average=2)
    for _ in range(_STEPS):
        with torch.enable_grad():
            loss = -(logits().log_softmax(1) * targets).sum()
            gradients = torch.autograd.grad(loss, parameters)
        optimizer.step([p.detach() * _L2 + gradient for p, gradient in zip(parameters, gradients, strict=True)])
    with optimizer.averaged():
        averages = [p.detach().clone() for p in parameters]
    for p, average in zip(parameters, averages, strict=True):
        p.data = average


class Guesser(nn.Module):
    """A log-linear model over affixes, shapes, the tags of kindred words such as the lower-case form, and vectors."""

    templates: tuple[str, ...] = OF_AN_UNKNOWN_WORD

    def __init__(self, tags: int, dim: int) -> None:
        super().__init__()
        self.dim = dim
        self.kin = AmbiguityClasses()
        self.weights = SparseWeights(tags)
        self.by_vector = parameter(dim, tags)

    def learn(self, counts: WordCounts, vectors: Tensor, loops: Loops) -> None:
        """Fit afresh, given the `vectors` (V, dim) of the words. Each rare word type is one example."""
        self.kin.learn(counts)
        rare = counts.rare(_RARE)
        forms = list(counts.words)
        keys = self._keys([forms[word] for word in rare])

        self.weights.clear()
        self.weights.learn((keys, 0.5))  # a feature of just one word says nothing about others
        self.by_vector.data.zero_()
        rows = self.weights.rows(keys)
        rare_vectors = vectors[rare]
        targets = torch.from_numpy(counts.distinct_by_tag(rare) / counts.times_tagged[rare, None]).to(vectors)

        def logits() -> Tensor:
            return self.weights(rows, _DROPOUT, loops) + rare_vectors @ self.by_vector

        self.train()
        fit_softmax(logits, list(self.parameters()), targets)
        self.eval()
        self.weights.prune()

    def forward(self, forms: Sequence[str], vectors: Tensor) -> Tensor:
        """(len(forms), K) the logits of each word's tags."""
        return self.weights(self.weights.rows(self._keys(forms))) + vectors @ self.by_vector

    def _keys(self, forms: Sequence[str]) -> np.ndarray:
        return conjoin(spell(forms, self.kin.keyed_rows()), self.templates)
