"""Forward, backward and Viterbi for one sentence, as the handout's Algorithms 1, 4 and 2 give them.

Start here. The rest of this package computes the same things for many sentences at once, and is tested against this.

A sentence has n words, at positions j = 1 to n. Tags are numbered from 1, and tag 0 is the boundary:
BOS at position 0, and EOS at position n + 1. Every model comes down to two arrays:

    log_a[j, s, t]   (n + 2, k, k)   log p(t | s) on the way into position j, or a CRF's log φ_A
    log_b[j, t]      (n + 2, k)      log p(w_j | t), or a CRF's log φ_B

log_b is -inf for a tag outside τ_j, the tags possible at position j. Everything is a logarithm, so the
handout's product is our sum, its sum is our `log_add`, its 1 is our 0, and its 0 is our -inf.
"""

from __future__ import annotations

from math import exp, inf, log1p

import numpy as np

BOS = EOS = 0


def forward(log_a: np.ndarray, log_b: np.ndarray) -> tuple[np.ndarray, float]:
    """Algorithm 1. Returns log α (n + 2, k) and log Z.

    α_t(j) is the total probability of the paths from BOS to tag t at position j, word j included.
    """
    n, k = len(log_b) - 2, log_b.shape[1]
    alpha = np.full((n + 2, k), -inf)
    alpha[0, BOS] = 0.0

    # α_t(j) = Σ_s α_s(j - 1) p(t | s) p(w_j | t)  (equation 7)
    for j in range(1, n + 2):
        for t in range(k):
            for s in range(k):
                p = log_a[j, s, t] + log_b[j, t]  # the arc from s to t
                alpha[j, t] = log_add(alpha[j, t], alpha[j - 1, s] + p)

    log_z = alpha[n + 1, EOS]
    return alpha, log_z


def backward(
    log_a: np.ndarray, log_b: np.ndarray, alpha: np.ndarray, log_z: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Algorithm 4, after `forward`. Returns log β (n + 2, k), p(T_j = t | w) (n + 2, k), and each arc's posterior.

    β_t(j) is the total probability of the paths from tag t at position j to EOS, word j not included.
    The expected count c(t, w) is the sum of p(T_j = t | w) over the positions of the word w.
    An arc's posterior is p(T_{j-1} = s, T_j = t | w) (n + 2, k, k), and its sum over j is the expected count c(s, t).
    """
    n, k = len(log_b) - 2, log_b.shape[1]
    beta = np.full((n + 2, k), -inf)
    posterior = np.zeros((n + 2, k))
    arc_posterior = np.zeros((n + 2, k, k))
    beta[n + 1, EOS] = 0.0
    if log_z == -inf:
        log_z = inf  # with no path at all, every count is 0 rather than 0 / 0

    # β_s(j - 1) = Σ_t p(t | s) p(w_j | t) β_t(j)
    for j in range(n + 1, 0, -1):
        for t in range(k):
            posterior[j, t] = exp(alpha[j, t] + beta[j, t] - log_z)
            for s in range(k):
                p = log_a[j, s, t] + log_b[j, t]  # the same arc as in the forward pass
                arc_posterior[j, s, t] = exp(alpha[j - 1, s] + p + beta[j, t] - log_z)
                beta[j - 1, s] = log_add(beta[j - 1, s], p + beta[j, t])

    return beta, posterior, arc_posterior


def viterbi(log_a: np.ndarray, log_b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Algorithm 2. Returns log α̂ (n + 2, k) and the best tagging (n + 2,), which means nothing if α̂_EOS is 0.

    α̂_t(j) is the probability of the best path from BOS to tag t at position j. Ties go to the earlier tag.
    """
    n, k = len(log_b) - 2, log_b.shape[1]
    alpha_hat = np.full((n + 2, k), -inf)
    backpointer = np.zeros((n + 2, k), np.int64)
    alpha_hat[0, BOS] = 0.0

    # α̂_t(j) = max_s α̂_s(j - 1) p(t | s) p(w_j | t)  (equation 10)
    for j in range(1, n + 2):
        for t in range(k):
            for s in range(k):
                p = log_a[j, s, t] + log_b[j, t]
                if alpha_hat[j, t] < alpha_hat[j - 1, s] + p:
                    alpha_hat[j, t] = alpha_hat[j - 1, s] + p
                    backpointer[j, t] = s

    tags = np.zeros(n + 2, np.int64)
    tags[n + 1] = EOS
    for j in range(n + 1, 0, -1):
        tags[j - 1] = backpointer[j, tags[j]]
    return alpha_hat, tags


def log_add(x: float, y: float) -> float:
    """log(exp x + exp y), without leaving log space (section D.2)."""
    larger, smaller = (x, y) if x > y else (y, x)
    if smaller == -inf:
        return larger
    return larger + log1p(exp(smaller - larger))
