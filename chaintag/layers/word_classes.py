"""Inducing word classes from a text's bigrams, by Gibbs sampling or by the spectral method of anchor words.

Neither needs tags. `WordClasses` holds sampled classes as features, which help most where tagged text is scarce.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from chaintag.corpora.counts import ngrams
from chaintag.corpora.text import TokenTable
from chaintag.features.extract import CLASS_COUNTS
from chaintag.features.hashing import word_keys
from chaintag.features.spelling import attribute_of, word_attributes
from chaintag.layers.sparse import Table

_QUICK_SWEEPS = 12  # for classes that are only features
_MIN_RAW_PER_TAGGED = 2  # tokens; with less raw text, classes are not worth their time
_MIN_WORDS_PER_CLASS = 10  # word types, at least


class WordClasses(Table):
    """Each word's class, numbered from 1, at each of the granularities in GRAINS."""

    def __init__(self) -> None:
        super().__init__(torch.zeros(1, len(CLASS_COUNTS), dtype=torch.int32))

    @property
    def induced(self) -> bool:
        return not self.is_empty

    def learn(self, text: TokenTable) -> None:
        """Induce the classes, if there is enough raw text. Do so only once: trained weights depend on the numbers."""
        raw_tokens, tagged_tokens = text.lengths[text.lacks_tags].sum(), text.lengths[~text.lacks_tags].sum()
        if self.induced or raw_tokens < _MIN_RAW_PER_TAGGED * tagged_tokens:
            return
        forms, word_of_type = np.unique(np.array(text.forms, object), return_inverse=True)
        bigrams = Bigrams.of(word_of_type[text.words], text.lengths)
        if len(bigrams.ids) < _MIN_WORDS_PER_CLASS * max(CLASS_COUNTS.values()):
            return
        seed = int(torch.randint(2**31, (), device="cpu"))
        classes = [sample_classes(bigrams, forms.tolist(), k, seed, _QUICK_SWEEPS) + 1 for k in CLASS_COUNTS.values()]
        self.replace(word_keys(forms[bigrams.ids].tolist()), torch.from_numpy(np.stack(classes, 1)))

    def indicators(self, forms: Sequence[str]) -> Tensor:
        """(len(forms), classes) one-hot classes, for a model that takes vectors. With no classes it has no columns."""
        classes = self.keyed_rows().of(word_keys(forms)).T
        sizes = [k if self.induced else 0 for k in CLASS_COUNTS.values()]
        columns = [of_words[:, None] == np.arange(1, 1 + k) for of_words, k in zip(classes, sizes, strict=True)]
        return torch.from_numpy(np.hstack(columns)).to(self.values.device, torch.float32)


class Bigrams(NamedTuple):
    """The distinct bigrams of a text, which are all that induction needs of it.

    Its W words are numbered from the commonest, and word W is the boundary.
    """

    ids: np.ndarray  # (W,) each word's number in the caller's own numbering
    tokens: np.ndarray  # (W,)
    first: np.ndarray  # (bigrams,)
    second: np.ndarray  # (bigrams,)
    counts: np.ndarray  # (bigrams,)

    @classmethod
    def of(cls, words: np.ndarray, lengths: np.ndarray) -> Bigrams:
        """Count the bigrams of `words` (N,), in sentences of these `lengths`."""
        tokens = np.bincount(words)
        ids = np.argsort(-tokens, kind="stable")[: np.count_nonzero(tokens)]
        w = len(ids)
        rank = np.full(len(tokens) + 1, w)  # bordered, as `ngrams` has the boundary at 0
        rank[ids + 1] = np.arange(w)
        pairs = rank[ngrams(words + 1, lengths[lengths > 0], 2)]
        cells, counts = np.unique(pairs[:, 0] * (w + 1) + pairs[:, 1], return_counts=True)
        return cls(ids, tokens[ids], *np.divmod(cells, w + 1), counts)


# Gibbs sampling of one class for each word type, under a Bayesian class bigram model.
#
# The story: each type draws a class, and the class draws the type's spelling features. Then the text is drawn as
# from an HMM whose states are the classes, each of which emits only its own words. Every distribution has a
# symmetric Dirichlet prior, and is integrated out. So n_i draws of each outcome i, out of n in all, have probability
#
#     Π_i rise(α, n_i) / rise(Σ_i α, n),    where rise(a, n) = a (a + 1) ... (a + n - 1).
#
# To resample a word, take its counts out, and ask how likely they are to be drawn next under each class.
# Shapes: W words, K classes and the boundary as class K, and B words in a block.


CLASS_PRIOR = 1.0
TRANSITION_PRIOR = 1.0
EMISSION_PRIOR = 1.0
SPELLING_PRIOR = 0.1

