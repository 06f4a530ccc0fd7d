"""Sums over all taggings in numpy: forward-backward in log space (Algorithms 1 and 4), in float64."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from chaintag.corpora.packed_order import PackedOrder, offsets_of
from chaintag.frozen.chain import FlatChain, ends_of_sentences

_TINY = 1e-250  # a smaller sum of probabilities may have lost terms to underflow
_TERMS_AT_ONCE = 2**20
_LOWEST_DOUBLE = -1e300


def log_z_of(chain: FlatChain) -> np.ndarray:
    """log Σ exp score(t) for each sentence that has tokens, the longest first."""
    trellis = _Trellis(chain)
    return _log_sum(trellis.forward()[trellis.order.last_rows()])


def log_z_of_windows(chain: FlatChain, windows: list[np.ndarray], masks: list[np.ndarray]) -> np.ndarray:
    """log Z of each window of tokens, as a sentence of its own with only the tags in its mask."""
    lengths = np.array(list(map(len, windows)))
    unary = np.where(np.concatenate(masks), chain.unary[np.concatenate(windows)], -np.inf)
    log_z = np.empty(len(windows))
    log_z[np.argsort(-lengths, kind="stable")] = log_z_of(FlatChain(offsets_of(lengths), unary, chain.transitions))
    return log_z


def score_of_path(chain: FlatChain, tags: np.ndarray) -> float:
    """The total score of these `tags` (N,), for a chain whose transitions are shared (equation 1)."""
    arcs = chain.transitions[np.roll(tags, 1), tags]
    first, _ = ends_of_sentences(chain.offsets)
    arcs[first] = 0
    return float(chain.unary[np.arange(len(tags)), tags].sum(dtype=np.float64) + arcs.sum(dtype=np.float64))


def marginals_of(chain: FlatChain, k: int) -> np.ndarray:
    """(N, K) p(t_j = t | w). They are 0 off a shortlist, and in a sentence that no tagging explains."""
    trellis = _Trellis(chain)
    log_joint = trellis.forward() + trellis.backward()
    probs = np.empty(chain.unary.shape, np.float32)
    probs[trellis.tokens] = np.exp(log_joint - _log_sum(log_joint).clip(min=_LOWEST_DOUBLE)[:, None])
    if chain.tags is None:
        return probs
    of_all_tags = np.zeros((len(probs), k), np.float32)
    np.put_along_axis(of_all_tags, chain.tags, probs, 1)
    return of_all_tags


class _Trellis:
    """A chain with its tokens in time-major order, so that one step serves all the sentences."""

    def __init__(self, chain: FlatChain) -> None:
        self.order = PackedOrder(chain.lengths)
        self.tokens = self.order.locate(chain.offsets)
        self._unary = chain.unary.take(self.tokens, 0).astype(np.float64)
        is_shared = chain.transitions.ndim == 2
        self._arcs = _Arcs.of(chain.transitions if is_shared else chain.transitions.take(self.tokens, 0))

    def forward(self) -> np.ndarray:
        """(N, K) log α, which includes each token's own score."""
        alpha = self._unary.copy()
        # α_j = (α_{j-1} A) ⊙ φ_j  (equation 12)
        for before, here in self.order.steps():
            alpha[here] += self._arcs.into(here).log_product(alpha[before])
        return alpha

    def backward(self) -> np.ndarray:
        """(N, K) log β, which does not."""
        beta = np.zeros_like(self._unary)
        # β_{j-1} = A (φ_j ⊙ β_j)
        for before, here in reversed(self.order.steps()):
            beta[before] = self._arcs.into(here).reversed().log_product(self._unary[here] + beta[here])
        return beta


class _Arcs(NamedTuple):
    """Transitions (K, K) or (n, K, K), both in log space and out of it."""

    logs: np.ndarray
    scaled: np.ndarray  # exp(logs - top)
    top: float

    @classmethod
    def of(cls, logs: np.ndarray) -> _Arcs:
        logs = logs.astype(np.float64)
        top = logs.max(initial=_LOWEST_DOUBLE)
        return cls(logs, np.exp(logs - top), top)

    def into(self, rows: slice) -> _Arcs:
        return self if self.logs.ndim == 2 else _Arcs(self.logs[rows], self.scaled[rows], self.top)

    def reversed(self) -> _Arcs:
        return _Arcs(self.logs.swapaxes(-1, -2), self.scaled.swapaxes(-1, -2), self.top)

    def log_product(self, log_vectors: np.ndarray) -> np.ndarray:
        """(n, K) log Σ_s exp(log_vectors[:, s] + logs[s, t]), by a matrix product wherever that is safe."""
        top = np.maximum(log_vectors.max(1, keepdims=True), _LOWEST_DOUBLE)
        vectors = np.exp(log_vectors - top)
        sums = vectors @ self.scaled if self.logs.ndim == 2 else np.einsum("ns,nst->nt", vectors, self.scaled)
        products = np.log(np.maximum(sums, _TINY)) + (top + self.top)
        if sums.min() < _TINY:
            self._redo_exactly(np.argwhere(sums < _TINY), log_vectors, products)
        return products

    def _redo_exactly(self, cells: np.ndarray, log_vectors: np.ndarray, products: np.ndarray) -> None:
        n, k = log_vectors.shape
        logs = np.broadcast_to(self.logs, (n, k, k))
        for some in np.array_split(cells, 1 + len(cells) * k // _TERMS_AT_ONCE):
            rows, tags = some.T
            products[rows, tags] = _log_sum(log_vectors[rows] + logs[rows, :, tags])


def _log_sum(logs: np.ndarray) -> np.ndarray:
    """log Σ exp over the last axis."""
    top = np.maximum(logs.max(-1), _LOWEST_DOUBLE)
    with np.errstate(divide="ignore"):
        return np.log(np.exp(logs - top[..., None]).sum(-1)) + top
