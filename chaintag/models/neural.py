"""What the neural CRFs share: the argument `rnn_dim`, and a choice of encoder."""

from __future__ import annotations

from typing import Any

import numpy as np
from torch import Tensor, nn

from chaintag.errors import ChaintagError
from chaintag.layers.encoders import ENCODERS
from chaintag.layers.lexicon import Lexicon
from chaintag.models.tagger import Tagger
from chaintag.runtime.memory import check_fits
from integerize import Integerizer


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
        """A new encoder, from (N, inputs) to (N, 2 * rnn_dim)."""
        if self.settings.encoder not in ENCODERS:
            raise ChaintagError(f"the encoder is one of {', '.join(ENCODERS)}, not {self.settings.encoder!r}")
        check_fits(400 * self.rnn_dim**2, f"an encoder with --rnn_dim {self.rnn_dim}")
        return ENCODERS[self.settings.encoder](inputs, self.rnn_dim)