_SPELLING_FEATURES = ("suffix2 & initial", "suffix3", "shape")  # the spelling features that a class generates
_SWEEPS = 30
_INITIAL_TEMPERATURE = 2.5
_BLOCK_SHARE = 0.01  # of the tokens, at most, are resampled at once


def sample_classes(bigrams: Bigrams, forms: Sequence[str], k: int, seed: int, sweeps: int = _SWEEPS) -> np.ndarray:
    """(W,) a class for each word of `bigrams`, whose `ids` index `forms`."""
    spelling = word_attributes([forms[word] for word in bigrams.ids])
    features = [np.unique(attribute_of(spelling, name), return_inverse=True)[1] for name in _SPELLING_FEATURES]
    return Sampler(bigrams, np.stack(features, 1), k, seed).anneal(sweeps)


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
        for temperature in np.linspace(_INITIAL_TEMPERATURE, 0, sweeps):
            self.sweep(temperature)
        return self.classes

    def sweep(self, temperature: float) -> None:
        """Resample every word. Words in a block do not see each other's moves, which matters little to rare ones."""
        for block in self._blocks:
            self._count(block, -1)
            log_odds = self._transition_scores(block) + self._emission_scores(block) + self._spelling_scores(block)
            noise = temperature * self._random.gumbel(size=log_odds.shape)  # (B, K) turns argmax into a draw
            self._classes[block.words] = (log_odds + noise).argmax(1)
            self._count(block, +1)

    def _count(self, block: _Block, sign: int) -> None:
        """Add the block's words to the counts under their present classes, or take them out if `sign` is -1."""
        k, classes = self._k, self._classes[block.words]
        cells = self._classes[block.first] * (k + 1) + self._classes[block.second]
        self._transitions += sign * np.bincount(cells, block.counts, (k + 1) ** 2).reshape(k + 1, k + 1)
        self._class_tokens += sign * np.bincount(classes, self._tokens[block.words], k)
        self._class_types += sign * np.bincount(classes, minlength=k)
        for table, values in zip(self._spellings, self._features[block.words].T, strict=True):
            np.add.at(table, (values, classes), sign)

    def _transition_scores(self, block: _Block) -> np.ndarray:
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
            in_block = (start <= word) & (word < stop) & ~is_repeat
            cells = (word[in_block] - start) * size + self._classes[neighbour[in_block]]
            return np.bincount(cells, block.counts[in_block], (stop - start) * size).reshape(-1, size)

        repeats = np.bincount(block.first[is_repeat] - start, block.counts[is_repeat], stop - start)
        return by_class(block.second, block.first), by_class(block.first, block.second), repeats

    def _emission_scores(self, block: _Block) -> np.ndarray:
        """(B, K) log p(the word's tokens | its class). A class that gains a word has one more outcome."""
        total_prior = EMISSION_PRIOR * self._class_types
        without = _log_rise(total_prior.clip(min=EMISSION_PRIOR), self._class_tokens)  # an empty class has no tokens
        tokens, which = np.unique(self._tokens[block.words], return_inverse=True)
        return without - _log_rise(total_prior + EMISSION_PRIOR, self._class_tokens + tokens[:, None])[which]

    def _spelling_scores(self, block: _Block) -> np.ndarray:
        """(B, K) log p(class) + Σ log p(feature | class), counted over types."""
        log_probs = np.log(self._class_types + CLASS_PRIOR)
        for table, values in zip(self._spellings, self._features[block.words].T, strict=True):
            totals = self._class_types + SPELLING_PRIOR * len(table)
            log_probs = log_probs + np.log((table[values] + SPELLING_PRIOR) / totals)
        return log_probs


class _Block(NamedTuple):
    """Some words that are resampled together, and the bigrams that they are in."""

    words: slice
    first: np.ndarray
    second: np.ndarray
    counts: np.ndarray


def _blocks(bigrams: Bigrams, share: float) -> Iterator[_Block]:
    """Group the words of like frequency into blocks. A word that has this `share` of the tokens gets its own."""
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


# The anchor-word method of moments for HMMs (Stratos, Collins and Hsu, 2016). Nothing in it is random.
#
# A word's neighbours depend on it only through its state. So its average context is a mixture of the states' own:
#
#     Ω[w] = Σ_h p(h | w) Ω[h]
#
# If each state has an *anchor*, a word that no other state emits, then the anchors are the corners of the cloud of
# words, and every word's place between the corners is p(h | w). Shapes: W words, K states and C contexts.


_CONTEXTS = 300  # the commonest words, on each side; all the others count as one more
_CANDIDATES = 300  # for anchors: a rarer word's context is too noisy to tell a corner by
_MAX_STEPS = 200  # of each iteration
_TOLERANCE = 1e-4  # an iteration ends once no probability changes by more


