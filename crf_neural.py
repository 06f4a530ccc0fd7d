"""CRFs whose potentials come from a neural network that has read the whole sentence (section G.3)."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from chaintag import ChaintagError
from chaintag.batches import Batch, Dataset
from chaintag.encoders import ENCODERS, Characters, paired_scores
from chaintag.encoders.recurrent import SigmoidRNN
from chaintag.features import FEATURE_RULE, FeatureScores
from chaintag.memory import check_fits, parameter
from chaintag.settings import Settings
from chaintag.training import Recipe, Rule
from chaintag.transitions import Transitions
from chaintag.trellis import Chain, Packing, Potentials
from corpus import Tag, Word
from integerize import Integerizer
from lexicon import Lexicon, WordAttributes
from tagger import Tagger

__all__ = ["AwesomeNeuralCRF", "ConditionalRandomFieldNeural"]


class _NeuralTagger(Tagger):
    accepts = (*Tagger.accepts, "rnn_dim", "encoder")

    def __init__(
        self,
        tagset: Integerizer[Tag],
        vocab: Integerizer[Word],
        lexicon: Tensor | Lexicon | None,
        rnn_dim: int,
        unigram: bool = False,
        **settings: Any,
    ) -> None:
        if not isinstance(rnn_dim, int | np.integer) or rnn_dim < 1:
            raise ChaintagError(f"rnn_dim must be a positive whole number, not {rnn_dim!r}")
        self.rnn_dim = int(rnn_dim)
        super().__init__(tagset, vocab, lexicon, unigram, rnn_dim=rnn_dim, **settings)

    def _encoder(self, inputs: int) -> nn.Module:
        if self.settings.encoder not in ENCODERS:
            raise ChaintagError(f"the encoder is one of {', '.join(ENCODERS)}, not {self.settings.encoder!r}")
        check_fits(400 * self.rnn_dim**2, f"an encoder with --rnn_dim {self.rnn_dim}")
        return ENCODERS[self.settings.encoder](inputs, self.rnn_dim)


class ConditionalRandomFieldNeural(_NeuralTagger):
    """The handout's biRNN-CRF, equations 41 to 46."""

    kind = "neural"
    defaults = Settings(encoder="rnn")
    recipe = Recipe(lr=0.02, average=3, rounds=15, decay=1.0, patience=5)
    _WORD_DIM = _TAG_DIM = 32
    _FEATURES_A, _FEATURES_B = 16, 64  # f^A is computed K² times a token, and f^B only K times

    def _build(self) -> None:
        settings, word, around = self.settings, self._WORD_DIM, 2 * self.rnn_dim
        tag = settings.tag_dim or self._TAG_DIM
        self.words = WordAttributes(self.census, word, self.lexicon, settings, std=0.1, forget=0.5)
        self.encoder = self._encoder(word)
        self.embeddings = nn.ParameterDict(
            {"boundary": parameter(2, word, std=0.1), "tags": parameter(1 + len(self.census.tags), tag, std=1.0)}
        )
        # U^A and U^B, split by what they multiply: the context (with the 1), and each tag.
        self.A = _Factor(around, tag, 2, self._FEATURES_A)
        self.B = _Factor(around + word, tag, 1, self._FEATURES_B)

    def _potentials(self, batch: Batch) -> Chain:
        packing, d = batch.packing, self.rnn_dim
        framed = Packing(packing.lengths + 2, self.device)  # positions 0 to n + 1, from BOS to EOS
        real, eos = packing.rows_in(framed, 1), framed.last

        words, (bos_word, eos_word) = self.words(batch), self.embeddings["boundary"]
        inputs = bos_word.expand(sum(framed.sizes), -1).index_copy(0, eos, eos_word.expand(len(eos), -1))
        inputs = inputs.index_copy(0, real, words)
        # Row j holds [h_j; h'_{j-1}] (equation 42). The extra row of zeros is h_{-1} and h'_{n+1}.
        h, h_ = nn.functional.pad(self.encoder(inputs, framed), (0, 0, 0, 1)).split(d, 1)
        two_back, one_back, one_on = framed.neighbours((-2, -1, 1)).T
        suffix = h_.index_select(0, one_on)  # h'_i

        # log φ_B = θ^B · σ(U^B [1; h_{i-1}; t; w; h'_i])  (equations 41 and 44)
        tags = self.embeddings["tags"]  # bordered: row 0 is BOS before a tag, and EOS after one
        context = torch.cat([h.index_select(0, one_back[real]), words, suffix.index_select(0, real)], 1)
        unary = paired_scores(self.B.context(context), self.B.tags[0](tags[1:]), self.B.theta)

        # log φ_A = θ^A · σ(U^A [1; h_{i-2}; s; t; h'_i])  (equations 41 and 43); a unigram model has no s
        bigrams = self.A.tags[0](tags)[:, None] * self.settings.order + self.A.tags[1](tags)  # (K + 1, K + 1, H)
        context = self.A.context(torch.cat([h.index_select(0, two_back), suffix], 1))

        def arcs(rows: Tensor, pairs: Tensor) -> Tensor:
            return paired_scores(context.index_select(0, rows), pairs, self.A.theta)

        start, end = arcs(real[: packing.width], bigrams[0, 1:]), arcs(eos[: packing.width], bigrams[1:, 0])
        empty = arcs(eos[-1:], bigrams[0, :1])[0, 0]  # if any sentence is empty, the last is
        return Chain.of(packing, unary, arcs(real, bigrams[1:, 1:]), start, end, empty)

    def _rules(self, recipe: Recipe) -> list[tuple[Tensor, Rule]]:
        """Adam moves all the weights on an embedding at once, which would saturate the sigmoid that they feed.

        So those take short steps. The weights on the context take long ones, or the RNN gets no gradient for a while.
        """
        shares = dict.fromkeys([*self.A.tags.parameters(), *self.B.tags.parameters()], 0.25)
        shares |= dict.fromkeys([*self.A.context.parameters(), *self.B.context.parameters()], 2.0)
        if isinstance(self.encoder, SigmoidRNN):
            shares[self.encoder.by_word] = 0.25
        return [(p, Rule(recipe.lr * shares.get(p, 1))) for p in self.network.parameters()]

    def _floats_per_token(self, data: Dataset) -> int:
        return 8 * len(self.census.tags) ** 2 + 32 * self.rnn_dim + 512


