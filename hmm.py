"""The hidden Markov model (handout, sections A to D).

This file says what each arc of the trellis scores, and what training maximises. Change it, and tag.py runs your change.
Forward, Viterbi and posterior decoding are shared by all models: read them in chaintag/trellis/plain.py.
Smoothing, the E step and the steps of SGD are called from chaintag/models/base_hmm.py.

Shapes: a batch has B sentences with N tokens in all. There are V words and K tags. A *bordered* table of transitions
is (K + 1, K + 1): its row 0 is BOS, and its column 0 is EOS.
"""

from __future__ import annotations

from importlib.util import find_spec

if not find_spec("chaintag"):
    raise SystemExit("hmm.py needs the chaintag package: copy the folder chaintag/ beside it, or pip install it")

from torch import Tensor

from chaintag.batches import Batch
from chaintag.layers.hmm_estimation import maximize_tied_parameters, set_softmax_to_ratios
from chaintag.models.awesome_hmm import AwesomeHMM
from chaintag.models.base_hmm import BaseHMM
from chaintag.models.baseline import Baseline
from chaintag.optimization.config import TrainConfig
from chaintag.trellis import Potentials, log_z

__all__ = ["AwesomeHMM", "Baseline", "HiddenMarkovModel"]


class HiddenMarkovModel(BaseHMM):
    """p(t, w) = Π p_A(t_i | t_{i-1}) p_B(w_i | t_i), where A and B are softmaxes  (equations 1 and 15)."""

    kind = "hmm"
    train_config = TrainConfig(
        objective="likelihood", smoothing=0.001, raw_weight=0.05, lr=0.07, average=2
    )  # training's defaults

    def build_layers(self) -> None:
        """Make the parameters. Any layer or `nn.Parameter` that is set here is trained and saved."""
        k = len(self.counts.tags)
        self.transitions = self.new_transitions()  # W^A
        self.words = self.new_word_attributes(k, std=0.01)  # W^B = Θ Eᵀ  (equation 18)

    def log_tables(self) -> tuple[Tensor, Tensor]:
        """log A and log Bᵀ, from the parameters (equations 15 and 25)."""
        log_a = self.transitions().log_softmax(-1)  # bordered: log p(t | s) at [s, t]
        log_b = self.emission_weights().log_softmax(0)  # (V, K) log p(w | t) at [w, t]
        return log_a, log_b

    def potentials(self, batch: Batch) -> Potentials:
        """The log-probabilities on the arcs of each sentence's trellis."""
        log_a, log_b = self.log_tables_for(batch)  # the result of `log_tables`, which many batches share
        emissions = batch.rows_of_words(log_b)  # (N, K) log p(w_i | t)
        if self.lexicon:  # an unknown word is OOV, but may have an embedding of its own
            emissions = emissions + self.words.gain_of_unknown_words(batch)
        return self.chain(batch, emissions, log_a)

    def log_likelihood(self, potentials: Potentials, tau: Tensor) -> Tensor:
        """(B,) log p(t, w), summed over the taggings that `tau` allows (equations 1 and 3)."""
        return log_z(potentials, tau)  # the forward algorithm

    def loss(self, batch: Batch, config: TrainConfig) -> Tensor:
        """(B,) what SGD minimises (section B.3)."""
        potentials = self.potentials(batch)
        log_p = self.log_likelihood(self.with_tag_dictionary(potentials, batch), batch.tau)
        if config.objective == "conditional":  # log p(t | w) = log p(t, w) - log p(w)  (equation 33)
            is_supervised = batch.has_tags & log_p.isfinite()
            log_p = log_p - log_z(potentials).where(is_supervised, 0)
        return -log_p

    def m_step(self, transition_counts: Tensor, emission_counts: Tensor) -> None:
        """Choose the parameters that make these counts likeliest (equation 16). They are laid out like the tables."""
        if self.transitions.free is not None:  # A[s, t] = c(s, t) / c(s), or in a unigram model c(t) / c
            counts = transition_counts.sum(0) if self.unigram else transition_counts
            set_softmax_to_ratios(self.transitions.free, counts, axis=-1)
        if self.words.own is not None:  # B[t, w] = c(t, w) / c(t)
            set_softmax_to_ratios(self.words.own, emission_counts, axis=0, rest=self.words.table_without_own())

        # Embeddings share parameters among events, so there is no such formula. Follow the gradient of the equation.
        maximize_tied_parameters(self.transitions, self.words, [transition_counts, emission_counts], self.log_tables)
