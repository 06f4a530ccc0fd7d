"""What the CRFs of crf.py and crf_neural.py need beyond the handout's equations.

`BaseCRF` has the step sizes of crf.py's model, and lets its A and B be read and assigned.
`NeuralTagger` has what the biRNN-CRFs share: the argument `rnn_dim`, and a choice of encoder.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from chaintag.batches import Batch
from chaintag.corpora.counts import OOV
from chaintag.errors import ChaintagError
from chaintag.layers.embeddings import Lexicon, WordAttributes
from chaintag.layers.encoders import ENCODERS
from chaintag.layers.transitions import Transitions
from chaintag.models.matrices import TaggerWithMatrices
from chaintag.models.tagger import Tagger
from chaintag.optimization.config import TrainConfig
from chaintag.optimization.optimizer import StepRule
from chaintag.process import check_fits
from integerize import Integerizer

_FULL_RATE = 4.0  # Adagrad's least learning rate


class BaseCRF(TaggerWithMatrices):
    """The base of crf.py's class, which builds the two layers and gives the potentials and the likelihood."""

    transitions: Transitions
    words: WordAttributes

    def emission_scores(self, batch: Batch) -> Tensor:
        """(N, K) each token's row of W^B. A word that was never tagged has OOV's, unless B was assigned by hand."""
        return self.words(batch, trust_all=self.state.set_by_hand)

    def step_rules(self, config: TrainConfig) -> dict[Tensor, StepRule]:
        """Use Adagrad, which must move a word's weights far on the few occasions that it meets the word.

        The course's rates, near 0.05, suit optimisers whose momentum does that. So a rate below `_FULL_RATE`
        damps only the first steps, and does not shorten them all.
        """
        shortfall = max(1, _FULL_RATE / config.lr)
        rule = StepRule(max(config.lr, _FULL_RATE), adagrad=True, eps=0.3 * shortfall**0.4)
        return dict.fromkeys(self.network.parameters(), rule)

    def log_tables(self) -> tuple[Tensor, Tensor]:
        emissions = self.words.table_as_used(trust_all=self.state.set_by_hand)
        return self.transitions() / self.state.temperature, emissions / self.state.temperature

    @torch.no_grad()
    def set_tables(self, transitions: Tensor, emissions: Tensor) -> None:
        if self.transitions.free is None or self.words.own is None:
            raise ChaintagError("this CRF's potentials are tied by a lexicon or tag_dim, so they cannot be assigned")
        log_a, log_b = transitions.log(), emissions.log()
        if not self.has_oov:  # then B has no column for OOV
            _, present_log_b = self.log_tables()
            log_b[OOV] = present_log_b[OOV]
        self.transitions.free.copy_(log_a[0] if self.unigram else log_a)
        self.words.own.copy_(log_b - self.words.table_without_own())
        self.state.set_by_hand = True
        self.state.temperature = 1.0


class NeuralTagger(Tagger):
    """A CRF that has an encoder of `rnn_dim` units for each direction."""

    accepts = (*Tagger.accepts, "rnn_dim", "encoder")

    rnn_dim: int

    def __init__(
        self,
        tagset: Integerizer[str],
        vocab: Integerizer[str],
        lexicon: Tensor | Lexicon | None,
        rnn_dim: int,
        unigram: bool = False,
        **settings: Any,
    ) -> None:
        if not isinstance(rnn_dim, int | np.integer) or rnn_dim < 1:
            raise ChaintagError(f"rnn_dim must be a positive whole number, not {rnn_dim!r}")
        self.rnn_dim = int(rnn_dim)
        super().__init__(tagset, vocab, lexicon, unigram, rnn_dim=rnn_dim, **settings)

    def new_encoder(self, inputs: int) -> nn.Module:
        """Return a new encoder, which maps (N, inputs) to (N, 2 * rnn_dim)."""
        if self.settings.encoder not in ENCODERS:
            raise ChaintagError(f"the encoder is one of {', '.join(ENCODERS)}, not {self.settings.encoder!r}")
        check_fits(400 * self.rnn_dim**2, f"an encoder with --rnn_dim {self.rnn_dim}")
        return ENCODERS[self.settings.encoder](inputs, self.rnn_dim)