class _Factor(nn.Module):
    """The parameters U and θ of one potential function."""

    def __init__(self, context: int, tag: int, tags: int, features: int) -> None:
        super().__init__()
        self.context = nn.Linear(context, features)
        self.tags = nn.ModuleList(nn.Linear(tag, features, bias=False) for _ in range(tags))
        self.theta = parameter(features, std=1.0)


class AwesomeNeuralCRF(_NeuralTagger):
    """A BiLSTM-CRF over words, affixes and characters, which votes with a feature CRF trained beside it.

    The two make different mistakes. Trained on one loss, the network would only patch the features' gaps.
    """

    kind = "neural-awesome"
    defaults = Settings(encoder="lstm")
    recipe = Recipe(lr=0.004, cost=2.0, average=3, bucketed=True, decay=1.0, rounds=12, patience=4)
    _DIM, _DROPOUT = 64, 0.4
    _VOTE = 0.5  # the network's share

    def _build(self) -> None:
        k, settings, dim = len(self.census.tags), self.settings, self._DIM
        self.words = WordAttributes(self.census, dim, self.lexicon, settings, std=0.05, forget=4)
        self.characters, self.features = Characters(dim), FeatureScores(k)
        self.by_vector = nn.Linear(self.features.vectors.dim, dim, bias=False)
        self.encoder = self._encoder(3 * dim)
        self.output = nn.Linear(2 * self.rnn_dim + 3 * dim, k)
        self.transitions = Transitions(k, settings.order, settings.tag_dim)
        self.feature_transitions = Transitions(k, settings.order, settings.tag_dim)

    def _members(self, batch: Batch) -> list[Potentials]:
        return [self._neural(batch), self._sparse(batch)]

    def _potentials(self, batch: Batch) -> Chain:
        return self._neural(batch) * self._VOTE + self._sparse(batch) * (1 - self._VOTE)

    def _neural(self, batch: Batch) -> Chain:
        words = self.words(batch) + self.by_vector(self.features.vectors(batch, (0,)))
        inputs = self._drop(torch.cat([words, self.characters(batch)], 1))
        states = self.encoder(inputs, batch.packing) if len(inputs) else inputs.new_zeros(0, 2 * self.rnn_dim)
        unary = self.output(torch.cat([self._drop(states), inputs], 1))
        return Chain.bordered(batch.packing, unary, self.transitions())

    def _sparse(self, batch: Batch) -> Chain:
        return Chain.bordered(batch.packing, self.features(batch), self.feature_transitions())

    def _drop(self, values: Tensor) -> Tensor:
        if not self.network.training:
            return values
        return values * torch.rand_like(values).ge_(self._DROPOUT).div_(1 - self._DROPOUT)  # quicker than nn.Dropout

    def _start(self, data: Dataset, fresh: np.ndarray, recipe: Recipe) -> None:
        self.features.learn(data)
        self.features.vectors.learn(data.text)
        self.characters.learn(data)

    def _rules(self, recipe: Recipe) -> list[tuple[Tensor, Rule]]:
        linear = {*self.features.parameters(), *self.feature_transitions.parameters(), *self.transitions.parameters()}
        return [(p, FEATURE_RULE if p in linear else Rule(recipe.lr)) for p in self.network.parameters()]

    def _tidy(self) -> None:
        self.features.tidy()

    def _floats_per_token(self, data: Dataset) -> int:
        return 16 * len(self.census.tags) + 16 * self.rnn_dim + 1024
