"""`--awesome`: a trigram HMM whose transitions are estimated by counting and Witten-Bell back-off.

A state is a tag on a class of words. Each of the commonest words is a class, since `that` as a
determiner leads on to other things than `a` does. Other capitalised words are class 1, and the rest
class 0. State 0 is the boundary, and state t + 1 is tag t on class 0, or on any class never seen with t.

Counts are kept by *code*, which is class * _STRIDE + bordered tag, since a state's number changes as others are
added.

Shapes: there are V words, K tags, S states and H histories. A batch has N tokens, and its text has T word types.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from chaintag.batches import Batch, Dataset
from chaintag.corpora.counts import OOV, WordCounts, ngrams, tally
from chaintag.corpora.text import TokenTable
from chaintag.devices import CPU
from chaintag.errors import ChaintagError
from chaintag.inference.base import Settings
from chaintag.layers.context_vectors import ContextVectors
from chaintag.layers.hmm_estimation import TAG_BEAM, GenerativeProcess, Guesser
from chaintag.layers.parameters import parameter
from chaintag.layers.word_classes import WordClasses
from chaintag.models.tagger import Tagger
from chaintag.optimization.config import TrainConfig
from chaintag.optimization.em import EM
from chaintag.trellis import BOUNDARY, NO_TAG, Potentials, SecondOrder, to_bordered

_RAW_WORD_PRIOR = 0.5  # tokens' worth of prior for a word met only in raw text
_TINY_COUNT = 1e-3  # enough to keep a tag possible

_WORDS = 120  # at most so many words get states of their own
_LEAST_TIMES_TAGGED = 20  # and only if tagged so often
_KAPPA = 10.0  # κ in `_WittenBell`, the weight of backing off
_STRIDE = 4096  # between the codes of one tag on successive classes
_MOST_ENTRIES = 2**23  # for each level of back-off; past it, only the commonest histories get rows
_UNKNOWN = -1  # the code of an untagged token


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
    train_config = TrainConfig(
        method="em", objective="likelihood", smoothing=0.7, raw_weight=0.1, patience=1, rounds=10
    )

    def build_layers(self) -> None:
        v, k = self.counts.by_tag.shape
        self.transitions = BackoffTransitions(v, k)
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
            return self._potentials_from_rows(batch, batch.words, self.emissions["table"], self.transitions.classes)
        return self._potentials_from_rows(batch, batch.types, *batch.data.cached(self._emissions_and_classes))

    def _potentials_from_rows(self, batch: Batch, rows: np.ndarray, emissions: Tensor, classes: Tensor) -> SecondOrder:
        """Return the potentials in which token i has row `rows[i]` of `emissions` and of `classes`."""
        index = batch.tensor(rows)
        states = self.transitions.states.index_select(0, classes.index_select(0, index))  # (N, K)
        unary = emissions.index_select(0, index)
        return SecondOrder(batch.packing, unary, states, self.transitions.history, self.transitions.table, TAG_BEAM)

    def _emissions_and_classes(self, data: Dataset) -> tuple[Tensor, Tensor]:
        """The emissions (T, K) and class (T,) of each type. For an unknown word, p(t, w) ∝ p(t | spelling)."""
        words = torch.from_numpy(data.word_ids).to(self.device)
        emissions = self.emissions["table"].index_select(0, words)
        classes = self.transitions.classes[words]
        unknown = np.flatnonzero(data.word_ids == OOV)
        if len(unknown):
            forms = [data.text.forms[i] for i in unknown.tolist()]
            emissions[unknown] = self._guess_by_spelling(forms).log()
            classes[unknown] = torch.from_numpy(case_classes(forms)).to(classes)
        return emissions, classes

    def _guess_by_spelling(self, forms: list[str]) -> Tensor:
        """(len(forms), K) p(t | spelling) for each of these words."""
        return self.guesser(forms, self._lexicon_vectors(forms)).softmax(1)

    def _lexicon_vectors(self, forms: list[str]) -> Tensor:
        """(len(forms), D) each word's vector, with D = 0 if there is no lexicon."""
        table = self.emissions["table"]
        if self.lexicon is None:
            return table.new_zeros(len(forms), 0)
        return self.lexicon.scaled(forms).to_dense().to(table)

    def generative_process(self) -> GenerativeProcess:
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

        return GenerativeProcess(lambda r, s: a[history[r, s]], emission, tags.tolist())

    # Counting

    def before_training(self, data: Dataset, fresh: np.ndarray, config: TrainConfig) -> None:
        if not self.counts.tag_bigrams.any():
            raise ChaintagError("the --awesome HMM counts tagged text, and has none; leave out --awesome")
        self.transitions.learn(data, fresh, self.settings.order)
        self.guesser.learn(self.counts, self._lexicon_vectors(list(self.counts.words)), data.kernels)
        self._set_emissions(self._smoothed_counts(config.smoothing))

    @torch.no_grad()
    def _smoothed_counts(self, strength: float) -> Tensor:
        """(V, K) each word's count, spread over its tags as if `strength` more tokens had followed the guess."""
        counts = self.counts
        guess = self._guess_by_spelling(list(counts.words))
        guess[OOV] = guess[counts.rare(1)].mean(0)
        unseen_mass = counts.unseen_mass(_RAW_WORD_PRIOR) + np.where(counts.times_tagged == 0, _TINY_COUNT, 0)

        by_tag = torch.from_numpy(counts.by_tag).to(guess)
        times_tagged = torch.from_numpy(counts.times_tagged[:, None]).to(guess)
        trust = (times_tagged / (times_tagged + strength)).nan_to_num(0)  # (V, 1) in a word's own counts
        to_spread = (1 - trust) * by_tag.sum(1, keepdim=True) + torch.from_numpy(unseen_mass[:, None]).to(guess)
        return trust * by_tag + to_spread * guess

    @torch.no_grad()
    def _set_emissions(self, counts: Tensor) -> None:
        """Set the emissions from these counts. A word met only in raw text uses EM's expected counts instead."""
        raw = self.emissions["raw"]
        raw[self.counts.times_tagged > 0] = 0
        counts = torch.where(raw.sum(1, keepdim=True) > 0, raw + _TINY_COUNT * counts, counts)

        log_prior = self.transitions.prior  # (S,)
        states = self.transitions.states[self.transitions.classes]  # (V, K)
        totals = torch.zeros_like(log_prior).index_add_(0, states.flatten(), counts.flatten())  # (S,)
        self.emissions["table"].copy_(counts.log() + (log_prior - totals.clamp(min=1e-30).log())[states])

    # EM on raw text

    def training_method(self, data: Dataset, config: TrainConfig) -> EM | None:
        """Return EM for the words that have no tagged token. On other words, EM does more harm than good."""
        text = data.text
        if text.fully_tagged.all():
            return None
        raw = self.dataset(text.select(~text.fully_tagged), closed_vocabulary=True)
        raw.weights[:] = config.raw_weight
        raw_words = np.setdiff1d(raw.words, [OOV])
        prior = _RAW_WORD_PRIOR * self._guess_by_context(text)
        counts = self._smoothed_counts(config.smoothing)

        def maximize(expected: Tensor) -> None:
            self.emissions["raw"].data[raw_words] = (prior + expected)[raw_words]
            self._set_emissions(counts)

        return EM(self, maximize, raw, config.method, self.batch_tokens(raw))

    def log_tables(self) -> list[Tensor]:
        return [self.emissions["table"]]

    def training_potentials(self, batch: Batch, tables: Sequence[Tensor]) -> Potentials:
        (emissions,) = tables
        potentials = self._potentials_from_rows(batch, batch.words, emissions, self.transitions.classes)
        return self.with_tag_dictionary(potentials, batch)

    def _guess_by_context(self, text: TokenTable) -> Tensor:
        """(V, K) a better guess than spelling alone gives, from a guesser that also sees each word's neighbours."""
        with CPU:
            contexts, classes = ContextVectors().to(self.device), WordClasses().to(self.device)
        contexts.learn(text)
        classes.learn(text)
        forms = list(self.counts.words)
        vectors = torch.cat([self._lexicon_vectors(forms), contexts.of(forms), classes.indicators(forms)], 1)
        with CPU:
            guesser = Guesser(len(self.counts.tags), vectors.shape[1]).to(self.device)
        guesser.learn(self.counts, vectors, self.job.kernels)
        return guesser(forms, vectors).detach().softmax(1)

    def floats_per_token(self, data: Dataset) -> int:
        k = len(self.counts.tags)
        tokens_by_type = np.bincount(data.text.words, minlength=len(data.word_ids))
        never_tagged = self.counts.times_tagged[data.word_ids] == 0
        unknown_share = tokens_by_type[never_tagged].sum() / max(1, tokens_by_type.sum())
        candidates = 2 + unknown_share * min(k, 10)  # unknown words have the most
        return 6 * k + 8 * int(candidates**3)


