"""Estimating an HMM's parameters, and the other parts that the HMMs share.

An HMM starts from counts, which pseudo-counts smooth, and its softmax parameters are then fitted by EM or SGD.
This file also has the model of unknown words, a trigram HMM's potentials, and the generation of sentences.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from random import Random
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from chaintag.batches import Batch, Dataset
from chaintag.compiled import Kernels
from chaintag.corpora.counts import WordCounts, ngrams, tally
from chaintag.errors import ChaintagError
from chaintag.features.spelling import UNKNOWN_WORD_TEMPLATES, template_keys, word_attributes
from chaintag.layers.embeddings import WordAttributes, project
from chaintag.layers.parameters import leading_block, parameter
from chaintag.layers.sparse import AmbiguityClasses, SparseWeights
from chaintag.layers.transitions import Transitions
from chaintag.optimization.config import TrainConfig
from chaintag.optimization.optimizer import Optimizer, StepRule
from chaintag.trellis import BOUNDARY, NO_TAG, SecondOrder, to_bordered

_RAW_WORD_PRIOR = 0.05  # tokens' worth of prior for a word met only in raw text: one raw token, at the default weight
_BACKOFF = 10.0  # tokens' worth of the bigram distribution in each trigram one
_BARELY_POSSIBLE = 1e-6  # the count that keeps a raw word possible without smoothing

_RARE = 30  # a rare word has at most this many tagged tokens
_GUESSER_DROPOUT = 0.15
_GUESSER_STEPS = 50
_GUESSER_L2 = 0.4

TAG_BEAM = math.log(300)  # a word's tags are tried only if within this of its likeliest
_FEW_TAGS = 5  # so few that all are tried

_LONGEST_SENTENCE = 10**6  # tokens


# Counts and pseudo-counts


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


def pseudo_counts(data: Dataset, guess: np.ndarray, smoothing: float, n: int) -> Counts:
    """Smoothing counts: λ for every event, except for the emissions of a word that was never seen tagged.

    Such a word spreads its share, and more, over the tags as `guess` (V or 1, K) says. A flat λ would hand it to
    the rarest tags, for which λ is a large part of the total.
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
    if_never_tagged = (scale * counts.unseen_mass(_RAW_WORD_PRIOR) + smoothing * k)[:, None] * guess
    emissions = np.where(counts.times_tagged[:, None] > 0, smoothing, if_never_tagged)
    only_in_earlier_runs = np.setdiff1d(np.flatnonzero(counts.times_tagged), data.words)
    emissions[only_in_earlier_runs] += scale * counts.by_tag[only_in_earlier_runs]  # or they would be forgotten
    return Counts(transitions, emissions)


def make_raw_words_possible(counts: Counts, data: Dataset, guess: np.ndarray) -> None:
    """Give the words of raw text a trace of a count, so that even unsmoothed the text is possible."""
    counts.emissions[:] += np.where(data.counts.raw_only, _BARELY_POSSIBLE, 0)[:, None] * guess


def keep_trained_proportions(counts: Counts, trained: Counts, data: Dataset) -> None:
    """Replace the counts of the old words and tags by the proportions in the `trained` probabilities."""
    old = leading_block(trained.transitions.shape)
    totals = counts.transitions[old].sum(-1, keepdims=True) + 1
    counts.transitions[old] = trained.transitions * totals

    old = leading_block(trained.emissions.shape)
    totals = np.maximum(counts.emissions[old].sum(0), data.counts.by_tag[old].sum(0) + 1)
    counts.emissions[old] = trained.emissions * totals


# Fitting the softmax parameters: to counts in the M step, and by gradient steps


@torch.no_grad()
def set_softmax_to_ratios(free: Tensor, counts: Tensor, axis: int, rest: Tensor | float = 0.0) -> None:
    """Make softmax(free + rest) the ratios of `counts`. A distribution with no counts at all stays as it is."""
    has_counts = counts.sum(axis, keepdim=True) > 0
    free.copy_(torch.where(has_counts, counts.log() - rest, free))


def maximize_tied_parameters(
    transitions: Transitions,
    words: WordAttributes,
    counts: Sequence[Tensor],
    log_tables: Callable[[], Sequence[Tensor]],
) -> None:
    """The M step for tied parameters: fit them to the `counts` of transitions and of emissions.

    A layer's parameters are tied unless it has a free one for each event.
    """
    tied: list[nn.Parameter] = []
    if transitions.free is None:
        tied.extend(transitions.parameters())
    if words.own is None:
        tied.extend(words.parameters())
    if tied:
        _, emissions = counts
        tokens = emissions.sum()
        _maximize_by_lbfgs(tied, lambda: log_likelihood(counts, log_tables()) / tokens)


