"""The hidden Markov model (handout, sections A to D).

A model only says what each arc of the trellis scores. For the forward, backward and Viterbi
algorithms that then run on those scores, read chaintag/trellis/plain.py. To see their tables for a
sentence, call `model.trellis(sentence)`.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from chaintag import trellis
from chaintag.batches import Batch, Dataset
from chaintag.corpora.numbering import from_bordered
from chaintag.corpora.text import Text
from chaintag.corpora.word_counts import OOV
from chaintag.layers.markov import fitting, smoothing
from chaintag.layers.markov.generation import Process
from chaintag.layers.markov.smoothing import Counts
from chaintag.layers.markov.trigrams import trigram_potentials
from chaintag.layers.parameters import corner
from chaintag.layers.rows import rows_of
from chaintag.models.awesome_hmm import AwesomeHMM
from chaintag.models.baseline import Baseline
from chaintag.models.matrices import TaggerWithMatrices
from chaintag.optimization.em import EM
from chaintag.optimization.method import Method
from chaintag.optimization.recipe import Recipe
from chaintag.optimization.sgd import SGD
from chaintag.trellis import Chain, Potentials

__all__ = ["AwesomeHMM", "Baseline", "HiddenMarkovModel"]


class HiddenMarkovModel(TaggerWithMatrices):
    """p(t, w) = Π p_A(t_i | t_{i-1}) p_B(w_i | t_i), where A and B are softmaxes  (equations 1 and 15).

    Inside, the two *tables* are log A, bordered, and log Bᵀ (V, K). Neither has room for the
    events that section C.4 rules out. SGD and EM share one objective: the log-likelihood of the
    corpus, plus that of the pseudo-counts which smooth it.
    """

    kind = "hmm"
    generative = True
    orders = (0, 1, 2)
    methods: ClassVar[tuple[str, ...]] = ("sgd", "em", "hard-em", "mc-em")
    objectives = ("likelihood", "conditional")
    recipe = Recipe(objective="likelihood", smoothing=0.001, raw_weight=0.05, lr=0.07, average=2)

    # The model

    def build_layers(self) -> None:
        self.transitions = self.new_transitions()  # W^A
        self.words = self.new_word_attributes(len(self.counts.tags), std=0.01)  # W^B = Θ Eᵀ  (equation 18)

    def log_tables(self) -> tuple[Tensor, Tensor]:
        """log A, bordered, and log Bᵀ (V, K), from the parameters."""
        self.updateAB()
        log_a = self.transitions().log_softmax(-1)  # equation 25
        log_b = self._emission_logits().log_softmax(0)
        return log_a, log_b

    def _emission_logits(self) -> Tensor:
        logits = self.words.table()
        if self.has_oov:
            return logits
        return logits.index_fill(0, torch.tensor(OOV, device=self.device), -math.inf)

    def potentials(self, batch: Batch) -> Potentials:
        return self._potentials(batch, *batch.data.cached(self._log_tables_for))

    def _log_tables_for(self, data: Dataset) -> tuple[Tensor, Tensor]:
        """The tables, in a form that a text can cache, so that the softmaxes are not taken again for each batch."""
        return self.log_tables()

    def _potentials(self, batch: Batch, log_a: Tensor, log_b: Tensor) -> Potentials:
        emissions = rows_of(log_b, batch.words, batch.loops)  # (N, K) log p(w_i | t)
        if self.lexicon and not batch.data.closed_vocabulary:
            emissions = emissions + self.words.gain_of_unknown_words(batch)
        if self.settings.order == 2:
            return trigram_potentials(batch, emissions, log_a)
        return Chain.bordered(batch.packing, emissions, log_a)

    def generative_process(self) -> Process:
        a, b = (table.exp().cpu().numpy() for table in self.log_tables())
        return Process(
            transition=lambda r, s: a[r, s] if self.settings.order == 2 else a[s],
            emission=lambda t: b[:, from_bordered(t)],
            tags=from_bordered(np.arange(len(a))).tolist(),  # a state is just a tag
        )

    # Counting (section B.1), which is where training starts

    def before_training(self, data: Dataset, fresh: np.ndarray, recipe: Recipe) -> None:
        """Begin from smoothed counts. A trained model keeps its parameters, and counts only what is new to it."""
        if self.state.estimated_size == self.counts.by_tag.shape:
            return
        guess = smoothing.guess_tags(self.words, adopt=not self._is_trained)
        counts = self._starting_counts(data, recipe)
        counts = counts.plus(smoothing.pseudo_counts(data, guess, recipe.smoothing, self.transitions.axes))
        smoothing.make_raw_words_possible(counts, data, guess)
        if self._is_trained:
            smoothing.keep_trained(counts, self._trained_probabilities(), data)
        self.set_tables(*self._tensors(counts))

    def _starting_counts(self, data: Dataset, recipe: Recipe) -> Counts:
        return smoothing.observed_counts(data, data.tags, self.transitions.axes)

    @property
    def _is_trained(self) -> bool:
        return self.state.estimated_size != (0, 0)

    def _trained_probabilities(self) -> Counts:
        """A and Bᵀ for the words and tags that the model had before it grew."""
        v, k = self.state.estimated_size
        transitions = self.transitions()[corner((k + 1,) * self.transitions.axes)].softmax(-1)
        emissions = self._emission_logits()[:v, :k].softmax(0)
        return Counts(transitions.cpu().numpy(), emissions.cpu().numpy())

    def set_tables(self, transitions: Tensor, emissions: Tensor) -> None:
        """Make A and B the ratios of these counts (equation 16), or as near as the parameters allow."""
        if not self.has_oov:
            emissions[OOV] = 0
        tied = []  # parameters that serve several events, and so have no closed form
        if self.transitions.free is None:
            tied += list(self.transitions.parameters())
        else:
            fitting.set_softmax(self.transitions.free, transitions.sum(0) if self.unigram else transitions, axis=-1)
        if self.words.own is None:
            tied += list(self.words.parameters())
        else:
            fitting.set_softmax(self.words.own, emissions, axis=0, rest=self.words.table_without_own())
        if tied:
            counts, tokens = [transitions, emissions], emissions.sum()
            fitting.maximize_by_lbfgs(tied, lambda: fitting.log_likelihood(counts, self.log_tables()) / tokens)
        self.state.estimated_size = emissions.shape[0], emissions.shape[1]

    # EM (section B.5) and SGD (section B.3)

    def recipe_for(self, text: Text) -> Recipe:
        """The recipe, with at most 64 steps in a pass, since each step renormalises the whole vocabulary."""
        return replace(self.recipe, minibatch_size=max(128, len(text) // 64))

    def training_method(self, data: Dataset, recipe: Recipe) -> Method | None:
        """SGD or EM, as the recipe says, on the corpus and its pseudo-counts."""
        guess = smoothing.guess_tags(self.words)
        pseudo_counts = self._tensors(smoothing.pseudo_counts(data, guess, recipe.smoothing, self.transitions.axes))
        if recipe.method == "sgd":
            return self._sgd(data, recipe, pseudo_counts)
        return self._em(data, recipe, pseudo_counts)

    def training_potentials(self, batch: Batch, tables: Sequence[Tensor]) -> Potentials:
        return self.with_tag_dictionary(self._potentials(batch, *tables), batch)

    def _em(self, data: Dataset, recipe: Recipe, pseudo_counts: tuple[Tensor, Tensor]) -> EM:
        def maximize(*expected: Tensor) -> None:
            self._maximize(expected, pseudo_counts, recipe)

        return EM(self, maximize, data, recipe.method, self.batch_tokens(data))

    def _maximize(self, expected: Sequence[Tensor], pseudo_counts: Sequence[Tensor], recipe: Recipe) -> None:
        """The M step, from the expected counts of the transitions and of the emissions."""
        self.set_tables(*(counts + pseudo for counts, pseudo in zip(expected, pseudo_counts, strict=True)))

    def _sgd(self, data: Dataset, recipe: Recipe, pseudo_counts: tuple[Tensor, Tensor]) -> SGD:
        share_of_a_sentence = 1 / float(data.weights.sum())  # of the pseudo-counts

        def loss(batch: Batch) -> Tensor:
            tables = self.log_tables()
            losses = -trellis.log_z(self.training_potentials(batch, tables), batch.tau)  # equations 1 and 3
            if recipe.objective == "conditional":  # equation 33, for the sentences that have tags
                log_p_words = trellis.log_z(self._potentials(batch, *tables))
                has_tags = batch.tensor(~data.text.raw[batch.sentences])
                return losses + log_p_words.where(has_tags & losses.isfinite(), 0)
            prior = share_of_a_sentence * fitting.log_likelihood(pseudo_counts, tables)
            return losses - (prior - prior.detach())  # its gradient counts, but the loss shown is the corpus's

        rules = fitting.damped_rules(self.transitions, self.words, data, recipe)
        return SGD(loss, rules, data, recipe, self.batch_tokens(data))

    def _tensors(self, counts: Counts) -> tuple[Tensor, Tensor]:
        like = next(self.network.parameters())
        return torch.from_numpy(counts.transitions).to(like), torch.from_numpy(counts.emissions).to(like)

    def floats_per_token(self, data: Dataset) -> int:
        for_lattice = 8192 if self.settings.order == 2 else 0
        return super().floats_per_token(data) + for_lattice