# The transitions


class BackoffTransitions(nn.Module):
    """The trigram transitions between states. Until `learn` is called, all are equally likely."""

    classes: Tensor  # (V,)
    trigrams: Tensor  # (n, 4) three codes and their count
    states: Tensor  # (classes, K)
    history: Tensor  # (S, S) -> a row of `table`
    table: Tensor  # (H, S) log p(state | history) - `prior`
    prior: Tensor  # (S,) log p(state), and 0 for the boundary

    def __init__(self, words: int, tags: int) -> None:
        super().__init__()
        log_uniform = -np.log(tags + 1)
        self.register_buffer("classes", torch.zeros(words, dtype=torch.int64))
        self.register_buffer("trigrams", torch.zeros(0, 4, dtype=torch.int64))
        self.register_buffer("states", to_bordered(torch.arange(tags)).repeat(2, 1))
        self.register_buffer("history", torch.zeros(tags + 1, tags + 1, dtype=torch.int64), persistent=False)
        self.register_buffer("table", torch.zeros(1, tags + 1), persistent=False)
        self.register_buffer("prior", torch.full((tags + 1,), log_uniform))
        self.table[0, BOUNDARY] = log_uniform
        self.prior[BOUNDARY] = 0

    def learn(self, data: Dataset, fresh: np.ndarray, order: int) -> None:
        """Add the counts of the `fresh` sentences, and estimate all the tables again."""
        classes = self._classify_words(data.counts)
        trigrams = self._count_trigrams(data, fresh, classes)
        k = len(data.counts.tags)

        codes = _state_codes(trigrams, k)
        states = np.tile(to_bordered(np.arange(k)), (max(1, classes.max()) + 1, 1))
        own_class, own_tag = np.divmod(codes[k + 1 :], _STRIDE)
        states[own_class, own_tag - 1] = np.arange(k + 1, len(codes))
        self._set_buffers(classes=classes, trigrams=trigrams, states=states)
        self.estimate(order)

    def estimate(self, order: int) -> None:
        """Estimate the tables from the trigram counts. A model file holds only the counts, which are far smaller."""
        trigrams = self.trigrams.cpu().numpy()
        history, table, prior = _WittenBell(_state_codes(trigrams, self.states.shape[1]), trigrams).estimate(order)
        self._set_buffers(history=history, table=table, prior=prior)

    def _set_buffers(self, **arrays: np.ndarray) -> None:
        for name, array in arrays.items():
            setattr(self, name, torch.from_numpy(array).to(getattr(self, name)))

    def _classify_words(self, counts: WordCounts) -> np.ndarray:
        """(V,) the class of each word."""
        classes = np.maximum(self.classes.cpu().numpy(), case_classes(list(counts.words)))
        if not len(self.trigrams):  # chosen once, since the stored trigrams refer to these classes
            commonest = 1 + np.argsort(-counts.times_tagged[1:], kind="stable")[:_WORDS]  # word 0 is OOV
            commonest = commonest[counts.times_tagged[commonest] >= _LEAST_TIMES_TAGGED]
            classes[commonest] = 2 + np.arange(len(commonest))
        return classes

    def _count_trigrams(self, data: Dataset, fresh: np.ndarray, classes: np.ndarray) -> np.ndarray:
        """Return `trigrams` with the `fresh` sentences counted too. A trigram's first two codes may be `_UNKNOWN`."""
        codes = np.where(data.tags == NO_TAG, _UNKNOWN, classes[data.words] * _STRIDE + to_bordered(data.tags))
        new = ngrams(codes[data.text.per_token(fresh)], data.text.lengths[fresh], 3)
        new = new[new[:, 2] != _UNKNOWN]
        old = self.trigrams.cpu().numpy()
        weights = np.append(old[:, 3], np.ones(len(new)))

        # Merge equal rows. Making each row one integer is much faster than `unique` along an axis.
        distinct_codes, ranks = np.unique(np.concatenate([old[:, :3], new]), return_inverse=True)
        shape = (len(distinct_codes),) * 3
        cells, cell_of_row = np.unique(np.ravel_multi_index(tuple(ranks.reshape(-1, 3).T), shape), return_inverse=True)
        counts = np.bincount(cell_of_row, weights).astype(np.int64)
        return np.column_stack([*(distinct_codes[rank] for rank in np.unravel_index(cells, shape)), counts])


