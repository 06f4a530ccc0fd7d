"""Gibbs sampling of one class for each word type, under a Bayesian class bigram model.

The story: each type draws a class, and the class draws the type's spelling features. Then the text is drawn as
from an HMM whose states are the classes, each of which emits only its own words. Every distribution has a
symmetric Dirichlet prior, and is integrated out. So n_i draws of each outcome i, out of n in all, have probability

    Π_i rise(α, n_i) / rise(Σ_i α, n),    where rise(a, n) = a (a + 1) ... (a + n - 1).

To resample a word, take its counts out, and ask how likely they are to be drawn next under each class.
Shapes: W words, K classes and the boundary as class K, and B words in a block.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch

from chaintag.induction.bigrams import Bigrams

CLASS_PRIOR = 1.0
TRANSITION_PRIOR = 1.0
EMISSION_PRIOR = 1.0
SPELLING_PRIOR = 0.1
SWEEPS = 30

_HOTTEST = 2.5
_BLOCK_SHARE = 0.01  # of the tokens, at most, are resampled at once


class _Block(NamedTuple):
    """Some words that are resampled together, and the bigrams that they are in."""

    words: slice
    first: np.ndarray
    second: np.ndarray
    counts: np.ndarray


class Sampler:
    """Holds each word's class, and resamples it. With a `block_share` of 0 it is exact.

    `features` (W, F) numbers each word's spelling features from 0.
    """

    def __init__(
        self, bigrams: Bigrams, features: np.ndarray, k: int, seed: int, block_share: float = _BLOCK_SHARE
    ) -> None:
        self._tokens = bigrams.tokens
        self._features = features
        self._k = k
        self._random = np.random.default_rng(seed)
        self._blocks = list(_blocks(bigrams, block_share))

        # The commonest words start in classes of their own, and all the others share the last.
        w = len(features)
        self._classes = np.append(np.arange(w).clip(max=k - 1), k)  # (W + 1,)
        self._transitions = np.zeros((k + 1, k + 1))
        self._class_tokens = np.zeros(k)
        self._class_types = np.zeros(k)
        self._spellings = [np.zeros((values.max() + 1, k)) for values in features.T]
        self._count(_Block(slice(0, w), bigrams.first, bigrams.second, bigrams.counts), +1)

    @property
    def classes(self) -> np.ndarray:
        """(W,) the present class of each word."""
        return self._classes[:-1]

    def anneal(self, sweeps: int) -> np.ndarray:
        """Sweep while cooling to 0, which ends in a local maximum of the posterior."""
        for temperature in np.linspace(_HOTTEST, 0, sweeps):
            self.sweep(temperature)
        return self.classes

    def sweep(self, temperature: float) -> None:
        """Resample every word. Those of a block do not see each other's moves, which matters little to rare ones."""
        for block in self._blocks:
            self._count(block, -1)
            log_odds = self._of_transitions(block) + self._of_emissions(block) + self._of_spellings(block)  # (B, K)
            noise = temperature * self._random.gumbel(size=log_odds.shape)  # turns argmax into a draw
            self._classes[block.words] = (log_odds + noise).argmax(1)
            self._count(block, +1)

    def _count(self, block: _Block, sign: int) -> None:
        k, classes = self._k, self._classes[block.words]
        cells = self._classes[block.first] * (k + 1) + self._classes[block.second]
        self._transitions += sign * np.bincount(cells, block.counts, (k + 1) ** 2).reshape(k + 1, k + 1)
        self._class_tokens += sign * np.bincount(classes, self._tokens[block.words], k)
        self._class_types += sign * np.bincount(classes, minlength=k)
        for table, values in zip(self._spellings, self._features[block.words].T, strict=True):
            np.add.at(table, (values, classes), sign)

    def _of_transitions(self, block: _Block) -> np.ndarray:
        """(B, K) log p(the transitions into and out of the word | its class), up to a constant."""
        k = self._k
        before, after, repeats = self._neighbours(block)
        table = self._transitions + TRANSITION_PRIOR
        log_probs = _sum_of_log_rises(table[:, :k], before) + _sum_of_log_rises(table[:k].T, after)

        # A class's transition to itself is in both sums, and takes the word's own repeats too.
        cells = np.nonzero(before[:, :k] * after[:, :k] + repeats[:, None])
        words, classes = cells
        loop = table.diagonal()[classes]
        log_probs[cells] -= _log_rise(loop, before[cells]) + _log_rise(loop, after[cells])
        log_probs[cells] += _log_rise(loop, before[cells] + after[cells] + repeats[words])

        tokens, which = np.unique(self._tokens[block.words], return_inverse=True)
        return log_probs - _log_rise(self._class_tokens + (k + 1) * TRANSITION_PRIOR, tokens[:, None])[which]

    def _neighbours(self, block: _Block) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """How often each class comes before each word (B, K + 1) and after it, and how often it follows itself (B,)."""
        start, stop, size = block.words.start, block.words.stop, self._k + 1
        is_repeat = block.first == block.second

        def by_class(word: np.ndarray, neighbour: np.ndarray) -> np.ndarray:
            ours = (start <= word) & (word < stop) & ~is_repeat
            cells = (word[ours] - start) * size + self._classes[neighbour[ours]]
            return np.bincount(cells, block.counts[ours], (stop - start) * size).reshape(-1, size)

        repeats = np.bincount(block.first[is_repeat] - start, block.counts[is_repeat], stop - start)
        return by_class(block.second, block.first), by_class(block.first, block.second), repeats

    def _of_emissions(self, block: _Block) -> np.ndarray:
        """(B, K) log p(the word's tokens | its class). A class that gains a word has one more outcome."""
        total_prior = EMISSION_PRIOR * self._class_types
        without = _log_rise(total_prior.clip(min=EMISSION_PRIOR), self._class_tokens)  # an empty class has no tokens
        tokens, which = np.unique(self._tokens[block.words], return_inverse=True)
        return without - _log_rise(total_prior + EMISSION_PRIOR, self._class_tokens + tokens[:, None])[which]

    def _of_spellings(self, block: _Block) -> np.ndarray:
        """(B, K) log p(class) + Σ log p(feature | class), counted over types."""
        log_probs = np.log(self._class_types + CLASS_PRIOR)
        for table, values in zip(self._spellings, self._features[block.words].T, strict=True):
            totals = self._class_types + SPELLING_PRIOR * len(table)
            log_probs = log_probs + np.log((table[values] + SPELLING_PRIOR) / totals)
        return log_probs


