"""The unknown-word model: p(tag | spelling), learned from rare words because new words resemble them."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor, nn

from ..census import Census
from ..memory import parameter
from ..training import Optimizer, Rule
from .spelling import AFFIXES, KIN, SHAPES, Kin, conjoin, spell
from .tables import SparseWeights

_RARE = 30  # tagged tokens, at most
_STEPS, _L2 = 50, 0.4


def fit_softmax(logits: Callable[[], Tensor], parameters: Sequence[Tensor], targets: Tensor) -> None:
    """Fit softmax(logits()) (n, K) to the counts `targets` (n, K), by full-batch Adagrad with an L2 penalty."""
    optimizer = Optimizer([(p, Rule(0.6, adagrad=True, eps=0.1)) for p in parameters], average=2)
    for _ in range(_STEPS):
        with torch.enable_grad():
            gradients = torch.autograd.grad(-(logits().log_softmax(1) * targets).sum(), parameters)
        optimizer.step([p.detach() * _L2 + g for p, g in zip(parameters, gradients, strict=True)])
    with optimizer.averaged():
        averages = [p.detach() for p in parameters]
    for p, average in zip(parameters, averages, strict=True):
        p.data = average


class Guesser(nn.Module):
    """A log-linear model over affixes, shapes, the tags of kindred words such as the lower-case form, and vectors."""

    templates: tuple[str, ...] = (*AFFIXES, *SHAPES, *KIN)

    def __init__(self, tags: int, dim: int) -> None:
        super().__init__()
        self.kin, self.weights, self.by_vector = Kin(), SparseWeights(tags), parameter(dim, tags)

    def learn(self, census: Census, vectors: Tensor) -> None:
        """Fit afresh, given the `vectors` (V, dim) of the census's words. Each rare word type is one example."""
        self.kin.learn(census)
        rare, forms = census.rare(_RARE), list(census.words)
        keys = self._keys([forms[i] for i in rare])
        self.weights.prune(np.inf)
        self.weights.learn((keys, 0.5))  # a feature of just one word says nothing about others
        self.by_vector.data.zero_()
        rows, vectors = self.weights.rows(keys), vectors[rare]
        targets = torch.from_numpy(census.evidence(rare) / census.support[rare, None]).to(vectors)
        self.train()
        fit_softmax(
            lambda: self.weights(rows, dropout=0.15) + vectors @ self.by_vector, list(self.parameters()), targets
        )
        self.eval()

    def forward(self, forms: Sequence[str], vectors: Tensor) -> Tensor:
        """(len(forms), K) logits."""
        return self.weights(self.weights.rows(self._keys(forms))) + vectors @ self.by_vector

    def _keys(self, forms: Sequence[str]) -> np.ndarray:
        return conjoin(spell(forms, self.kin), self.templates)
