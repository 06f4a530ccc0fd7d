"""What the HMM of hmm.py needs beyond the handout's equations: starting from smoothed counts, and running EM or SGD."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from chaintag.batches import Batch, Dataset
from chaintag.corpora.counts import OOV
from chaintag.corpora.tags import from_bordered
from chaintag.corpora.text import TokenTable
from chaintag.layers import hmm_estimation
from chaintag.layers.embeddings import WordAttributes
from chaintag.layers.hmm_estimation import Counts, GenerativeProcess, trigram_potentials
from chaintag.layers.parameters import leading_block
from chaintag.layers.transitions import Transitions
from chaintag.models.matrices import TaggerWithMatrices
from chaintag.optimization import TrainingMethod
from chaintag.optimization.config import TrainConfig
from chaintag.optimization.em import EM
from chaintag.optimization.sgd import SGD
from chaintag.trellis import Potentials


class BaseHMM(TaggerWithMatrices):
    """The base of hmm.py's class, which builds the two layers and gives the tables, the loss and the M step.

    The two *tables* are log A, bordered, and log Bᵀ (V, K). Neither has room for the events that section C.4 rules
    out. SGD and EM share one objective: the log-likelihood of the corpus, plus that of the pseudo-counts.
    """

    generative = True
    orders = (0, 1, 2)
    methods: ClassVar[tuple[str, ...]] = ("sgd", "em", "hard-em", "mc-em")
    objectives = ("likelihood", "conditional")

    transitions: Transitions
    words: WordAttributes

    def m_step(self, transition_counts: Tensor, emission_counts: Tensor) -> None:
        """Choose the parameters that make these counts likeliest."""
        raise NotImplementedError

    # Scoring

    def emission_weights(self) -> Tensor:
        """(V, K) W^B, transposed. If the vocabulary has no OOV, that row is -∞."""
        weights = self.words.table()
        if self.has_oov:
            return weights
        return weights.index_fill(0, torch.tensor(OOV, device=self.device), -math.inf)

    def log_tables_for(self, batch: Batch) -> Sequence[Tensor]:
        """Return the tables of the present training step, or else ones computed once for the batch's whole text."""
        return batch.log_tables or batch.data.cached(self._log_tables_for_text)

    def _log_tables_for_text(self, data: Dataset) -> Sequence[Tensor]:
        """`log_tables`, in the form of a method that `Dataset.cached` can use as its key."""
        return self.log_tables()

    def chain_of_tags(self, batch: Batch, emissions: Tensor, transitions: Tensor) -> Potentials:
        if self.settings.order == 2:
            return trigram_potentials(batch, emissions, transitions)
        return super().chain_of_tags(batch, emissions, transitions)

    def generative_process(self) -> GenerativeProcess:
        self.updateAB()
        a, b = (table.exp().cpu().numpy() for table in self.log_tables())
        return GenerativeProcess(
            transition=lambda r, s: a[r, s] if self.settings.order == 2 else a[s],
            emission=lambda t: b[:, from_bordered(t)],
            tags=from_bordered(np.arange(len(a))).tolist(),  # a state is just a tag
        )

    def floats_per_token(self, data: Dataset) -> int:
        for_lattice = 8192 if self.settings.order == 2 else 0
        return super().floats_per_token(data) + for_lattice

    # Counting (section B.1), which is where training starts

    def before_training(self, data: Dataset, fresh: np.ndarray, config: TrainConfig) -> None:
        """Begin from smoothed counts. A trained model keeps its parameters, and counts only what is new to it."""
        if self.state.estimated_size == self.counts.by_tag.shape:
            return
        guess = hmm_estimation.guess_tags(self.words, adopt=not self.is_trained)
        counts = self._starting_counts(data, config)
        counts = counts.plus(hmm_estimation.pseudo_counts(data, guess, config.smoothing, self.transitions.axes))
        hmm_estimation.make_raw_words_possible(counts, data, guess)
        if self.is_trained:
            hmm_estimation.keep_trained_proportions(counts, self._trained_probabilities(), data)
        self.set_tables(*self._as_tensors(counts))

    def _starting_counts(self, data: Dataset, config: TrainConfig) -> Counts:
        """Return the counts that training starts from, before smoothing."""
        return hmm_estimation.observed_counts(data, data.tags, self.transitions.axes)

    @property
    def is_trained(self) -> bool:
        return self.state.estimated_size != (0, 0)

    def _trained_probabilities(self) -> Counts:
        """A and Bᵀ for the words and tags that the model had before it grew."""
        v, k = self.state.estimated_size
        transitions = self.transitions()[leading_block((k + 1,) * self.transitions.axes)].softmax(-1)
        emissions = self.emission_weights()[:v, :k].softmax(0)
        return Counts(transitions.cpu().numpy(), emissions.cpu().numpy())

    def set_tables(self, transitions: Tensor, emissions: Tensor) -> None:
        """Make A and Bᵀ the ratios of these counts, or as near as the parameters allow."""
        if not self.has_oov:
            emissions[OOV] = 0
        self.m_step(transitions, emissions)
        self.state.estimated_size = emissions.shape[0], emissions.shape[1]

    def _as_tensors(self, counts: Counts) -> tuple[Tensor, Tensor]:
        like = next(self.network.parameters())
        return torch.from_numpy(counts.transitions).to(like), torch.from_numpy(counts.emissions).to(like)

    # EM (section B.5) and SGD (section B.3)

    def config_for(self, text: TokenTable) -> TrainConfig:
        """Return the defaults, with at most 64 steps in a pass, since each step renormalises the whole vocabulary."""
        return replace(self.train_config, minibatch_size=max(128, len(text) // 64))

    def training_method(self, data: Dataset, config: TrainConfig) -> TrainingMethod | None:
        """Return SGD or EM, as `config.method` says, on the corpus and its pseudo-counts."""
        guess = hmm_estimation.guess_tags(self.words)
        smoothing = hmm_estimation.pseudo_counts(data, guess, config.smoothing, self.transitions.axes)
        pseudo_counts = self._as_tensors(smoothing)
        if config.method == "sgd":
            return self._sgd(data, config, pseudo_counts)

        def maximize(*expected: Tensor) -> None:
            self._maximize(expected, pseudo_counts, config)

        return EM(self, maximize, data, config.method, self.batch_tokens(data))

    def training_potentials(self, batch: Batch, tables: Sequence[Tensor]) -> Potentials:
        """Return the potentials for the E step, as a function of these `tables`."""
        batch.log_tables = tables
        return self.with_tag_dictionary(self.potentials(batch), batch)

    def _maximize(self, expected: Sequence[Tensor], pseudo_counts: Sequence[Tensor], config: TrainConfig) -> None:
        """Take the M step, from the smoothed expected counts of the transitions and of the emissions."""
        self.set_tables(*(counts + pseudo for counts, pseudo in zip(expected, pseudo_counts, strict=True)))

    def _sgd(self, data: Dataset, config: TrainConfig, pseudo_counts: tuple[Tensor, Tensor]) -> SGD:
        share_of_a_sentence = 1 / float(data.weights.sum())  # of the pseudo-counts

        def smoothed_loss(batch: Batch) -> Tensor:
            batch.log_tables = self.log_tables()
            losses = self.loss(batch, config)
            if config.objective == "conditional":
                return losses
            log_prior = share_of_a_sentence * hmm_estimation.log_likelihood(pseudo_counts, batch.log_tables)
            return losses - _gradient_only(log_prior)  # so that the loss in the log is the corpus's own

        rules = hmm_estimation.damped_step_rules(self._parameters_for_sgd(), self.transitions, self.words, data, config)
        return SGD(smoothed_loss, rules, data, config, self.batch_tokens(data))

    def _parameters_for_sgd(self) -> list[Tensor]:
        return list(self.network.parameters())


def _gradient_only(value: Tensor) -> Tensor:
    """Return zero, with the gradient of `value`."""
    return value - value.detach()
