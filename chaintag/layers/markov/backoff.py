"""Trigram transitions between states, estimated by counting and backing off.

A state is a tag on a class of words. Each of the commonest words is a class, since `that` as a
determiner leads on to other things than `a` does. Other capitalised words are class 1, and the rest
class 0. State 0 is the boundary, and state t + 1 is tag t on class 0, or on any class never seen with t.

Counts are kept by *code*, which is class * _STRIDE + bordered tag, since a state's number changes as others are added.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from chaintag.batches import Dataset
from chaintag.corpora.ngrams import ngrams, tally
from chaintag.corpora.word_counts import WordCounts
from chaintag.trellis import BOUNDARY, NO_TAG, to_bordered

_WORDS = 120  # at most so many words get states of their own
_LEAST = 20  # and only if tagged so often
_CAUTION = 10.0  # κ below
_STRIDE = 4096
_MOST_ENTRIES = 2**23  # for each level of back-off; past it, only the commonest histories get rows
_UNKNOWN = -1


def case_classes(forms: Sequence[str]) -> np.ndarray:
    """The class of a word with no states of its own: 1 if it is capitalised, otherwise 0."""
    return np.array([form[:1].isupper() for form in forms], np.int64)


class BackoffTransitions(nn.Module):
    """The transitions of the best HMM. Until it learns, all are equally likely."""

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
        trigrams = self._count(data, fresh, classes)
        k = len(data.counts.tags)

        codes = _codes(trigrams, k)
        states = np.tile(to_bordered(np.arange(k)), (max(1, classes.max()) + 1, 1))
        own_class, own_tag = np.divmod(codes[k + 1 :], _STRIDE)
        states[own_class, own_tag - 1] = np.arange(k + 1, len(codes))
        self._set(classes=classes, trigrams=trigrams, states=states)
        self.estimate(order)

    def estimate(self, order: int) -> None:
        """Estimate the tables from the trigrams. A model file holds only those, which are far smaller."""
        trigrams = self.trigrams.cpu().numpy()
        history, table, prior = _WittenBell(_codes(trigrams, self.states.shape[1]), trigrams).estimate(order)
        self._set(history=history, table=table, prior=prior)

    def _set(self, **arrays: np.ndarray) -> None:
        for name, array in arrays.items():
            setattr(self, name, torch.from_numpy(array).to(getattr(self, name)))

    def _classify_words(self, counts: WordCounts) -> np.ndarray:
        classes = np.maximum(self.classes.cpu().numpy(), case_classes(list(counts.words)))
        if not len(self.trigrams):  # chosen once, since the counts so far are in their terms
            commonest = 1 + np.argsort(-counts.times_tagged[1:], kind="stable")[:_WORDS]  # word 0 is OOV
            commonest = commonest[counts.times_tagged[commonest] >= _LEAST]
            classes[commonest] = 2 + np.arange(len(commonest))
        return classes

    def _count(self, data: Dataset, fresh: np.ndarray, classes: np.ndarray) -> np.ndarray:
        """The `trigrams`, with those of the fresh sentences added. The first two codes of one may be unknown."""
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


def _codes(trigrams: np.ndarray, tags: int) -> np.ndarray:
    """(S,) the code of each state."""
    return np.union1d(np.arange(tags + 1), trigrams[:, 2])


class _WittenBell:
    """p(t | h) = [c(h, t) + κ T(h) p(t | vaguer h)] / [c(h) + κ T(h)], where T(h) states have followed h."""

    def __init__(self, codes: np.ndarray, trigrams: np.ndarray) -> None:
        self._size = len(codes)
        self._tag = codes % _STRIDE  # (S,)
        self._first, self._second, self._third = np.searchsorted(codes, trigrams[:, :3]).T  # states
        self._known = trigrams[:, :2] != _UNKNOWN
        self._counts = trigrams[:, 3].astype(np.float64)

        unigrams = np.bincount(self._third, self._counts, self._size) + 0.1
        self._table = (unigrams / unigrams.sum())[None]  # (H, S) p(state | history)
        self._history = np.zeros((self._size, self._size), np.int64)  # (S, S) -> a row of that

    def estimate(self, order: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The `history`, `table` and `prior` of a `BackoffTransitions`."""
        prior = np.log(self._table[0])
        prior[BOUNDARY] = 0

        # From vague to exact, each level names the history that a pair of states (r, s) belongs to.
        r, s = np.indices(self._history.shape)
        if order >= 1:
            self._add_level(self._tag[s], states_needed=1)
            self._add_level(s, states_needed=1)
        if order >= 2:
            self._add_level(self._tag[r] * self._size + s, states_needed=2)
            self._add_level(r * self._size + s, states_needed=2)

        used_rows, history = np.unique(self._history, return_inverse=True)
        return history.reshape(self._history.shape), np.log(self._table[used_rows]) - prior, prior

    def _add_level(self, names: np.ndarray, states_needed: int) -> None:
        """Give a row to each history among `names` (S, S) that has counts."""
        usable = self._known[:, -states_needed:].all(1)
        first, second, third = self._first[usable], self._second[usable], self._third[usable]
        counts = self._counts[usable]

        totals = np.bincount(names[first, second], counts, names.size)
        room = min(int(np.count_nonzero(totals)), _MOST_ENTRIES // self._size)
        kept = np.argsort(-totals, kind="stable")[:room]
        row_of_name = np.full(names.size, -1)
        row_of_name[kept] = np.arange(room)
        rows = row_of_name[names]  # (S, S)
        has_row = rows >= 0

        table = tally(np.column_stack([rows[first, second], third]), (room, self._size), counts)
        vaguer_row = np.zeros(room, np.int64)
        vaguer_row[rows[has_row]] = self._history[has_row]
        followers = np.count_nonzero(table, 1)[:, None]  # T(h)
        table += _CAUTION * followers * self._table[vaguer_row]

        self._history = np.where(has_row, len(self._table) + rows, self._history)
        self._table = np.concatenate([self._table, table / table.sum(1, keepdims=True)], dtype=np.float32)
