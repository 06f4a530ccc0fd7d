"""Making a token's tags agree with each other, so that a comma has no tense."""

from __future__ import annotations

from collections.abc import Sequence
from typing import cast

import numpy as np

from chaintag.corpora.numbering import NO_TAG
from chaintag.tagging.results import Tagging

_LINKED = 0.8  # columns are linked if they have under this share of the combinations that chance would give
_LEAST_PROBABILITY = 1e-12
_TOKENS_AT_ONCE = 2048


class Agreement:
    """The combinations of tags that training met in C columns. There are none if the columns are unrelated."""

    def __init__(self) -> None:
        self.met = np.zeros((0, 0), np.int64)  # with NO_TAG where a token lacked one

    @property
    def has_learned(self) -> bool:
        return self.met.size > 0

    @property
    def combinations(self) -> np.ndarray:
        """(M, C) the combinations in which no tag was missing."""
        return _complete(self.met)

    def learn(self, tags: np.ndarray) -> None:
        """Add the combinations in some tokens' `tags` (N, C)."""
        if self.met.shape[1] == tags.shape[1]:
            self.met = np.unique(np.concatenate([self.met, tags]), axis=0)
            return
        met = np.unique(tags, axis=0)
        shuffled = np.random.default_rng(0).permuted(_complete(tags), axis=0)  # each column by itself
        if len(_complete(met)) < _LINKED * len(np.unique(shuffled, axis=0)):
            self.met = met

    def reconcile(self, taggings: Sequence[Tagging], possible: Sequence[np.ndarray]) -> None:
        """Where a token's tags clash, give it the likeliest ones that do not, of those `possible` (N, K_c)."""
        tokens = self.clashes(np.stack([tagging.tags for tagging in taggings], 1))
        if not len(tokens):
            return
        marginals = [cast(np.ndarray, tagging.marginals)[tokens] for tagging in taggings]
        likeliest = self.likeliest(marginals, [each[tokens] for each in possible])
        for tagging, probs, tags in zip(taggings, marginals, likeliest.T, strict=True):
            is_mended = tags != NO_TAG
            tagging.tags[tokens[is_mended]] = tags[is_mended]
            if tagging.confidence is not None:
                tagging.confidence[tokens[is_mended]] = probs[is_mended, tags[is_mended]]

    def clashes(self, tags: np.ndarray) -> np.ndarray:
        """The tokens whose `tags` (N, C) were never met together.

        A tag that was met only with another column missing might go with anything.
        """
        if self.met.shape[1] != tags.shape[1]:
            return np.zeros(0, np.int64)
        combinations = self.combinations
        is_free = (tags == NO_TAG).any(1)
        for own, met, in_combinations in zip(tags.T, self.met.T, combinations.T, strict=True):
            is_free |= np.isin(own, np.setdiff1d(met, in_combinations))
        return np.flatnonzero(~is_free & ~np.isin(_as_items(tags), _as_items(combinations)))

    def likeliest(self, marginals: Sequence[np.ndarray], possible: Sequence[np.ndarray]) -> np.ndarray:
        """(n, C) the combination with the greatest Π_c p(t_c), from each column's `marginals` (n, K_c).

        It has only tags that are `possible` (n, K_c). Where no combination does, the row is NO_TAG.
        """
        combinations = self.combinations
        best = np.full((len(possible[0]), len(possible)), NO_TAG)
        for low in range(0, len(best), _TOKENS_AT_ONCE):
            rows = slice(low, low + _TOKENS_AT_ONCE)
            scores = np.zeros((len(best[rows]), len(combinations)), np.float32)  # (n, M)
            for probs, is_possible, tags in zip(marginals, possible, combinations.T, strict=True):
                log_probs = np.log(probs[rows].clip(min=_LEAST_PROBABILITY))
                scores += np.where(is_possible[rows], log_probs, -np.inf)[:, tags]
            best[rows] = np.where(np.isfinite(scores.max(1, keepdims=True)), combinations[scores.argmax(1)], NO_TAG)
        return best


def _complete(rows: np.ndarray) -> np.ndarray:
    return rows[(rows != NO_TAG).all(1)]


def _as_items(rows: np.ndarray) -> np.ndarray:
    """(n, C) -> (n,) so that rows can be compared whole."""
    rows = np.ascontiguousarray(rows, np.int64)
    return rows.view(f"V{rows.shape[1] * rows.itemsize}")[:, 0]