def spectral_estimate(bigrams: Bigrams, k: int) -> tuple[np.ndarray, np.ndarray]:
    """Expected counts of the transitions (K + 1, K + 1), bordered, and of the emissions (W, K)."""
    omega = _average_contexts(bigrams)  # (W, C)

    # Any K directions that keep the states apart will do. Square roots find good ones, and good anchors,
    # since they even out the counts' noise and play down collocations such as "New York".
    roots = np.sqrt(omega)
    directions = _top_singular_vectors(roots, bigrams.tokens, k)  # (C, K)
    anchors = _find_anchors(roots[: max(_CANDIDATES, 2 * k)] @ directions, k)

    points = omega @ directions
    state_given_word = _mixtures(points, points[anchors])
    emissions = state_given_word * bigrams.tokens[:, None]  # Bayes' rule, up to each state's total
    return _transitions(bigrams, state_given_word, emissions / emissions.sum(0).clip(min=1e-30)), emissions


def _average_contexts(bigrams: Bigrams) -> np.ndarray:
    """Ω (W, C), with each context scaled so that the commonest do not drown the rest."""
    w = len(bigrams.tokens)
    side = min(w, _CONTEXTS) + 2
    context_of = np.append(np.arange(w).clip(max=side - 2), side - 1)  # the boundary is the last
    counts = np.zeros((w + 1, 2 * side), np.float32)
    np.add.at(counts, (bigrams.second, context_of[bigrams.first]), bigrams.counts)
    np.add.at(counts, (bigrams.first, side + context_of[bigrams.second]), bigrams.counts)
    counts = counts[:w]
    counts /= np.sqrt(counts.sum(0) + 1)
    counts /= bigrams.tokens[:, None]
    return counts


def _top_singular_vectors(rows: np.ndarray, weights: np.ndarray, k: int) -> np.ndarray:
    """(C, K) the top singular vectors."""
    gram = rows.T @ (rows * weights[:, None].astype(rows.dtype))
    _, directions = np.linalg.eigh(gram.astype(np.float64))
    return directions[:, -k:].astype(rows.dtype)


def _find_anchors(points: np.ndarray, k: int) -> list[int]:
    """Find the anchors by Gram-Schmidt: each is the point furthest from the span of those before."""
    residuals, corners = points.copy(), []
    for _ in range(k):
        lengths = np.linalg.norm(residuals, axis=1)
        corners.append(int(lengths.argmax()))
        direction = residuals[corners[-1]] / max(lengths.max(), 1e-30)
        residuals -= np.outer(residuals @ direction, direction)
    return corners


def _mixtures(points: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """(W, K) the distributions p with the least ‖p corners - point‖², by projected gradient with momentum."""
    corners = corners.astype(np.float64)
    gram, targets = corners @ corners.T, points @ corners.T
    rate = 1 / np.linalg.eigvalsh(gram)[-1]
    weights = _project_onto_simplex(targets @ np.linalg.pinv(gram))
    ahead = weights.copy()
    moving = np.arange(len(points))
    for step in range(_MAX_STEPS):
        moved = _project_onto_simplex(ahead - rate * (ahead @ gram - targets[moving]))
        change = moved - weights[moving]
        weights[moving] = moved
        is_moving = np.abs(change).max(1, initial=0) > _TOLERANCE
        ahead, moving = (moved + step / (step + 3) * change)[is_moving], moving[is_moving]
    return weights


def _project_onto_simplex(rows: np.ndarray) -> np.ndarray:
    """Project each row onto the simplex: lower it by the amount that leaves its positive part summing to 1."""
    descending = -np.sort(-rows, axis=1)
    amounts = (descending.cumsum(1) - 1) / np.arange(1, rows.shape[1] + 1)
    return (rows - amounts.max(1, keepdims=True)).clip(min=0)


def _transitions(bigrams: Bigrams, state_given_word: np.ndarray, word_given_state: np.ndarray) -> np.ndarray:
    """Expected transition counts for the A under which the bigrams are likeliest.

    That problem is concave, so EM finds its one maximum. A bigram's probability is

        p(w' | w) = Σ_{h, h'} p(h | w) A(h, h') p(w' | h')
    """

    def with_boundary(table: np.ndarray) -> np.ndarray:
        table = np.pad(table, [(0, 1), (1, 0)]).astype(np.float32)
        table[-1, 0] = 1
        return table

    before = with_boundary(state_given_word)[bigrams.first]  # (bigrams, K + 1)
    after = with_boundary(word_given_state)[bigrams.second]
    a = np.full((before.shape[1],) * 2, 1 / before.shape[1], np.float32)
    for _ in range(_MAX_STEPS):
        p_bigram = np.einsum("bh,bh->b", before @ a, after).clip(min=1e-30)
        counts = a * (before.T @ (after * (bigrams.counts / p_bigram).astype(np.float32)[:, None])) + 1e-9
        a, earlier = counts / counts.sum(1, keepdims=True), a
        if np.abs(a - earlier).max() < _TOLERANCE:
            break
    return counts
