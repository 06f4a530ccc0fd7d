"""Which other words could be names, judging by those that some patterns have matched.

A logistic regression learns to tell the matched word types from the rest, by their capitals, their suffixes and the
words around them. Many of the rest are names too, so its scores only rank the words. The best of them are taken.
"""

from __future__ import annotations

from collections import Counter

import numpy as np
import torch
from torch.nn.functional import binary_cross_entropy_with_logits, normalize

from chaintag.corpora.text import TokenTable
from chaintag.features.spelling import template_keys, word_attributes
from chaintag.layers.context_vectors import induce_vectors

_TEMPLATES = ("shape", "suffix2 & initial", "suffix3 & initial")
_FREQUENCY_BANDS = (2, 4, 10, 50)
_VECTOR_LENGTH = 2
_FOLDS = 4
_OTHERS_FOR_EACH_MATCHED = 2.3  # tokens, at most: a list is taken to cover 30% of the names in a text
_UNLIKE_THE_REST = 0.05  # the share of the matched words that may score below any other that is taken
_GENERAL_LIST = 0.2  # the share of the capitalised words that it matches, at least


class LikelyNames:
    """Ranks the N tokens of a text, of which those marked in `is_matched` (N,) are known to be in names."""

    def __init__(self, text: TokenTable, is_matched: np.ndarray) -> None:
        self._text, self._is_matched = text, is_matched
        self._opens_sentence = text.opens_sentence  # (N,)
        self._tokens = np.bincount(text.words, minlength=len(text.types))  # (T,)
        frequency: Counter[str] = Counter()
        for form, tokens in zip(text.forms, self._tokens.tolist(), strict=True):
            frequency[form] += tokens
        self._is_capitalised = np.array([form[:1].isupper() for form in text.forms])  # (T,)
        self._in_lower_case = np.array([frequency[form.lower()] for form in text.forms])  # (T,) tokens

    def possible(self) -> np.ndarray:
        """(N,) the unmatched tokens that could be in names."""
        words = self._text.words
        matched_share = np.bincount(words, self._is_matched, len(self._tokens)) / self._tokens.clip(min=1)  # (T,)
        if not (matched_share > 0.5).any():
            return np.zeros(len(words), bool)
        scores = self._scores(matched_share)  # (T,)

        is_ordinary = self._opens_sentence & (self._is_capitalised & (self._in_lower_case > 0))[words]
        is_eligible = ~(self._is_matched | is_ordinary)
        best = np.sort(scores[words[is_eligible]])[::-1][: int(_OTHERS_FOR_EACH_MATCHED * self._is_matched.sum())]
        threshold = max(best.min(initial=np.inf), np.quantile(scores[matched_share > 0.5], _UNLIKE_THE_REST))
        return is_eligible & (scores[words] >= threshold)

    def certain(self) -> np.ndarray:
        """(N,) the tokens that have a capital for no other reason, if the list seems to be of all kinds of name.

        A list of places alone matches few of those tokens, and so does any list in a language that capitalises nouns.
        """
        is_proper = ~self._opens_sentence & (self._is_capitalised & (self._in_lower_case == 0))[self._text.words]
        return is_proper & (self._is_matched[is_proper].sum() > _GENERAL_LIST * is_proper.sum())

    def _scores(self, matched_share: np.ndarray) -> np.ndarray:
        """(T,) each type's logit, by a regression on the other folds, so that matched words have no head start."""
        text = self._text
        is_seen_inside = np.bincount(text.words, ~self._opens_sentence, len(self._tokens)) > 0
        casing = self._is_capitalised * (
            1 + (self._in_lower_case > 0) + (self._in_lower_case > self._tokens) + 3 * is_seen_inside
        )
        keys = np.column_stack([template_keys(word_attributes(text.forms), _TEMPLATES), casing.astype(np.uint64)])
        features = torch.from_numpy(np.unique(keys, return_inverse=True)[1].reshape(keys.shape))  # (T, F)
        induced = induce_vectors(text)
        vectors = _VECTOR_LENGTH * normalize(induced.vectors[induced.word_of_type], dim=1)  # (T, dim)
        bands = torch.from_numpy(np.digitize(self._tokens, _FREQUENCY_BANDS))  # (T,)
        targets = torch.from_numpy(matched_share).float()

        fold_of = torch.arange(len(targets)) % _FOLDS
        scores = torch.zeros(len(targets))
        for fold in range(_FOLDS):
            is_held_out = fold_of == fold
            scores[is_held_out] = _regression(features, vectors, bands, targets, ~is_held_out)[is_held_out]
        return scores.numpy()


@torch.enable_grad()
def _regression(
    features: torch.Tensor, vectors: torch.Tensor, bands: torch.Tensor, targets: torch.Tensor, fit_on: torch.Tensor
) -> torch.Tensor:
    """(T,) the logits of a regression with an L2 penalty, but without its bias for each band of frequency.

    A list has the common names, and that is no reason to doubt a rare word.
    """
    by_feature = torch.zeros(int(features.max()) + 1, requires_grad=True)
    by_vector = torch.zeros(vectors.shape[1], requires_grad=True)
    by_band = torch.zeros(len(_FREQUENCY_BANDS) + 1, requires_grad=True)
    bias = torch.zeros((), requires_grad=True)
    optimizer = torch.optim.LBFGS([by_feature, by_vector, by_band, bias], max_iter=60, line_search_fn="strong_wolfe")

    def logits() -> torch.Tensor:
        return by_feature[features].sum(1) + vectors @ by_vector + bias

    def loss() -> torch.Tensor:
        optimizer.zero_grad()
        total = binary_cross_entropy_with_logits((logits() + by_band[bands])[fit_on], targets[fit_on], reduction="sum")
        total = total + sum(weights @ weights for weights in (by_feature, by_vector, by_band))
        total.backward()
        return total

    optimizer.step(loss)
    return logits().detach()