def _blocks(bigrams: Bigrams, share: float) -> Iterator[_Block]:
    """Group the words of like frequency. One that has that `share` of the tokens is alone."""
    tokens, w = bigrams.tokens, len(bigrams.tokens)
    size = max(1, int(share * tokens.sum()))
    tokens_before = tokens.cumsum() - tokens
    _, starts, block_of = np.unique(tokens_before // size, return_index=True, return_inverse=True)
    block_of = np.append(block_of, -1)  # the boundary is in none

    # A bigram belongs to the block of each of its words.
    rows = np.arange(len(bigrams.counts))
    spans_two = block_of[bigrams.first] != block_of[bigrams.second]
    rows = np.append(rows, rows[spans_two])
    owners = np.append(block_of[bigrams.first], block_of[bigrams.second][spans_two])
    order = np.argsort(owners, kind="stable")
    _, *rows_by_block = np.split(rows[order], np.searchsorted(owners[order], np.arange(len(starts))))
    for start, stop, own in zip(starts, [*starts[1:], w], rows_by_block, strict=True):
        yield _Block(slice(start, stop), bigrams.first[own], bigrams.second[own], bigrams.counts[own])


def _log_rise(base: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """log rise(a, n) = log Γ(a + n) - log Γ(a)"""
    return (torch.from_numpy(base + steps).lgamma_() - torch.from_numpy(base.copy()).lgamma_()).numpy()


def _sum_of_log_rises(table: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """(B, K) Σ_c log rise(table[c, k], counts[b, c]). Most counts are 0 or 1, and log rise(a, 1) = log a."""
    sums = (counts == 1) @ np.log(table)
    words, classes = np.nonzero(counts > 1)
    np.add.at(sums, words, _log_rise(table[classes], counts[words, classes, None]))
    return sums
