"""Hidden Markov models (handout, sections A to D), and the baseline that they must beat (I.3)."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from chaintag import trellis
from chaintag.batches import Batch, Dataset
from chaintag.census import OOV
from chaintag.features import ContextVectors, Guesser, fit_softmax
from chaintag.markov.backoff import BackoffTransitions, case_classes
from chaintag.markov.fitting import climb, log_likelihood, set_softmax
from chaintag.markov.matrices import WithMatrices
from chaintag.markov.smoothing import induced_counts, keep_trained, observed_counts, pseudo_counts
from chaintag.memory import parameter
from chaintag.settings import Settings
from chaintag.text import OOV_WORD, Text
from chaintag.training import EM, SGD, Method, Recipe, Rule
from chaintag.transitions import Transitions
from chaintag.trellis import Chain, Potentials, SecondOrder
from lexicon import WordAttributes
from tagger import Tagger

__all__ = ["AwesomeHMM", "Baseline", "HiddenMarkovModel"]

_BEAM = math.log(300)  # at order 2, a word's tags are tried only if within this of its likeliest


class HiddenMarkovModel(WithMatrices, Tagger):
    """p(t, w) = Π p_A(t_i | t_{i-1}) p_B(w_i | t_i), where A and B are softmaxes  (equations 1 and 15).

    Inside, the two *tables* are log A, bordered, and log Bᵀ (V, K). Neither has room for the
    events that section C.4 rules out. SGD and EM share one objective: the log-likelihood of the
    corpus, plus that of the pseudo-counts which smooth it.
    """

    kind = "hmm"
    generative = True
    accepts = (*Tagger.accepts, "states")
    orders = (0, 1, 2)
    methods = ("sgd", "em", "hard-em", "mc-em")
    objectives = ("likelihood", "conditional")
    recipe = Recipe(objective="likelihood", smoothing=0.001, raw_weight=0.05, lr=0.07, average=2)

    def _build(self) -> None:
        k, settings = len(self.census.tags), self.settings
        self.transitions = Transitions(k, settings.order, settings.tag_dim)
        self.words = WordAttributes(self.census, k, self.lexicon, settings, std=0.01)

    def _logits(self) -> list[Tensor]:
        """W^A, and W^B = Θ Eᵀ  (equation 18)."""
        emissions: Any = self.words.table()
        if OOV_WORD not in self.vocab:
            emissions = emissions.index_fill(0, torch.tensor(OOV, device=self.device), -math.inf)
        return [self.transitions(), emissions]

    def _tables(self) -> list[Tensor]:
        self.updateAB()
        transitions, emissions = self._logits()
        return [transitions.log_softmax(-1), emissions.log_softmax(0)]  # equation 25

    def _tables_for(self, data: Dataset) -> list[Tensor]:
        return self._tables()

    def _potentials(self, batch: Batch, tables: list[Tensor] | None = None) -> Potentials:
        log_a, log_b = tables or batch.data.prepared(self._tables_for)
        unary = log_b.index_select(0, batch.tensor(batch.words))
        if self.lexicon and not batch.data.closed:
            unary = unary + self.words.novel(batch)
        if self.settings.order < 2:
            return Chain.bordered(batch.packing, unary, log_a)
        # Move each tag's prior from its transitions to its emissions, which then rank tags for pruning.
        size, prior = len(log_a), self._tensor(self.census.counts.sum(0) + 1).log()
        states = torch.arange(1, size, device=self.device).expand(len(unary), -1)
        history = torch.arange(size * size, device=self.device).view(size, size)
        table = log_a.flatten(0, 1) - nn.functional.pad(prior, (1, 0))
        return SecondOrder(batch.packing, unary + prior, states, history, table, _BEAM if size > 6 else math.inf)

    def _floats_per_token(self, data: Dataset) -> int:
        return super()._floats_per_token(data) + 8192 * (self.settings.order == 2)

    # Training

    def _recipe(self, text: Text) -> Recipe:
        """A step renormalises the whole vocabulary, so a pass takes 64 of them at most, to keep the time linear."""
        recipe = replace(self.recipe, minibatch_size=max(128, len(text) // 64))
        return replace(recipe, method="em", rounds=100, tolerance=1e-4) if self.settings.states else recipe

    def _start(self, data: Dataset, fresh: np.ndarray, recipe: Recipe) -> None:
        """Begin from smoothed counts. A trained model keeps its parameters, and counts only what is new to it."""
        size, k = self.notes.get("estimated", (0, 0))
        if (size, k) == self.census.counts.shape:
            return
        n, guess = self.transitions().dim(), self._guess(adopt=not size)
        counts = induced_counts(data, n) if self.settings.states else observed_counts(data, data.tag_ids, n)
        counts = [c + p for c, p in zip(counts, pseudo_counts(data, guess, recipe.smoothing, n), strict=True)]
        raw_only = (self.census.support == 0) & (self.census.frequency > 0)
        counts[1] += 1e-6 * raw_only[:, None] * guess  # even unsmoothed, the training text must be possible
        if size:
            a, b = self._logits()
            trained = [a[(slice(k + 1),) * n].softmax(-1), b[:size, :k].softmax(0)]
            keep_trained(counts, [table.cpu().numpy() for table in trained], data)
        self._maximize(list(map(self._tensor, counts)))

    @torch.no_grad()
    def _guess(self, adopt: bool = False) -> np.ndarray:
        """(V or 1, K) the tags to expect of a word never seen tagged, judging by the words seen once.

        With a lexicon that is a regression on their vectors. If `adopt`, its weights become our Θ.
        """
        once = np.flatnonzero(self.census.support == 1)
        targets = self._tensor(self.census.evidence(once))
        logits = bias = (targets.sum(0, keepdim=True) + 0.01).log()
        if (lexicon := self.lexicon) and self.words.theta is not None and len(once):
            rows, theta = self.words.vocabulary_rows, torch.zeros_like(self.words.theta).requires_grad_()
            fit_softmax(lambda: bias + lexicon.project(rows[once], theta), [bias.requires_grad_(), theta], targets)
            logits = bias + lexicon.project(rows, theta)
            if adopt:
                self.words.theta.copy_(theta)
        return logits.softmax(1).cpu().numpy()

    def _maximize(self, counts: list[Tensor]) -> None:
        """The M step. Free parameters take the logs of the counts, and any others climb toward them."""
        (a, b), tied = counts, []
        b[OOV] *= OOV_WORD in self.vocab
        if self.transitions.free is None:
            tied += list(self.transitions.parameters())
        else:
            set_softmax(self.transitions.free, a if self.settings.order else a.sum(0), -1)
        if self.words.own is None:
            tied += list(self.words.parameters())
        else:
            set_softmax(self.words.own, b, 0, rest=self.words.table(own=False))
        if tied:
            climb(tied, lambda: log_likelihood(counts, self._tables()) / b.sum())
        self.notes["estimated"] = self.census.counts.shape

    def _method(self, data: Dataset, recipe: Recipe) -> Method:
        pseudo = list(map(self._tensor, pseudo_counts(data, self._guess(), recipe.smoothing, self.transitions().dim())))
        share = (recipe.objective == "likelihood") / float(data.weights.sum())  # of the pseudo-counts, per sentence

        def potentials(batch: Batch, tables: list[Tensor]) -> Potentials:
            return self._in_dictionary(self._potentials(batch, tables), batch)

        def maximize(counts: list[Tensor]) -> None:
            if self.settings.states and recipe.smoothing:  # with no tags to go by, OOV follows the words seen once
                counts[1][OOV] += self._tensor(self.census.frequency == 1) @ counts[1]
            self._maximize([c + p for c, p in zip(counts, pseudo, strict=True)])

        def loss(batch: Batch) -> Tensor:
            tables = self._tables()
            losses = -trellis.log_z(potentials(batch, tables), batch.tags)  # equations 1 and 3
            if recipe.objective == "conditional":  # equation 33, for the sentences that have tags
                tagged = batch.tensor(data.text.tagged[batch.sentences] > 0)
                losses = losses + trellis.log_z(self._potentials(batch, tables)).where(tagged & losses.isfinite(), 0)
            prior = share * log_likelihood(pseudo, tables)
            return losses - (prior - prior.detach())  # its gradient counts, but the loss shown is the corpus's

        if recipe.method == "sgd":
            return SGD(loss, self._damped_rules(data, recipe), data, recipe, self._batch_tokens(data))
        return EM(self._tables, potentials, maximize, data, recipe, self._batch_tokens(data))

    def _damped_rules(self, data: Dataset, recipe: Recipe) -> list[tuple[Tensor, Rule]]:
        """Adam, damped by each event's count in a minibatch: rare words still learn, and an optimum stays put."""
        text, damping = data.text, 0.1 * min(1, recipe.minibatch_size / len(data.text))
        counts = np.bincount(data.word_ids[text.words], np.repeat(data.weights, text.lengths), len(self.census.words))
        by_word = Rule(recipe.lr, eps=self._tensor(damping * (counts[:, None] + 0.01)))
        other = Rule(recipe.lr, eps=damping * counts.sum() / len(self.census.tags))
        rules = dict.fromkeys(self.network.parameters(), other)
        if self.words.own is not None:
            rules[self.words.own] = by_word
        if self.transitions.free is not None and self.settings.order == 1:
            rows = np.full((len(self.census.tags) + 1, 1), other.eps)
            rows[0] = damping * data.weights.sum()  # a sentence starts only once
            rules[self.transitions.free] = Rule(recipe.lr, eps=self._tensor(rows))
        return list(rules.items())

    def _tensor(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(array).to(next(self.network.parameters()))

    def transition_table(self) -> np.ndarray | None:
        return self._tables()[0].detach().exp().cpu().numpy() if self.settings.order < 2 else None

    def _adopt(self, tables: list[Tensor]) -> None:
        self._maximize(tables)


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
    _RAW_WORD = 0.5  # tokens' worth of prior for a word met only in raw text

    def _build(self) -> None:
        size, k = self.census.counts.shape
        self.transitions = BackoffTransitions(size, k)
        self.guesser = Guesser(k, self.lexicon.vectors.shape[1] if self.lexicon else 0)
        # log p(w | state) + log p(state), which ranks a word's tags; and the counts from raw text behind it
        self.emissions = nn.ParameterDict({"table": parameter(size, k), "raw": parameter(size, k)})
        self.emissions["table"].data -= math.log(size * (k + 1))

    def _potentials(self, batch: Batch, tables: list[Tensor] | None = None) -> SecondOrder:
        moves, words = self.transitions, batch.tensor(batch.words)
        if batch.data.closed:
            (table,), classes = tables or [self.emissions["table"]], moves.classes
        else:
            (table, classes), words = batch.data.prepared(self._by_type), batch.tensor(batch.types)
        states = moves.states.index_select(0, classes.index_select(0, words))
        return SecondOrder(batch.packing, table.index_select(0, words), states, moves.history, moves.table, _BEAM)

    def _by_type(self, data: Dataset) -> tuple[Tensor, Tensor]:
        """Emission scores (T, K) and classes (T,). For an unknown word, p(t, w) ∝ p(t | spelling)."""
        words, unknown = torch.from_numpy(data.word_ids).to(self.device), np.flatnonzero(data.word_ids == OOV)
        table, classes = self.emissions["table"].index_select(0, words), self.transitions.classes[words]
        if forms := [data.text.forms[i] for i in unknown.tolist()]:
            table[unknown] = self._guess(forms).log()
            classes[unknown] = torch.from_numpy(case_classes(forms)).to(classes)
        return table, classes

    def _guess(self, forms: list[str]) -> Tensor:
        """(len(forms), K) p(t | spelling)"""
        return self.guesser(forms, self._vectors(forms)).softmax(1)

    def _vectors(self, forms: list[str]) -> Tensor:
        """(len(forms), D) from the lexicon, with D = 0 if there is none."""
        table = self.emissions["table"]
        if self.lexicon is None:
            return table.new_zeros(len(forms), 0)
        return self.lexicon.scaled(self.lexicon.rows(forms)).to(table)

    def _start(self, data: Dataset, fresh: np.ndarray, recipe: Recipe) -> None:
        self.transitions.learn(data, fresh, self.settings.order)
        self.guesser.learn(self.census, self._vectors(list(self.census.words)))
        self._estimate(self._smoothed_counts(recipe.smoothing))

    @torch.no_grad()
    def _smoothed_counts(self, strength: float) -> Tensor:
        """(V, K) each word's count, spread over its tags as if `strength` more tokens had followed the guess."""
        census, guess = self.census, self._guess(list(self.census.words))
        guess[OOV] = guess[census.rare(1)].mean(0)
        mass = census.unseen_mass(self._RAW_WORD) + 1e-3 * (census.support == 0)
        arrays = census.counts, census.support[:, None], mass[:, None]
        counts, support, mass = (torch.from_numpy(array).to(guess) for array in arrays)
        trust = (support / (support + strength)).nan_to_num(0)
        return trust * counts + ((1 - trust) * counts.sum(1, keepdim=True) + mass) * guess

    @torch.no_grad()
    def _estimate(self, counts: Tensor) -> None:
        """Set the emissions from these counts, or for a word met only in raw text, from what EM made of it."""
        raw, states = self.emissions["raw"], self.transitions.states[self.transitions.classes]  # (V, K)
        raw[self.census.support > 0] = 0
        counts = (raw + 1e-3 * counts).where(raw.sum(1, keepdim=True) > 0, counts)
        totals = torch.zeros_like(self.transitions.prior).index_add_(0, states.flatten(), counts.flatten())
        self.emissions["table"].copy_(counts.log() + (self.transitions.prior - totals.clamp(min=1e-30).log())[states])

    def _method(self, data: Dataset, recipe: Recipe) -> Method | None:
        """EM for the words that have no tagged token. On the others, its guesses do more harm than good."""
        text = data.text
        if (text.tagged == text.lengths).all():
            return None
        raw = Dataset(text.select(text.tagged < text.lengths), self.census, self.device, closed=True)
        raw.weights[:] = recipe.raw_weight
        met = np.setdiff1d(raw.word_ids[raw.text.words], [OOV])
        prior, counts = self._RAW_WORD * self._guess_by_company(text), self._smoothed_counts(recipe.smoothing)

        def maximize(expected: list[Tensor]) -> None:
            self.emissions["raw"].data[met] = (prior + expected[0])[met]
            self._estimate(counts)

        def potentials(batch: Batch, tables: list[Tensor]) -> Potentials:
            return self._in_dictionary(self._potentials(batch, tables), batch)

        return EM(lambda: [self.emissions["table"]], potentials, maximize, raw, recipe, self._batch_tokens(raw))

    def _guess_by_company(self, text: Text) -> Tensor:
        """(V, K) a better guess than spelling alone gives, from a guesser that also sees each word's neighbours."""
        forms = list(self.census.words)
        with torch.device("cpu"):
            company = ContextVectors().to(self.device)
            guesser = Guesser(len(self.census.tags), len(self.guesser.by_vector) + company.dim).to(self.device)
        company.learn(text)
        vectors = torch.cat([self._vectors(forms), company.of(forms)], 1)
        guesser.learn(self.census, vectors)
        return guesser(forms, vectors).detach().softmax(1)

    def _floats_per_token(self, data: Dataset) -> int:
        k, tokens = len(self.census.tags), np.bincount(data.text.words, minlength=len(data.word_ids))
        unknown = tokens[self.census.support[data.word_ids] == 0].sum() / max(1, tokens.sum())
        return 6 * k + 8 * int((2 + unknown * min(k, 10)) ** 3)  # arcs: unknown words have the most candidates


class Baseline(Tagger):
    """Each word's most frequent tag, or the most frequent of all. Ties go to the tag first seen with the word."""

    kind = "baseline"
    accepts = methods = objectives = ()

    @classmethod
    def beside(cls, model: Tagger) -> Baseline:
        """The baseline for the data that `model` was trained on."""
        baseline = cls(model.tagset, model.vocab)
        baseline.census = model.census
        return baseline

    def _build(self) -> None:
        """It needs only the census."""

    def _potentials(self, batch: Batch) -> Chain:
        counts, overall = self.census.counts[batch.words], self.census.counts.sum(0) + 1
        scores = np.log(np.where(counts > 0, counts, 0.01 * overall / overall.sum()))  # rule nothing out
        scores += 1e-3 * (self.census.usual[batch.words, None] == np.arange(len(overall)))
        unary = batch.tensor(scores)
        return Chain(batch.packing, unary, unary.new_zeros(len(overall), len(overall)))

    def _method(self, data: Dataset, recipe: Recipe) -> None:
        return None