def _maximize_by_lbfgs(parameters: list[nn.Parameter], objective: Callable[[], Tensor]) -> None:
    """Maximise an objective that has no closed form. The objective never falls, as generalised EM needs."""
    optimizer = torch.optim.LBFGS(parameters, max_iter=100, history_size=10, line_search_fn="strong_wolfe")

    def closure() -> Tensor:
        optimizer.zero_grad()
        loss = -objective()
        loss.backward(inputs=parameters)
        return loss.detach()

    optimizer.step(closure)
    optimizer.zero_grad()


def log_likelihood(counts: Sequence[Tensor], log_tables: Sequence[Tensor]) -> Tensor:
    """Σ count · log p, with no term for an event that the tables rule out."""
    terms = []
    for count, log_p in zip(counts, log_tables, strict=True):
        terms.append((count * log_p.masked_fill(log_p.isneginf(), 0)).sum())
    return torch.stack(terms).sum()


def damped_step_rules(
    parameters: Sequence[Tensor], transitions: Transitions, words: WordAttributes, data: Dataset, config: TrainConfig
) -> dict[Tensor, StepRule]:
    """Step rules for Adam, damped by each event's count: rare words still learn, and an optimum stays put."""

    def rule_by_row(eps: np.ndarray, parameter: Tensor) -> StepRule:
        return StepRule(config.lr, eps=torch.from_numpy(eps[:, None]).to(parameter))

    v, k = data.counts.by_tag.shape
    damping = 0.1 * min(1, config.minibatch_size / len(data.text))
    word_counts = np.bincount(data.words, data.text.per_token(data.weights), v)
    typical = damping * word_counts.sum() / k  # for the count of a tag

    rules: dict[Tensor, StepRule] = dict.fromkeys(parameters, StepRule(config.lr, eps=typical))
    if words.own is not None:
        rules[words.own] = rule_by_row(damping * (word_counts + 0.01), words.own)
    if transitions.free is not None and transitions.order == 1:
        by_previous_tag = np.full(k + 1, typical)
        by_previous_tag[BOUNDARY] = damping * data.weights.sum()  # a sentence starts only once
        rules[transitions.free] = rule_by_row(by_previous_tag, transitions.free)
    return rules


# Guessing the tags of unknown words


class Guesser(nn.Module):
    """The unknown-word model: p(tag | spelling), learned from rare words because new words resemble them.

    It is log-linear in affixes, shapes, the tags of related words such as the lower-case form, and vectors.
    """

    templates: tuple[str, ...] = UNKNOWN_WORD_TEMPLATES

    def __init__(self, tags: int, dim: int) -> None:
        super().__init__()
        self.dim = dim
        self.kin = AmbiguityClasses()
        self.weights = SparseWeights(tags)
        self.by_vector = parameter(dim, tags)

    def learn(self, counts: WordCounts, vectors: Tensor, kernels: Kernels) -> None:
        """Fit afresh, given the `vectors` (V, dim) of the words. Each rare word type is one example."""
        self.kin.learn(counts)
        rare = counts.rare(_RARE)
        forms = list(counts.words)
        keys = self._keys([forms[word] for word in rare])

        self.weights.clear()
        self.weights.learn((keys, 0.5))  # a feature of just one word says nothing about others
        self.by_vector.data.zero_()
        rows = self.weights.rows(keys)
        rare_vectors = vectors[rare]
        targets = torch.from_numpy(counts.distinct_by_tag(rare) / counts.times_tagged[rare, None]).to(vectors)

        def logits() -> Tensor:
            return self.weights(rows, _GUESSER_DROPOUT, kernels) + rare_vectors @ self.by_vector

        self.train()
        _fit_softmax(logits, list(self.parameters()), targets)
        self.eval()
        self.weights.prune()

    def forward(self, forms: Sequence[str], vectors: Tensor) -> Tensor:
        """(len(forms), K) the logits of each word's tags."""
        return self.weights(self.weights.rows(self._keys(forms))) + vectors @ self.by_vector

    def _keys(self, forms: Sequence[str]) -> np.ndarray:
        return template_keys(word_attributes(forms, self.kin.keyed_rows()), self.templates)