def case_classes(forms: Sequence[str]) -> np.ndarray:
    """The class of a word with no states of its own: 1 if it is capitalised, otherwise 0."""
    return np.array([form[:1].isupper() for form in forms], np.int64)


def _state_codes(trigrams: np.ndarray, tags: int) -> np.ndarray:
    """(S,) the code of each state."""
    return np.union1d(np.arange(tags + 1), trigrams[:, 2])


class _WittenBell:
    """p(t | h) = [c(h, t) + κ T(h) p(t | coarser h)] / [c(h) + κ T(h)], where T(h) states have followed h."""

    def __init__(self, codes: np.ndarray, trigrams: np.ndarray) -> None:
        self._size = len(codes)
        self._tag = codes % _STRIDE  # (S,)
        self._first, self._second, self._third = np.searchsorted(codes, trigrams[:, :3]).T  # states
        self._known = trigrams[:, :2] != _UNKNOWN
        self._counts = trigrams[:, 3].astype(np.float64)

        unigrams = np.bincount(self._third, self._counts, self._size) + 0.1
        self._table = (unigrams / unigrams.sum())[None]  # (H, S) p(state | history)
        self._history = np.zeros((self._size, self._size), np.int64)  # (S, S) -> a row of `_table`

    def estimate(self, order: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the `history`, `table` and `prior` of a `BackoffTransitions`."""
        prior = np.log(self._table[0])
        prior[BOUNDARY] = 0

        # From coarse to fine, each level gives a key to the history that a pair of states (r, s) belongs to.
        r, s = np.indices(self._history.shape)
        if order >= 1:
            self._add_level(self._tag[s], states_needed=1)
            self._add_level(s, states_needed=1)
        if order >= 2:
            self._add_level(self._tag[r] * self._size + s, states_needed=2)
            self._add_level(r * self._size + s, states_needed=2)

        used_rows, history = np.unique(self._history, return_inverse=True)
        return history.reshape(self._history.shape), np.log(self._table[used_rows]) - prior, prior

    def _add_level(self, keys: np.ndarray, states_needed: int) -> None:
        """Add a row to the table for each history that has counts. `keys` (S, S) gives each pair's history."""
        usable = self._known[:, -states_needed:].all(1)
        first, second, third = self._first[usable], self._second[usable], self._third[usable]
        counts = self._counts[usable]

        totals = np.bincount(keys[first, second], counts, keys.size)
        n_rows = min(int(np.count_nonzero(totals)), _MOST_ENTRIES // self._size)
        kept = np.argsort(-totals, kind="stable")[:n_rows]
        row_of_key = np.full(keys.size, -1)
        row_of_key[kept] = np.arange(n_rows)
        rows = row_of_key[keys]  # (S, S)
        has_row = rows >= 0

        table = tally(np.column_stack([rows[first, second], third]), (n_rows, self._size), counts)
        backoff_row = np.zeros(n_rows, np.int64)
        backoff_row[rows[has_row]] = self._history[has_row]
        followers = np.count_nonzero(table, 1)[:, None]  # T(h)
        table += _KAPPA * followers * self._table[backoff_row]

        self._history = np.where(has_row, len(self._table) + rows, self._history)
        self._table = np.concatenate([self._table, table / table.sum(1, keepdims=True)], dtype=np.float32)
