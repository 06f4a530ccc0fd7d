"""Making a token's tags agree with each other, so that a comma has no tense."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from chaintag.trellis import NO_TAG

_LINKED = 0.8  # columns are linked if they have under this share of the combinations that chance would give
_LEAST_PROBABILITY = 1e-12
_TOKENS_AT_ONCE = 2048


class Agreement:
    """The M combinations of tags that training met in C columns. There are none if the columns are unrelated."""

    def __init__(self, combinations: np.ndarray | None = None) -> None:
        self.combinations = np.zeros((0, 0), np.int64) if combinations is None else combinations  # (M, C)

    def learn(self, tags: np.ndarray) -> None:
        """From some tokens' `tags` (N, C)."""
        complete = tags[(tags != NO_TAG).all(1)]
        met = np.unique(complete, axis=0)
        if self.combinations.shape[1] == tags.shape[1]:
            self.combinations = np.unique(np.concatenate([self.combinations, met]), axis=0)
            return
        shuffled = np.random.default_rng(0).permuted(complete, axis=0)  # each column by itself
        if len(met) < _LINKED * len(np.unique(shuffled, axis=0)):
            self.combinations = met

    def clashes(self, tags: np.ndarray) -> np.ndarray:
        """Those of the tokens whose `tags` (N, C) were each met in some combination, but never together."""
        if self.combinations.shape[1] != tags.shape[1] or not len(self.combinations):
            return np.zeros(0, np.int64)
        each_was_met = np.all(list(map(np.isin, tags.T, self.combinations.T)), axis=0)
        return np.flatnonzero(each_was_met & ~np.isin(_as_items(tags), _as_items(self.combinations)))

    def likeliest(self, marginals: Sequence[np.ndarray], given: np.ndarray) -> np.ndarray:
        """(n, C) the combination with the greatest Π_c p(t_c), from each column's `marginals` (n, K_c).

        It keeps the `given` tags (n, C). Where no combination does, the row is NO_TAG.
        """
        best = np.full_like(given, NO_TAG)
        for low in range(0, len(given), _TOKENS_AT_ONCE):
            rows = slice(low, low + _TOKENS_AT_ONCE)
            scores = np.zeros((len(given[rows]), len(self.combinations)), np.float32)  # (n, M)
            for probs, own, tags in zip(marginals, given[rows].T, self.combinations.T, strict=True):
                scores += np.log(probs[rows].clip(min=_LEAST_PROBABILITY))[:, tags]
                scores[(own[:, None] != NO_TAG) & (own[:, None] != tags)] = -np.inf
            best[rows] = np.where(
                np.isfinite(scores.max(1, keepdims=True)), self.combinations[scores.argmax(1)], NO_TAG
            )
        return best


def _as_items(rows: np.ndarray) -> np.ndarray:
    """(n, C) -> (n,) so that rows can be compared whole."""
    rows = np.ascontiguousarray(rows, np.int64)
    return rows.view(f"V{rows.shape[1] * rows.itemsize}")[:, 0]
