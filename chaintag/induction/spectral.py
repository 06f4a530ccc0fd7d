"""The anchor-word method of moments for HMMs (Stratos, Collins and Hsu, 2016). Nothing in it is random.

A word's neighbours depend on it only through its state. So its average context is a mixture of the states' own:

    Ω[w] = Σ_h p(h | w) Ω[h]

If each state has an *anchor*, a word that no other state emits, then the anchors are the corners of the cloud of
words, and every word's place between the corners is p(h | w). Shapes: W words, K states and C contexts.
"""

from __future__ import annotations

import numpy as np

from chaintag.induction.bigrams import Bigrams

_CONTEXTS = 300  # the commonest words, on each side; all the others count as one more
_CANDIDATES = 300  # for anchors: a rarer word's context is too noisy to tell a corner by
_MOST_STEPS = 200  # of each iteration
_SETTLED = 1e-4  # a smaller change in any probability is none


def estimate(bigrams: Bigrams, k: int) -> tuple[np.ndarray, np.ndarray]:
    """Expected counts of the transitions (K + 1, K + 1), bordered, and of the emissions (W, K)."""
    omega = _average_contexts(bigrams)  # (W, C)

    # Any K directions that keep the states apart will do. Square roots find good ones, and good anchors,
    # since they even out the counts' noise and play down collocations such as "New York".
    roots = np.sqrt(omega)
    directions = _main_directions(roots, bigrams.tokens, k)  # (C, K)
    anchors = _corners(roots[: max(_CANDIDATES, 2 * k)] @ directions, k)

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


def _main_directions(rows: np.ndarray, weights: np.ndarray, k: int) -> np.ndarray:
    """(C, K) the top singular vectors."""
    gram = rows.T @ (rows * weights[:, None].astype(rows.dtype))
    _, directions = np.linalg.eigh(gram.astype(np.float64))
    return directions[:, -k:].astype(rows.dtype)


def _corners(points: np.ndarray, k: int) -> list[int]:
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
    weights = _nearest_distributions(targets @ np.linalg.pinv(gram))
    ahead = weights.copy()
    moving = np.arange(len(points))
    for step in range(_MOST_STEPS):
        moved = _nearest_distributions(ahead - rate * (ahead @ gram - targets[moving]))
        change = moved - weights[moving]
        weights[moving] = moved
        goes_on = np.abs(change).max(1, initial=0) > _SETTLED
        ahead, moving = (moved + step / (step + 3) * change)[goes_on], moving[goes_on]
    return weights


def _nearest_distributions(rows: np.ndarray) -> np.ndarray:
    """Lower each row by the amount that leaves its positive part summing to 1."""
    descending = -np.sort(-rows, axis=1)
    amounts = (descending.cumsum(1) - 1) / np.arange(1, rows.shape[1] + 1)
    return (rows - amounts.max(1, keepdims=True)).clip(min=0)


def _transitions(bigrams: Bigrams, state_given_word: np.ndarray, word_given_state: np.ndarray) -> np.ndarray:
    """The A under which the bigrams are likeliest. That problem is concave, so EM finds its one maximum.

    p(w' | w) = Σ_{h, h'} p(h | w) A(h, h') p(w' | h')
    """

    def with_boundary(table: np.ndarray) -> np.ndarray:
        table = np.pad(table, [(0, 1), (1, 0)]).astype(np.float32)
        table[-1, 0] = 1
        return table

    before = with_boundary(state_given_word)[bigrams.first]  # (bigrams, K + 1)
    after = with_boundary(word_given_state)[bigrams.second]
    a = np.full((before.shape[1],) * 2, 1 / before.shape[1], np.float32)
    for _ in range(_MOST_STEPS):
        p_bigram = np.einsum("bh,bh->b", before @ a, after).clip(min=1e-30)
        counts = a * (before.T @ (after * (bigrams.counts / p_bigram).astype(np.float32)[:, None])) + 1e-9
        a, earlier = counts / counts.sum(1, keepdims=True), a
        if np.abs(a - earlier).max() < _SETTLED:
            break
    return counts
