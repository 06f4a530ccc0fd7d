"""The linear-chain conditional random field, with potentials that do not depend on position (section G.2).

It runs on the same trellis as the HMM. Only the scores differ, and the loss: see chaintag/optimization/objectives.py.
"""

from __future__ import annotations

import torch
from torch import Tensor

from chaintag.batches import Batch
from chaintag.corpora.word_counts import OOV
from chaintag.errors import ChaintagError
from chaintag.models.awesome_crf import AwesomeCRF
from chaintag.models.matrices import TaggerWithMatrices
from chaintag.optimization.optimizer import StepRule
from chaintag.optimization.recipe import Recipe
from chaintag.trellis import Chain

__all__ = ["CRF", "AwesomeCRF", "ConditionalRandomField"]

_FULL_RATE = 4.0


class ConditionalRandomField(TaggerWithMatrices):
    """φ_A(s, t) = exp W^A[s, t] and φ_B(t, w) = exp W^B[t, w], where W^B = Θ Eᵀ  (equations 40 and 18)."""

    kind = "crf"
    recipe = Recipe(lr=_FULL_RATE, average=2, decay=1.0, rounds=20, patience=5)

    def build_layers(self) -> None:
        self.transitions = self.new_transitions()  # W^A
        self.words = self.new_word_attributes(len(self.counts.tags))  # W^B

    def potentials(self, batch: Batch) -> Chain:
        self.updateAB()
        unary = self.words(batch, trust_all=self.state.set_by_hand)  # (N, K) log φ_B
        return Chain.bordered(batch.packing, unary, self.transitions())

    def step_rules(self, recipe: Recipe) -> dict[Tensor, StepRule]:
        """Adagrad, which must move a word far on the few times that it is met.

        The course's rates, near 0.05, suit optimisers whose momentum does that. So a rate below the
        full one damps the first steps, and does not shorten them all.
        """
        shortfall = max(1, _FULL_RATE / recipe.lr)
        rule = StepRule(max(recipe.lr, _FULL_RATE), adagrad=True, eps=0.3 * shortfall**0.4)
        return dict.fromkeys(self.network.parameters(), rule)

    # The matrices A and B

    def log_tables(self) -> tuple[Tensor, Tensor]:
        self.updateAB()
        emissions = self.words.table_as_used(trust_all=self.state.set_by_hand)
        return self.transitions() / self.state.temperature, emissions / self.state.temperature

    @torch.no_grad()
    def set_tables(self, transitions: Tensor, emissions: Tensor) -> None:
        if self.transitions.free is None or self.words.own is None:
            raise ChaintagError("this CRF's potentials are tied by a lexicon or tag_dim, so they cannot be assigned")
        log_a, log_b = transitions.log(), emissions.log()
        if not self.has_oov:  # then B has no column for it
            _, present_log_b = self.log_tables()
            log_b[OOV] = present_log_b[OOV]
        self.transitions.free.copy_(log_a[0] if self.unigram else log_a)
        self.words.own.copy_(log_b - self.words.table_without_own())
        self.state.set_by_hand = True
        self.state.temperature = 1.0


CRF = ConditionalRandomField
