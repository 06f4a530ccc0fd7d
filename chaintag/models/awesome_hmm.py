"""`--awesome`: the best HMM."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from chaintag.batches import Batch, Dataset
from chaintag.corpora.text import Text
from chaintag.corpora.word_counts import OOV
from chaintag.errors import ChaintagError
from chaintag.hardware.devices import CPU
from chaintag.layers.features.classes import WordClasses
from chaintag.layers.features.contexts import ContextVectors
from chaintag.layers.features.guesser import Guesser
from chaintag.layers.markov import backoff
from chaintag.layers.markov.generation import Process
from chaintag.layers.markov.trigrams import BEAM
from chaintag.layers.parameters import parameter
from chaintag.models.tagger import Tagger
from chaintag.optimization.em import EM
from chaintag.optimization.recipe import Recipe
from chaintag.tagging.settings import Settings
from chaintag.trellis import NO_TAG, Potentials, SecondOrder

_RAW_WORD = 0.5  # tokens' worth of prior for a word met only in raw text
_TRACE = 1e-3  # of a token: enough to keep a tag possible


class AwesomeHMM(Tagger):
    """A trigram HMM with states for the commonest words, which judges rare and unknown words by their spelling.

    It is estimated by counting. Raw text then refines the emissions through EM.
    """

    kind = "hmm-awesome"
    generative = True
    accepts = ("lexicon", "order", "tag_dict")
    orders = (0, 1, 2)
    methods = ("em", "hard-em", "mc-em")
    objectives = ("likelihood",)
    defaults = Settings(order=2)
    recipe = Recipe(method="em", objective="likelihood", smoothing=0.7, raw_weight=0.1, patience=1, rounds=10)

    def build_layers(self) -> None:
        v, k = self.counts.by_tag.shape
        self.transitions = backoff.BackoffTransitions(v, k)
        self.guesser = Guesser(k, self.lexicon.dim if self.lexicon else 0)
        self.emissions = nn.ParameterDict(
            {
                "table": parameter(v, k),  # log p(w | state) + log p(state), which ranks a word's tags
                "raw": parameter(v, k),  # the expected counts of the words met only in raw text
            }
        )
        self.emissions["table"].data -= math.log(v * (k + 1))

    def after_loading(self) -> None:
        if len(self.transitions.trigrams):
            self.transitions.estimate(self.settings.order)

    def potentials(self, batch: Batch) -> SecondOrder:
        if batch.data.closed_vocabulary:
            return self._look_up(batch, batch.words, self.emissions["table"], self.transitions.classes)
        return self._look_up(batch, batch.types, *batch.data.cached(self._emissions_and_classes))

    def _look_up(self, batch: Batch, rows: np.ndarray, emissions: Tensor, classes: Tensor) -> SecondOrder:
        """The potentials in which each token has one of the `rows` (N,) of `emissions` and `classes`."""
        index = batch.tensor(rows)
        states = self.transitions.states.index_select(0, classes.index_select(0, index))  # (N, K)
        unary = emissions.index_select(0, index)
        return SecondOrder(batch.packing, unary, states, self.transitions.history, self.transitions.table, BEAM)

    def _emissions_and_classes(self, data: Dataset) -> tuple[Tensor, Tensor]:
        """The emissions (T, K) and class (T,) of each type. For an unknown word, p(t, w) ∝ p(t | spelling)."""
        words = torch.from_numpy(data.word_ids).to(self.device)
        emissions = self.emissions["table"].index_select(0, words)
        classes = self.transitions.classes[words]
        unknown = np.flatnonzero(data.word_ids == OOV)
        if len(unknown):
            forms = [data.text.forms[i] for i in unknown.tolist()]
            emissions[unknown] = self._guess_by_spelling(forms).log()
            classes[unknown] = torch.from_numpy(backoff.case_classes(forms)).to(classes)
        return emissions, classes

    def _guess_by_spelling(self, forms: list[str]) -> Tensor:
        """(len(forms), K) p(t | spelling)"""
        return self.guesser(forms, self._lexicon_vectors(forms)).softmax(1)

    def _lexicon_vectors(self, forms: list[str]) -> Tensor:
        """(len(forms), D) each word's vector, with D = 0 if there is no lexicon."""
        table = self.emissions["table"]
        if self.lexicon is None:
            return table.new_zeros(len(forms), 0)
        return self.lexicon.scaled(self.lexicon.rows(forms)).to(table)

    def generative_process(self) -> Process:
        transitions = self.transitions
        history, states, classes = (
            each.cpu().numpy() for each in (transitions.history, transitions.states, transitions.classes)
        )
        a = (transitions.table + transitions.prior).exp().cpu().numpy()  # (H, S)
        b = self.emissions["table"].exp().cpu().numpy()  # (V, K)
        tags = np.full(len(history), NO_TAG)  # (S,)
        tags[states] = np.arange(states.shape[1])

        def emission(state: int) -> np.ndarray:
            """A state emits only the words of its own classes."""
            return b[:, tags[state]] * (states[classes, tags[state]] == state)

        return Process(lambda r, s: a[history[r, s]], emission, tags.tolist())

    # Counting

    def before_training(self, data: Dataset, fresh: np.ndarray, recipe: Recipe) -> None:
        if not self.counts.tag_bigrams.any():
            raise ChaintagError("the --awesome HMM counts tagged text, and has none; leave out --awesome")
        self.transitions.learn(data, fresh, self.settings.order)
        self.guesser.learn(self.counts, self._lexicon_vectors(list(self.counts.words)), data.loops)
        self._set_emissions(self._smoothed_counts(recipe.smoothing))

    @torch.no_grad()
    def _smoothed_counts(self, strength: float) -> Tensor:
        """(V, K) each word's count, spread over its tags as if `strength` more tokens had followed the guess."""
        counts = self.counts
        guess = self._guess_by_spelling(list(counts.words))
        guess[OOV] = guess[counts.rare(1)].mean(0)
        unseen_mass = counts.unseen_mass(_RAW_WORD) + np.where(counts.times_tagged == 0, _TRACE, 0)

        by_tag = torch.from_numpy(counts.by_tag).to(guess)
        times_tagged = torch.from_numpy(counts.times_tagged[:, None]).to(guess)
        trust = (times_tagged / (times_tagged + strength)).nan_to_num(0)  # (V, 1) in a word's own counts
        to_spread = (1 - trust) * by_tag.sum(1, keepdim=True) + torch.from_numpy(unseen_mass[:, None]).to(guess)
        return trust * by_tag + to_spread * guess

    @torch.no_grad()
    def _set_emissions(self, counts: Tensor) -> None:
        """Set the emissions from these counts, or for a word met only in raw text, from what EM made of it."""
        raw = self.emissions["raw"]
        raw[self.counts.times_tagged > 0] = 0
        counts = torch.where(raw.sum(1, keepdim=True) > 0, raw + _TRACE * counts, counts)

        log_prior = self.transitions.prior  # (S,)
        states = self.transitions.states[self.transitions.classes]  # (V, K)
        totals = torch.zeros_like(log_prior).index_add_(0, states.flatten(), counts.flatten())  # (S,)
        self.emissions["table"].copy_(counts.log() + (log_prior - totals.clamp(min=1e-30).log())[states])

    # EM on raw text

    def training_method(self, data: Dataset, recipe: Recipe) -> EM | None:
        """EM for the words that have no tagged token. On the others, its guesses do more harm than good."""
        text = data.text
        if text.fully_tagged.all():
            return None
        raw = self.dataset(text.select(~text.fully_tagged), closed_vocabulary=True)
        raw.weights[:] = recipe.raw_weight
        met = np.setdiff1d(raw.words, [OOV])
        prior = _RAW_WORD * self._guess_by_company(text)
        counts = self._smoothed_counts(recipe.smoothing)

        def maximize(expected: Tensor) -> None:
            self.emissions["raw"].data[met] = (prior + expected)[met]
            self._set_emissions(counts)

        return EM(self, maximize, raw, recipe.method, self.batch_tokens(raw))

    def log_tables(self) -> list[Tensor]:
        return [self.emissions["table"]]

    def training_potentials(self, batch: Batch, tables: Sequence[Tensor]) -> Potentials:
        (emissions,) = tables
        return self.with_tag_dictionary(self._look_up(batch, batch.words, emissions, self.transitions.classes), batch)

    def _guess_by_company(self, text: Text) -> Tensor:
        """(V, K) a better guess than spelling alone gives, from a guesser that also sees each word's neighbours."""
        with CPU:
            company, classes = ContextVectors().to(self.device), WordClasses().to(self.device)
        company.learn(text)
        classes.learn(text)
        forms = list(self.counts.words)
        vectors = torch.cat([self._lexicon_vectors(forms), company.of(forms), classes.indicators(forms)], 1)
        with CPU:
            guesser = Guesser(len(self.counts.tags), vectors.shape[1]).to(self.device)
        guesser.learn(self.counts, vectors, self.job.loops)
        return guesser(forms, vectors).detach().softmax(1)

    def floats_per_token(self, data: Dataset) -> int:
        k = len(self.counts.tags)
        tokens_by_type = np.bincount(data.text.words, minlength=len(data.word_ids))
        never_tagged = self.counts.times_tagged[data.word_ids] == 0
        unknown_share = tokens_by_type[never_tagged].sum() / max(1, tokens_by_type.sum())
        candidates = 2 + unknown_share * min(k, 10)  # unknown words have the most
        return 6 * k + 8 * int(candidates**3)