@torch.no_grad()
def guess_tags(words: WordAttributes, adopt: bool = False) -> np.ndarray:
    """(V or 1, K) the tags to expect of a word never seen tagged, judging by the words seen once.

    With a lexicon, this is a regression on the words' vectors. If `adopt`, its weights become the model's Θ.
    """
    once = np.flatnonzero(words.counts.times_tagged == 1)
    targets = torch.from_numpy(words.counts.distinct_by_tag(once)).to(next(words.parameters()))
    bias = (targets.sum(0, keepdim=True) + 0.01).log()
    if words.theta is None or not len(once):
        return bias.softmax(1).cpu().numpy()

    theta = torch.zeros_like(words.theta).requires_grad_()
    vectors = words.vocabulary_vectors.to(theta)
    _fit_softmax(lambda: bias + project(vectors, once, theta), [bias.requires_grad_(), theta], targets)
    if adopt:
        words.theta.copy_(theta)
    return (bias + project(vectors, np.arange(len(vectors)), theta)).softmax(1).cpu().numpy()


def _fit_softmax(logits: Callable[[], Tensor], parameters: Sequence[Tensor], targets: Tensor) -> None:
    """Fit softmax(logits()) (n, K) to the counts `targets` (n, K), by full-batch Adagrad with an L2 penalty."""
    optimizer = Optimizer(dict.fromkeys(parameters, StepRule(0.6, adagrad=True, eps=0.1)), average=2)
    for _ in range(_GUESSER_STEPS):
        with torch.enable_grad():
            loss = -(logits().log_softmax(1) * targets).sum()
            gradients = torch.autograd.grad(loss, parameters)
        optimizer.step([p.detach() * _GUESSER_L2 + gradient for p, gradient in zip(parameters, gradients, strict=True)])
    with optimizer.averaged():
        averages = [p.detach().clone() for p in parameters]
    for p, average in zip(parameters, averages, strict=True):
        p.data = average


# Trigram potentials


def trigram_potentials(batch: Batch, log_b: Tensor, log_a: Tensor) -> SecondOrder:
    """A plain trigram HMM's potentials, from emissions (N, K) and a bordered table (K + 1, K + 1, K + 1).

    Each state is a tag.
    """
    n, k = log_b.shape
    # Move each tag's prior from its transitions to its emissions, which then rank the tags for pruning.
    prior = torch.from_numpy(batch.data.counts.by_tag.sum(0) + 1).to(log_b).log()  # (K,)
    return SecondOrder(
        batch.packing,
        unary=log_b + prior,
        states=to_bordered(torch.arange(k, device=log_b.device)).expand(n, k),
        history=torch.arange((k + 1) ** 2, device=log_b.device).view(k + 1, k + 1),
        table=log_a.flatten(0, 1) - nn.functional.pad(prior, (1, 0)),
        beam=TAG_BEAM if k > _FEW_TAGS else math.inf,
    )


# Generating sentences


class GenerativeProcess(NamedTuple):
    """An HMM's generative process, as its two distributions over S states and V words. State 0 is the boundary."""

    transition: Callable[[int, int], np.ndarray]  # the last two states -> (S,) ∝ p(next state)
    emission: Callable[[int], np.ndarray]  # a state -> (V,) ∝ p(word)
    tags: Sequence[int]  # (S,) the plain number of each state's tag


def generate_sentences(process: GenerativeProcess, random: Random) -> Iterator[list[tuple[int, int]]]:
    """Yield sentences of (word, tag) for ever. Each draws a state and then its word, until it draws EOS."""
    draw_state, draw_word = _sampler(process.transition, random), _sampler(process.emission, random)
    while True:
        sentence: list[tuple[int, int]] = []
        earlier, last = BOUNDARY, BOUNDARY
        while (state := draw_state(earlier, last)) != BOUNDARY:  # t_j ~ p(t | t_{j-2}, t_{j-1})
            sentence.append((draw_word(state), process.tags[state]))  # w_j ~ p(w | t_j)
            earlier, last = last, state
            if len(sentence) > _LONGEST_SENTENCE:
                raise ChaintagError(f"this HMM has drawn {_LONGEST_SENTENCE:,} words without ending the sentence")
        yield sentence


def _sampler(distribution: Callable[..., np.ndarray], random: Random) -> Callable[..., int]:
    """Turn a function that gives a distribution into one that draws from it, given the same arguments."""

    @cache
    def running_totals(*given: int) -> np.ndarray:
        return distribution(*given).cumsum(dtype=np.float64)

    def draw(*given: int) -> int:
        totals = running_totals(*given)
        return int(totals.searchsorted(random.random() * totals[-1], "right"))

    return draw
