"""Hidden Markov models (handout, sections A to D), and the baseline that they must beat (I.3)."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from chaintag import ChaintagError, trellis
from chaintag.backoff import BackoffTransitions, case_classes
from chaintag.batches import Batch, Dataset
from chaintag.census import OOV, bordered
from chaintag.counts import ngrams, tally
from chaintag.features import ContextVectors, Guesser, fit_softmax
from chaintag.features.contexts import cluster
from chaintag.memory import parameter
from chaintag.settings import Settings
from chaintag.text import OOV_WORD
from chaintag.training import EM, SGD, Method, Recipe, Rule
from chaintag.transitions import Transitions
from chaintag.trellis import Chain, Potentials, SecondOrder
from lexicon import WordAttributes
from tagger import Tagger

__all__ = ["AwesomeHMM", "Baseline", "HiddenMarkovModel"]


class HiddenMarkovModel(Tagger):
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
    recipe = Recipe(objective="likelihood", smoothing=0.001, raw_weight=0.05, lr=0.07, minibatch_size=128, average=2)
    _EACH = 0.05
    _EPS, _BACKOFF, _BEAM = 0.1, 10.0, math.log(300)

    def _build(self) -> dict[str, nn.Module]:
        k, settings = len(self.census.tags), self.settings
        self.transitions = Transitions(k, settings.order, settings.tag_dim)
        self.words = WordAttributes(self.census, k, self.lexicon, settings.problex, settings.finetune, std=0.01)
        self._shown: dict[str, tuple[Tensor, Tensor]] = {}  # A and B as handed out, beside a copy
        return {"transitions": self.transitions, "words": self.words}

    def _tables(self) -> list[Tensor]:
        self.updateAB()
        emissions: Any = self.words.table()  # W^B = Θ Eᵀ  (equation 18)
        if OOV_WORD not in self.vocab:
            emissions = emissions.index_fill(0, emissions.new_zeros(1, dtype=torch.int64), -math.inf)
        return [self.transitions().log_softmax(-1), emissions.log_softmax(0)]  # equation 25

    def _potentials(self, batch: Batch, tables: list[Tensor] | None = None) -> Potentials:
        log_a, log_b = tables or self._tables()
        unary = log_b.index_select(0, batch.tensor(batch.words)) + self.words.novel(batch)
        if self.settings.order < 2:
            return Chain.bordered(batch.packing, unary, log_a)
        # Move each tag's prior from its transitions to its emissions, which then rank tags for pruning.
        size, prior = len(log_a), batch.tensor(self.census.counts.sum(0) + 1).to(unary).log()
        states = torch.arange(1, size, device=self.device).expand(len(unary), -1)
        history = torch.arange(size * size, device=self.device).view(size, size)
        table = log_a.flatten(0, 1) - nn.functional.pad(prior, (1, 0))
        return SecondOrder(batch.packing, unary + prior, states, history, table, self._BEAM if size > 6 else math.inf)

    def _floats_per_token(self) -> int:
        return super()._floats_per_token() + 4096 * (self.settings.order == 2)

    # Training

    def _recipe(self) -> Recipe:
        return replace(self.recipe, method="em", rounds=100, tolerance=1e-4) if self.settings.states else self.recipe

    def _start(self, data: Dataset, fresh: np.ndarray, recipe: Recipe) -> None:
        """Begin from smoothed counts. A trained model keeps its parameters, and counts only what is new to it."""
        self.updateAB()
        size, k = self.notes.get("estimated", (0, 0))
        if (size, k) == self.census.counts.shape:
            return
        counts = self._induced_counts(data) if self.settings.states else self._observed_counts(data.tag_ids, data)
        guess = self._guess(adopt=not size)
        counts = [c + p for c, p in zip(counts, self._pseudo_counts(data, guess, recipe.smoothing), strict=True)]
        untagged = self._tensor((self.census.support == 0) & (self.census.frequency > 0))[:, None]
        counts[1] += untagged * guess * 1e-6  # even unsmoothed, a word of the raw text must be possible
        if size:
            counts = self._keep_trained(counts, size, k)
        self._maximize(counts)
        self.notes["estimated"] = self.census.counts.shape

    def _observed_counts(self, tags: np.ndarray, data: Dataset) -> list[Tensor]:
        shape, n = self.census.counts.shape, max(1, self.settings.order) + 1
        transitions = tally(ngrams(bordered(tags), data.text.lengths, n), (shape[1] + 1,) * n)
        return [
            self._tensor(transitions),
            self._tensor(tally(np.stack([data.word_ids[data.text.words], tags], 1), shape)),
        ]

    def _induced_counts(self, data: Dataset) -> list[Tensor]:
        """With no tags, break the symmetry among states by clustering the words, then blur the clusters."""
        counts = self._observed_counts(cluster(data.text, len(self.census.tags))[data.text.words], data)
        return [c + 0.2 * c.mean(-1, keepdim=True) * (0.5 + torch.rand_like(c)) for c in counts]

    def _keep_trained(self, counts: list[Tensor], size: int, k: int) -> list[Tensor]:
        """Within the first `size` words and `k` tags, replace the counts by the trained proportions."""
        (a, b), old_a, old_b = counts, self.transitions(), self.words.table()
        block = (slice(k + 1),) * a.dim()
        a[block] = old_a[block].softmax(-1) * (a[block].sum(-1, keepdim=True) + 1)
        trained = old_b[:size, :k].masked_fill(
            self._tensor(np.arange(size) == OOV)[:, None].bool() & (OOV_WORD not in self.vocab), -math.inf
        )  # type: ignore[index]
        b[:size, :k] = trained.softmax(0) * self._tensor(self.census.counts[:size, :k].sum(0) + 1).maximum(
            b[:size, :k].sum(0)
        )
        return [a, b]

    def _guess(self, adopt: bool = False) -> Tensor:
        """(V, K) or (1, K): the tags to expect of a word never seen tagged, judging by the words seen once."""
        once = np.flatnonzero(self.census.support == 1)
        targets = self._tensor(self.census.evidence(once))
        bias = (targets.sum(0, keepdim=True) + 0.01).log()
        lexicon, theta = self.lexicon, self.words.theta
        if lexicon is None or theta is None or not len(once):
            return bias.softmax(1)
        rows, weights = self.words.vocabulary_rows, torch.zeros_like(theta).requires_grad_()
        fit_softmax(lambda: bias + lexicon.project(rows[once], weights), [bias.requires_grad_(), weights], targets)
        if adopt:
            theta.copy_(weights)
        return (bias + lexicon.project(rows, weights)).softmax(1).detach()

    def _pseudo_counts(self, data: Dataset, guess: Tensor, smoothing: float) -> list[Tensor]:
        """λ for every event. And words never seen tagged share as many tokens as the words seen once have."""
        census, k = self.census, len(self.census.tags)
        a = self._tensor(np.full((k + 1,) * (max(1, self.settings.order) + 1), smoothing))
        if self.settings.order == 2 and smoothing:  # back off to the bigrams
            bigrams = (
                self._tensor(tally(ngrams(bordered(data.tag_ids), data.text.lengths, 2), (k + 1, k + 1))) + smoothing
            )
            a = (self._BACKOFF * bigrams / bigrams.sum(1, keepdim=True)).expand_as(a)
        known = self._tensor(census.support > 0)[:, None]
        mass = self._tensor(census.unseen_mass(self._EACH))[:, None] * bool(smoothing)
        b = (mass + smoothing * k * (1 - known)) * guess + smoothing * known
        b[OOV] *= OOV_WORD in self.vocab
        return [a, b]

    def _maximize(self, counts: list[Tensor]) -> None:
        """The M step: make the tables fit these counts. Free parameters take the counts' logs."""
        a, b = counts
        with torch.no_grad():
            if (free := self.transitions.free) is not None:
                _set_softmax(free, a if self.settings.order else a.sum(0), -1)
            if (own := self.words.own) is not None:
                rest = self.words.table(own=False)
                _set_softmax(own.add_(rest), b, 0)
                own.sub_(rest)
        tied = [
            *(self.transitions.parameters() if free is None else ()),
            *(self.words.parameters() if own is None else ()),
        ]
        if tied:
            _climb(tied, lambda: _log_likelihood(counts, self._tables()) / b.sum())

    def _method(self, data: Dataset, recipe: Recipe) -> Method:
        with torch.no_grad():
            pseudo = self._pseudo_counts(data, self._guess(), recipe.smoothing)

        def potentials(batch: Batch, tables: list[Tensor]) -> Potentials:
            return self._in_dictionary(self._potentials(batch, tables), batch)

        def maximize(counts: list[Tensor]) -> None:
            self._maximize([c + p for c, p in zip(counts, pseudo, strict=True)])

        def loss(batch: Batch) -> Tensor:
            tables = self._tables()
            losses = -trellis.log_z(potentials(batch, tables), batch.tags)  # equations 1 and 3
            if recipe.objective == "conditional":  # equation 33, for the sentences that have tags
                tagged = batch.tensor(data.text.tagged[batch.sentences] > 0)
                losses = losses + trellis.log_z(self._potentials(batch, tables)).where(tagged & losses.isfinite(), 0)
            return losses - _log_likelihood(pseudo, tables) * share

        if recipe.method != "sgd":
            return EM(self._tables, potentials, maximize, data, recipe, self._batch_tokens())
        share = 1 / float(data.weights.sum()) * (recipe.objective == "likelihood")
        return SGD(loss, self._damped_rules(data, recipe), data, recipe, self._batch_tokens())

    def _damped_rules(self, data: Dataset, recipe: Recipe) -> list[tuple[Tensor, Rule]]:
        """Adam, damped by each event's count in a minibatch: rare words still learn, and an optimum stays put."""
        share = self._EPS * min(1, recipe.minibatch_size / len(data.text))
        counts = np.bincount(
            data.word_ids[data.text.words], np.repeat(data.weights, data.text.lengths), len(self.census.words)
        )
        by_word = Rule(recipe.lr, eps=self._tensor(share * (counts[:, None] + 0.01)))
        other = Rule(recipe.lr, eps=share * counts.sum() / len(self.census.tags))
        return [(p, by_word if p is self.words.own else other) for p in self.network.parameters()]

    def _tensor(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(array).to(next(self.network.parameters()))

    # The matrices as the handout lays them out

    @property
    def A(self) -> Tensor:
        """(k, k) p(t | s), indexed by `tagset`; (k, k, k) at order 2. Assign to it, or edit it in place."""
        return self._show("A")

    @A.setter
    def A(self, matrix: Tensor) -> None:
        self._assign("A", matrix)

    @property
    def B(self) -> Tensor:
        """(k, V) p(w | t), indexed by `tagset` and by `vocab` without EOS and BOS. Assign to it, or edit it in place."""
        return self._show("B")

    @B.setter
    def B(self, matrix: Tensor) -> None:
        self._assign("B", matrix)

    def updateAB(self) -> None:
        """Take in any edits made to `A` and `B`. Every method does so first, so calling this is never needed."""
        shown, self._shown = self._shown, {}
        for name, (matrix, copy) in shown.items():
            if not torch.equal(matrix, copy):
                self._assign(name, matrix)

    def printAB(self) -> None:
        """Print both matrices, with tabs between the columns."""
        tags = list(self.tagset)
        histories = tags if self.settings.order < 2 else [f"{r} {s}" for r in tags for s in tags]
        tables = (
            ("Transition matrix A:", self.A.flatten(0, -2), histories, tags),
            ("Emission matrix B:", self.B, tags, self.vocab[:-2]),
        )
        for title, matrix, rows, columns in tables:
            print(title, "\t".join(["", *map(str.strip, columns)]), sep="\n")
            for name, row in zip(rows, matrix.tolist(), strict=True):
                print(name, *(f"{p:.3f}" for p in row), sep="\t")
            print()

    def transition_table(self) -> np.ndarray | None:
        return self._tables()[0].detach().exp().cpu().numpy() if self.settings.order < 2 else None

    def _show(self, name: str) -> Tensor:
        if name not in self._shown:
            others, self._shown = self._shown, {}  # edits to the other matrix may be half done
            with torch.no_grad():
                a, b = (table.exp() for table in self._tables())
            matrix = _to_square(a) if name == "A" else nn.functional.pad(b[self._columns()].T, (0, 0, 0, 2))
            self._shown = others | {name: (matrix, matrix.clone())}
        return self._shown[name][0]

    def _assign(self, name: str, matrix: Tensor) -> None:
        self._shown.pop(name, None)
        shape, k = self._show(name).shape, len(self.census.tags)
        matrix = torch.as_tensor(matrix, device=self.device).detach().to(self._shown.pop(name)[0])
        if matrix.shape != shape:
            raise ChaintagError(f"expected {name} to have shape {tuple(shape)}, got {tuple(matrix.shape)}")
        rows = _from_square(matrix) if name == "A" else matrix[:k]
        if not ((rows >= 0).all() and ((rows.sum(-1) - 1).abs() < 0.01).all()):
            raise ChaintagError(f"each row of {name} that is used must be a probability distribution")
        others, self._shown = self._shown, {}
        with torch.no_grad():
            a, b = (table.exp() for table in self._tables())
        self._maximize([rows, b] if name == "A" else [a, torch.zeros_like(b).index_copy(0, self._columns(), rows.T)])
        self._shown, self.notes["estimated"] = others, self.census.counts.shape

    def _columns(self) -> Tensor:
        return torch.from_numpy(self.census.word_ids(self.vocab[:-2])).to(self.device)

    def _content(self) -> dict[str, Any]:
        self.updateAB()
        return super()._content()


def _to_square(table: Tensor) -> Tensor:
    """From a bordered table to the tagset's order, with zeros in EOS's row and BOS's column."""
    k = len(table) - 1
    table = nn.functional.pad(table, (0, 1) * table.dim())
    for axis in range(table.dim()):
        order = [*range(1, k + 1), *((0, k + 1) if axis == table.dim() - 1 else (k + 1, 0))]
        table = table.index_select(axis, torch.tensor(order, device=table.device))
    return table


def _from_square(matrix: Tensor) -> Tensor:
    k = len(matrix) - 2
    for axis in range(matrix.dim()):
        order = [k if axis == matrix.dim() - 1 else k + 1, *range(k)]
        matrix = matrix.index_select(axis, torch.tensor(order, device=matrix.device))
    return matrix


def _set_softmax(logits: Tensor, counts: Tensor, axis: int) -> None:
    """Make softmax(logits) the ratios of `counts`. A distribution with no counts at all stays as it is."""
    logits.copy_(counts.log().where(counts.sum(axis, keepdim=True) > 0, logits))


def _log_likelihood(counts: list[Tensor], tables: list[Tensor]) -> Tensor:
    """Σ count · log p, with no term for an event that the model rules out."""
    return sum((c * table.masked_fill(table.isneginf(), 0)).sum() for c, table in zip(counts, tables, strict=True))  # type: ignore[return-value]


def _climb(parameters: list[nn.Parameter], objective: Callable[[], Tensor]) -> None:
    """Raise `objective` where there is no closed form. The line search never lets it fall (generalised EM)."""
    optimizer = torch.optim.LBFGS(parameters, max_iter=100, history_size=10, line_search_fn="strong_wolfe")

    def closure() -> Tensor:
        optimizer.zero_grad()
        loss = -objective()
        loss.backward(inputs=parameters)
        return loss.detach()

    optimizer.step(closure)
    optimizer.zero_grad()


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
    _BEAM = math.log(300)
    _EACH = 0.5

    def _build(self) -> dict[str, nn.Module]:
        size, k = self.census.counts.shape
        self.transitions, self.guesser = (
            BackoffTransitions(size, k),
            Guesser(k, self.lexicon.vectors.shape[1] if self.lexicon else 0),
        )
        # log p(w | state) + log p(state), which ranks a word's tags; and the counts from raw text behind it
        self.emissions = nn.ParameterDict({"table": parameter(size, k), "raw": parameter(size, k)})
        self.emissions["table"].data -= math.log(size * (k + 1))
        return {"transitions": self.transitions, "guesser": self.guesser, "emissions": self.emissions}

    def _potentials(self, batch: Batch, tables: list[Tensor] | None = None) -> SecondOrder:
        (table,), words, moves = tables or [self.emissions["table"]], batch.tensor(batch.words), self.transitions
        unary, classes = table.index_select(0, words), moves.classes[words]
        if not batch.data.closed:  # p(t, w) ∝ p(t | spelling) for an unknown word
            index, guesses, cases = batch.data.prepared(self._unknown_words)
            rows, unknown = batch.tensor(index[batch.types]), words == OOV
            unary, classes = guesses[rows].where(unknown[:, None], unary), cases[rows].where(unknown, classes)
        return SecondOrder(batch.packing, unary, moves.states[classes], moves.history, moves.table, self._BEAM)

    def _unknown_words(self, data: Dataset) -> tuple[np.ndarray, Tensor, Tensor]:
        """Each type's row (T,) in a table of the unknown ones' guesses, and in one of their classes."""
        unknown = data.word_ids == OOV
        forms = [OOV_WORD, *(data.text.forms[i] for i in np.flatnonzero(unknown))]
        return (
            unknown.cumsum() * unknown,
            self._guess(forms).log(),
            torch.from_numpy(case_classes(forms)).to(self.device),
        )

    def _guess(self, forms: list[str]) -> Tensor:
        """(len(forms), K) p(t | spelling)"""
        return self.guesser(forms, self._vectors(forms)).softmax(1)

    def _vectors(self, forms: list[str]) -> Tensor:
        """(len(forms), D) from the lexicon, with D = 0 if there is none."""
        table = self.emissions["table"]
        return (
            self.lexicon.scaled(self.lexicon.rows(forms)).to(table) if self.lexicon else table.new_zeros(len(forms), 0)
        )

    def _start(self, data: Dataset, fresh: np.ndarray, recipe: Recipe) -> None:
        self.transitions.learn(data, fresh, self.settings.order)
        self.guesser.learn(self.census, self._vectors(list(self.census.words)))
        self._estimate(self._smoothed_counts(recipe.smoothing))

    @torch.no_grad()
    def _smoothed_counts(self, strength: float) -> Tensor:
        """(V, K) each word's count, spread over its tags as if `strength` more tokens had followed the guess."""
        census, guess = self.census, self._guess(list(self.census.words))
        guess[OOV] = guess[census.rare(1)].mean(0)
        mass = census.unseen_mass(self._EACH) + 1e-3 * (census.support == 0)
        counts, support, mass = (
            torch.from_numpy(a).to(guess) for a in (census.counts, census.support[:, None], mass[:, None])
        )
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
        text, forms = data.text, list(self.census.words)
        if (text.tagged == text.lengths).all():
            return None
        raw = Dataset(text.select(text.tagged < text.lengths), self.census, self.device, closed=True)
        raw.weights[:] = recipe.raw_weight
        met = np.setdiff1d(raw.word_ids[raw.text.words], [OOV])

        # Their prior is a better guess than spelling alone gives: it also sees the company they keep.
        with torch.device("cpu"):
            company = ContextVectors().to(self.device)
            guesser = Guesser(len(self.census.tags), len(self.guesser.by_vector) + company.dim).to(self.device)
        company.learn(text)
        vectors = torch.cat([self._vectors(forms), company.of(forms)], 1)
        guesser.learn(self.census, vectors)
        prior, counts = (
            self._EACH * guesser(forms, vectors).detach().softmax(1),
            self._smoothed_counts(recipe.smoothing),
        )

        def maximize(expected: list[Tensor]) -> None:
            self.emissions["raw"].data[met] = (prior + expected[0])[met]
            self._estimate(counts)

        return EM(lambda: [self.emissions["table"]], self._potentials, maximize, raw, recipe, self._batch_tokens())

    def _floats_per_token(self) -> int:
        return 8 * len(self.census.tags) + 1024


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

    def _build(self) -> dict[str, nn.Module]:
        return {}

    def _potentials(self, batch: Batch) -> Chain:
        counts, overall = self.census.counts[batch.words], self.census.counts.sum(0) + 1
        scores = np.log(np.where(counts > 0, counts, 0.01 * overall / overall.sum()))  # rule nothing out
        scores += 1e-3 * (self.census.usual[batch.words, None] == np.arange(len(overall)))
        unary = batch.tensor(scores)
        return Chain(batch.packing, unary, unary.new_zeros(len(overall), len(overall)))

    def _method(self, data: Dataset, recipe: Recipe) -> None:
        return None
