"""The biRNN-CRF, whose potentials come from a neural network that has read the whole sentence (section G.3).

Forward, Viterbi and posterior decoding are shared by all models: read them in chaintag/trellis/plain.py.
"""

from __future__ import annotations

import logging
from importlib.util import find_spec
from typing import NamedTuple

if not find_spec("chaintag"):
    raise SystemExit("crf_neural.py needs the chaintag package: copy the folder chaintag/ beside it, or pip install it")

import numpy as np
import torch
from torch import Tensor, nn

from chaintag.batches import Batch, Dataset
from chaintag.inference.base import Settings
from chaintag.layers.encoders import SigmoidRNN, paired_scores
from chaintag.layers.parameters import parameter
from chaintag.models.awesome_neural import AwesomeNeuralCRF
from chaintag.models.base_crf import NeuralTagger
from chaintag.models.pretrained import PretrainedCRF
from chaintag.optimization.config import TrainConfig
from chaintag.optimization.optimizer import StepRule
from chaintag.trellis import BOUNDARY, Chain, Packing, Potentials, log_z

__all__ = ["AwesomeNeuralCRF", "ConditionalRandomFieldNeural", "PretrainedCRF"]

log = logging.getLogger("chaintag.crf_neural")

_TOO_MANY_TAGS = 150
_WORD_DIM = 32
_TAG_DIM = 32
_FEATURES_A = 16  # f^A is computed K² times a token,
_FEATURES_B = 64  # and f^B only K times


class _Context(NamedTuple):
    """What the biRNN has read around each position i, from BOS to EOS. Each is (positions, rnn_dim)."""

    two_back: Tensor  # h_{i-2}
    one_back: Tensor  # h_{i-1}
    suffix: Tensor  # h'_i


class _Factor(nn.Module):
    """The parameters U and θ of one potential function. U is split by what it multiplies."""

    def __init__(self, context_dim: int, tag_dim: int, tags: int, features: int) -> None:
        super().__init__()
        self.context = nn.Linear(context_dim, features)  # its bias multiplies the 1
        self.tags = nn.ModuleList(nn.Linear(tag_dim, features, bias=False) for _ in range(tags))
        self.theta = parameter(features, std=1.0)


