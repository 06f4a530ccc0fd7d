"""The counts that a plain HMM starts from, and the pseudo-counts that smooth them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch

from chaintag.batches import Dataset
from chaintag.corpora.ngrams import ngrams, tally
from chaintag.layers.features.guesser import fit_softmax
from chaintag.layers.parameters import corner
from chaintag.layers.word_attributes import WordAttributes
from chaintag.trellis import NO_TAG, to_bordered

_RAW_WORD = 0.05  # tokens' worth of prior for a word met only in raw text: one raw token, at the default weight
_BACKOFF = 10.0  # tokens' worth of the bigram distribution in each trigram one
_BARELY_POSSIBLE = 1e-6


class Counts(NamedTuple):
    """An HMM's counts of events, or its probabilities."""

    transitions: np.ndarray  # bordered, with an axis for each tag of an n-gram
    emissions: np.ndarray  # (V, K)

    def plus(self, other: Counts) -> Counts:
        return Counts(self.transitions + other.transitions, self.emissions + other.emissions)


def observed_counts(data: Dataset, tags: np.ndarray, n: int) -> Counts:
    """The counts of the events in which all `tags` (N,) are known. Transitions are n-grams."""
    v, k = data.counts.by_tag.shape
    emissions = tally(np.stack([data.words, tags], 1), (v, k))
    if data.text.sets and data.text.has_tags:  # with no tags at all, a flat start does better
        only_in_sets = np.setdiff1d(data.words[data.text.sets.is_given], data.words[tags != NO_TAG])
        emissions[only_in_sets] = data.counts.by_tag[only_in_sets]
    return Counts(tally(ngrams(to_bordered(tags), data.text.lengths, n), (k + 1,) * n), emissions)


@torch.no_grad()
def guess_tags(words: WordAttributes, adopt: bool = False) -> np.ndarray:
    """(V or 1, K) the tags to expect of a word never seen tagged, judging by the words seen once.

    With a lexicon that is a regression on their vectors. If `adopt`, its weights become the model's Θ.
    """
    once = np.flatnonzero(words.counts.times_tagged == 1)
    targets = torch.from_numpy(words.counts.distinct_by_tag(once)).to(next(words.parameters()))
    bias = (targets.sum(0, keepdim=True) + 0.01).log()
    lexicon = words.lexicon
    if lexicon is None or words.theta is None or not len(once):
        return bias.softmax(1).cpu().numpy()

    theta = torch.zeros_like(words.theta).requires_grad_()
    rows = words.vocabulary_rows
    fit_softmax(lambda: bias + lexicon.project(rows[once], theta), [bias.requires_grad_(), theta], targets)
    if adopt:
        words.theta.copy_(theta)
    return (bias + lexicon.project(rows, theta)).softmax(1).cpu().numpy()


def pseudo_counts(data: Dataset, guess: np.ndarray, smoothing: float, n: int) -> Counts:
    """λ for every event, but a word never seen tagged spreads its share, and more, as `guess` (V or 1, K) says.

    A flat λ would hand such words to the rarest tags, for which it is a large part of the total.
    """
    counts = data.counts
    v, k = counts.by_tag.shape
    transitions = np.full((k + 1,) * n, float(smoothing))
    if not smoothing:
        return Counts(transitions, np.zeros((v, k)))
    if n == 3:
        bigrams = observed_counts(data, data.tags, 2).transitions + smoothing
        transitions[:] = _BACKOFF * bigrams / bigrams.sum(1, keepdims=True)

    scale = min(1, len(data.text.words) / max(1, counts.by_tag.sum()))  # below 1 if earlier runs had more text
    if_never_tagged = (scale * counts.unseen_mass(_RAW_WORD) + smoothing * k)[:, None] * guess
    emissions = np.where(counts.times_tagged[:, None] > 0, smoothing, if_never_tagged)
    only_in_earlier_runs = np.setdiff1d(np.flatnonzero(counts.times_tagged), data.words)
    emissions[only_in_earlier_runs] += scale * counts.by_tag[only_in_earlier_runs]  # or they would be forgotten
    return Counts(transitions, emissions)


def make_raw_words_possible(counts: Counts, data: Dataset, guess: np.ndarray) -> None:
    """Give the words of raw text a trace of a count, so that even unsmoothed the text is possible."""
    counts.emissions[:] += np.where(data.counts.raw_only, _BARELY_POSSIBLE, 0)[:, None] * guess


def keep_trained(counts: Counts, trained: Counts, data: Dataset) -> None:
    """Replace the counts of the old words and tags by the proportions in the `trained` probabilities."""
    old = corner(trained.transitions.shape)
    totals = counts.transitions[old].sum(-1, keepdims=True) + 1
    counts.transitions[old] = trained.transitions * totals

    old = corner(trained.emissions.shape)
    totals = np.maximum(counts.emissions[old].sum(0), data.counts.by_tag[old].sum(0) + 1)
    counts.emissions[old] = trained.emissions * totals
