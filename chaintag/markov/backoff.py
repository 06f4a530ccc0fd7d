"""Trigram transitions between states, estimated by counting and backing off.

A state is a tag on a class of words. Each of the commonest words is a class, since `that` as a
determiner leads on to other things than `a` does. Other capitalised words are class 1, and the rest
class 0. State 0 is the boundary, and state t + 1 is tag t on class 0, or on any class never seen with t.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from ..batches import Dataset
from ..counts import ngrams, tally

_WORDS, _LEAST = 120, 20  # at most so many words get states of their own, if tagged at least so often
_CAUTION = 10.0  # κ below
_STRIDE = 4096  # a code is a word's class times this, plus its bordered tag
_MOST_ENTRIES = 2**23  # for each level of back-off; past it, only the commonest histories get rows


def case_classes(forms: Sequence[str]) -> np.ndarray:
    """The class of a word with no states of its own: 1 if it is capitalised, otherwise 0."""
    return np.array([form[:1].isupper() for form in forms], np.int64)


class BackoffTransitions(nn.Module):
    classes: Tensor  # (V,)
    trigrams: Tensor  # (n, 4) three codes and their count
    states: Tensor  # (classes, K)
    history: Tensor  # (S, S) -> a row of `table`
    table: Tensor  # (H, S) log p(state | history) - `prior`
    prior: Tensor  # (S,) log p(state), and 0 for the boundary

    def __init__(self, words: int, tags: int) -> None:
        super().__init__()
        self.register_buffer("classes", torch.zeros(words, dtype=torch.int64))
        self.register_buffer("trigrams", torch.zeros(0, 4, dtype=torch.int64))
        self.register_buffer("states", torch.arange(1, tags + 1).repeat(2, 1))
        self.register_buffer("history", torch.zeros(tags + 1, tags + 1, dtype=torch.int64))
        self.register_buffer("table", torch.zeros(1, tags + 1))
        self.register_buffer("prior", torch.full((tags + 1,), -np.log(tags + 1)))
        self.table[0, 0], self.prior[0] = self.prior[0], 0

    def learn(self, data: Dataset, fresh: np.ndarray, order: int) -> None:
        """Add the counts of the `fresh` sentences, and estimate all the tables again."""
        census, text = data.census, data.text
        classes = np.maximum(self.classes.cpu().numpy(), case_classes(list(census.words)))
        if not len(self.trigrams):  # chosen once, since the counts so far are in their terms
            common = np.argsort(-census.support[1:], kind="stable")[:_WORDS] + 1
            common = common[census.support[common] >= _LEAST]
            classes[common] = np.arange(2, len(common) + 2)

        codes = np.where(data.tag_ids < 0, -1, classes[data.word_ids[text.words]] * _STRIDE + data.tag_ids + 1)
        new = ngrams(codes[np.repeat(fresh, text.lengths)], text.lengths[fresh], 3)
        new = new[new[:, 2] >= 0]
        old = self.trigrams.cpu().numpy()
        found, state = np.unique(np.concatenate([old[:, :3], new]), return_inverse=True)
        rows, which = np.unique(
            np.ravel_multi_index(tuple(state.reshape(-1, 3).T), (len(found),) * 3), return_inverse=True
        )
        counts = np.bincount(which, np.append(old[:, 3], np.ones(len(new)))).astype(np.int64)
        trigrams = np.column_stack([*(found[i] for i in np.unravel_index(rows, (len(found),) * 3)), counts])

        arrays = {
            "classes": classes,
            "trigrams": trigrams,
            **self._estimate(trigrams, int(classes.max()), len(census.tags), order),
        }
        for name, array in arrays.items():
            setattr(self, name, torch.from_numpy(array).to(getattr(self, name)))

    def _estimate(self, trigrams: np.ndarray, classes: int, k: int, order: int) -> dict[str, np.ndarray]:
        codes = np.union1d(np.arange(k + 1), trigrams[:, 2])  # (S,)
        size, tag = len(codes), codes % _STRIDE
        states = np.tile(np.arange(1, k + 1), (max(1, classes) + 1, 1))
        states[codes[k + 1 :] // _STRIDE, tag[k + 1 :] - 1] = np.arange(k + 1, size)
        first, second, third = np.searchsorted(codes, trigrams[:, :3]).T
        counts, known = trigrams[:, 3].astype(np.float64), trigrams[:, :2] >= 0

        # Each level names the history that a pair of states (r, s) belongs to, from vague to exact.
        r, s = np.indices((size, size))
        levels = [(tag[s], 1), (s, 1), (tag[r] * size + s, 2), (r * size + s, 2)]
        table = (np.bincount(third, counts, size) + 0.1)[None]
        table /= table.sum()
        prior = np.log(table[0])
        prior[0] = 0
        history = np.zeros((size, size), np.int64)
        # p(t | h) = [c(h, t) + κ T(h) p(t | vaguer h)] / [c(h) + κ T(h)], where T(h) states have followed h
        for names, needs in (level for level in levels if level[1] <= order):
            usable = known[:, 2 - needs :].all(1)
            totals = np.bincount(names[first, second][usable], counts[usable], size * size)
            kept = np.argsort(-totals, kind="stable")[: min(np.count_nonzero(totals), _MOST_ENTRIES // size)]
            row_of = np.full(size * size, -1)
            row_of[kept] = np.arange(len(kept))
            rows = row_of[names]  # (S, S)
            seen = tally(np.column_stack([rows[first, second], third])[usable], (len(kept), size), counts[usable])
            vaguer = np.zeros(len(kept), np.int64)
            vaguer[rows[rows >= 0]] = history[rows >= 0]
            seen += _CAUTION * np.count_nonzero(seen, 1)[:, None] * table[vaguer]
            history = np.where(rows >= 0, len(table) + rows, history)
            table = np.concatenate([table, seen / seen.sum(1, keepdims=True)], dtype=np.float32)
        used, history = np.unique(history, return_inverse=True)
        return {
            "states": states,
            "history": history.reshape(size, size),
            "table": np.log(table[used]) - prior,
            "prior": prior,
        }