class ConditionalRandomFieldNeural(NeuralTagger):
    """A CRF whose potentials φ_A and φ_B come from a biRNN (equations 41 to 46)."""

    kind = "neural"
    defaults = Settings(encoder="rnn")
    train_config = TrainConfig(lr=0.02, average=3, rounds=15, decay=1.0, patience=5)

    def build_layers(self) -> None:
        """Make the parameters. Any layer or `nn.Parameter` that is set here is trained and saved."""
        tag_dim = self.settings.tag_dim or _TAG_DIM
        if not self.encoder_owner:
            self.words = self.new_word_attributes(_WORD_DIM, std=0.1, forget=0.5)
            self.encoder = self.new_encoder(_WORD_DIM)
        self.embeddings = nn.ParameterDict(
            {
                "boundary": parameter(2, _WORD_DIM, std=0.1),  # the words BOS and EOS
                "tags": parameter(1 + len(self.counts.tags), tag_dim, std=1.0),  # bordered
            }
        )
        self.A = _Factor(2 * self.rnn_dim, tag_dim, tags=2, features=_FEATURES_A)
        self.B = _Factor(2 * self.rnn_dim + _WORD_DIM, tag_dim, tags=1, features=_FEATURES_B)

    def potentials(self, batch: Batch) -> Chain:
        """The log-potentials on the arcs of each sentence's trellis."""
        packing = batch.packing
        framed, word_rows, words, context = self.encoded(batch)
        tags = self.embeddings["tags"]

        # log φ_B = θ^B · σ(U^B [1; h_{i-1}; t; w; h'_i])  (equations 41 and 44)
        around_word = [context.one_back.index_select(0, word_rows), words, context.suffix.index_select(0, word_rows)]
        from_word = self.B.context(torch.cat(around_word, 1))
        unary = paired_scores(from_word, self.B.tags[0](tags[1:]), self.B.theta, batch.kernels)

        # log φ_A = θ^A · σ(U^A [1; h_{i-2}; s; t; h'_i])  (equations 41 and 43)
        from_s = self.A.tags[0](tags)[:, None]
        if self.unigram:
            from_s = 0 * from_s
        from_bigram = from_s + self.A.tags[1](tags)  # (K + 1, K + 1, features)
        from_context = self.A.context(torch.cat([context.two_back, context.suffix], 1))

        def arcs(rows: Tensor, bigrams: Tensor) -> Tensor:
            return paired_scores(from_context.index_select(0, rows), bigrams, self.A.theta, batch.kernels)

        start = arcs(word_rows[: packing.width], from_bigram[BOUNDARY, 1:])
        end = arcs(framed.last[: packing.width], from_bigram[1:, BOUNDARY])
        empty = arcs(framed.last[-1:], from_bigram[BOUNDARY, :1])[0, 0]  # if any sentence is empty, the last is
        return Chain.of(packing, unary, arcs(word_rows, from_bigram[1:, 1:]), start, end, empty)

    def log_likelihood(self, potentials: Potentials, tau: Tensor) -> Tensor:
        """(B,) log p(t | w), as in crf.py (equation 37)."""
        log_normalizer = log_z(potentials)
        return log_z(potentials, tau) - log_normalizer

    def encode(self, batch: Batch) -> tuple[Packing, Tensor, Tensor, _Context]:
        """Return the packing with BOS and EOS, the words' rows in it, their embeddings, and the biRNN's states."""
        framed = Packing(batch.packing.lengths + 2, self.device)  # positions 0 to n + 1, from BOS to EOS
        word_rows = batch.packing.rows_in(framed, 1)  # (N,)
        words = self.words(batch)  # (N, word_dim)
        return framed, word_rows, words, self._read(words, framed, word_rows)

    def _read(self, words: Tensor, framed: Packing, word_rows: Tensor) -> _Context:
        """Run the biRNN over BOS, the words and EOS (equation 42)."""
        bos, eos = self.embeddings["boundary"]
        inputs = bos.expand(sum(framed.sizes), -1)
        inputs = inputs.index_copy(0, framed.last, eos.expand(len(framed.last), -1))
        inputs = inputs.index_copy(0, word_rows, words)

        # Row j holds [h_j; h'_{j-1}]. One more row of zeros serves as h_{-1} and h'_{n+1}.
        states = nn.functional.pad(self.encoder(inputs, framed), (0, 0, 0, 1))
        from_left, from_right = states.split(self.rnn_dim, 1)
        two_back, one_back, one_on = framed.neighbours((-2, -1, 1)).T
        return _Context(
            two_back=from_left.index_select(0, two_back),
            one_back=from_left.index_select(0, one_back),
            suffix=from_right.index_select(0, one_on),
        )

    def before_training(self, data: Dataset, fresh: np.ndarray, config: TrainConfig) -> None:
        if (k := len(self.counts.tags)) > _TOO_MANY_TAGS:
            log.warning(f"This model scores all {k}² tag bigrams at every token, which is very slow; try --awesome")

    def step_rules(self, config: TrainConfig) -> dict[Tensor, StepRule]:
        """Adam, with short steps for the weights on embeddings, and long ones for the weights on the context.

        Adam moves all the weights on an embedding at once, which would saturate the sigmoid that they feed. The long
        steps soon give the RNN a gradient.
        """
        short, long = StepRule(0.25 * config.lr), StepRule(2 * config.lr)
        rules = super().step_rules(config)
        for factor in (self.A, self.B):
            rules |= dict.fromkeys(factor.tags.parameters(), short)
            rules |= dict.fromkeys(factor.context.parameters(), long)
        if not self.encoder_owner and isinstance(self.encoder, SigmoidRNN):
            rules[self.encoder.by_word] = short
        return rules

    def floats_per_token(self, data: Dataset) -> int:
        return 8 * len(self.counts.tags) ** 2 + 32 * self.rnn_dim + 512
