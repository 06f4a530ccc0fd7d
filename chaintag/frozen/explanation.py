"""Why each token's tag beat its runner-up.

The runner-up is the token's tag in the best tagging that gives it another. That tagging may change the tokens around
it too, as a whole name must change its type together. The terms are all that the two taggings' scores differ by.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from chaintag.corpora.numbering import BOUNDARY, NO_TAG
from chaintag.corpora.text import Text
from chaintag.frozen.chain import FlatChain, Scores

Explanation = dict[str, Any]
Term = tuple[str, float]
Changes = dict[int, int]  # the runner-up tagging's tag for each token in which it differs. They are neighbours

_DIGITS = 6


class Feature(NamedTuple):
    """One of the things that a model adds up, at each of N tokens."""

    names: Sequence[str]  # (N,)
    weights: np.ndarray  # (N, K)
    amounts: np.ndarray | float = 1.0  # (N,) which multiply the weights


def runners_up(chain: FlatChain, tags: np.ndarray) -> list[Changes]:
    """For each token, the best other tagging. It has no changes if no other is possible, or `tags` (N,) is not."""
    found: list[Changes] = []
    for start, stop in pairwise(chain.offsets.tolist()):
        unary, own = chain.unary[start:stop], tags[start:stop]
        changes = _runners_up_in_sentence(unary, chain.transitions, own) if start < stop else ()
        found += [{start + token: tag for token, tag in each.items()} for each in changes]
    return found


def _runners_up_in_sentence(unary: np.ndarray, transitions: np.ndarray, tags: np.ndarray) -> Iterator[Changes]:
    n = len(unary)
    if (tags == NO_TAG).any() or not np.isfinite(_score_of(unary, transitions, tags)):
        yield from ({} for _ in range(n))
        return

    # α[j, t] = max_s α[j-1, s] + transitions[s, t] + unary[j, t]: the best start that ends with t
    # β[j, s] = max_t transitions[s, t] + unary[j+1, t] + β[j+1, t]: the best ending that follows s
    alpha, beta = unary.copy(), np.zeros_like(unary)
    for j in range(1, n):
        alpha[j] += (alpha[j - 1, :, None] + transitions).max(0)
    for j in reversed(range(n - 1)):
        beta[j] = (transitions + unary[j + 1] + beta[j + 1]).max(1)
    best_with = alpha + beta  # (n, K)
    best_with[np.arange(n), tags] = -np.inf

    for token, rival in enumerate(best_with.argmax(1).tolist()):
        changes = {token: rival} if np.isfinite(best_with[token, rival]) else {}
        j = token  # Walk out from it each way, until the two taggings meet.
        while j in changes and (j := j - 1) >= 0:
            if (tag := int((alpha[j] + transitions[:, changes[j + 1]]).argmax())) != tags[j]:
                changes[j] = tag
        j = token
        while j in changes and (j := j + 1) < n:
            if (tag := int((transitions[changes[j - 1]] + unary[j] + beta[j]).argmax())) != tags[j]:
                changes[j] = tag
        yield changes


def _score_of(unary: np.ndarray, transitions: np.ndarray, tags: np.ndarray) -> float:
    return float(unary[np.arange(len(tags)), tags].sum(dtype=float) + transitions[tags[:-1], tags[1:]].sum(dtype=float))


class Explainer:
    """Explains the `tags` (N,) of a text, which has these `scores`."""

    def __init__(self, text: Text, tagset: Sequence[str], scores: Scores, tags: np.ndarray) -> None:
        self._text, self._tagset, self._scores, self._tags = text, tagset, scores, tags
        self._chain = scores.chain()
        self._changes = runners_up(self._chain, tags)
        self.rivals = np.array([each.get(token, tags[token]) for token, each in enumerate(self._changes)], np.int64)

    def explanations(self, own_terms: Iterable[tuple[Sequence[str], np.ndarray]]) -> list[Explanation]:
        """One for each token, given each feature's names (N,) and what it gives the tag over its rival (N,)."""
        terms: list[list[Term]] = [[] for _ in self._tags]
        for names, differences in own_terms:
            for token in np.flatnonzero(differences).tolist():
                terms[token].append((names[token], float(differences[token]) * self._scores.sharpness))
        sentences = map(range, self._text.offsets[:-1], self._text.offsets[1:])
        return [self._explanation(token, sentence, terms[token]) for sentence in sentences for token in sentence]

    def _explanation(self, token: int, sentence: range, terms: list[Term]) -> Explanation:
        changes, names = self._changes[token], self._tagset
        tag = None if self._tags[token] == NO_TAG else names[self._tags[token]]
        if not changes:
            return {"tag": tag, "runner_up": None, "terms": []}

        unary, ours = self._chain.unary[sentence.start : sentence.stop], self._tags[sentence.start : sentence.stop]
        theirs = ours.copy()
        theirs[[each - sentence.start for each in changes]] = list(changes.values())
        score, its_score = (_score_of(unary, self._chain.transitions, tags) for tags in (ours, theirs))
        terms = [*terms, *self._of_other_tokens(token), *self._of_transitions(ours, theirs)]
        return {
            "tag": tag,
            "runner_up": names[changes[token]],
            "also_changes": [
                [each - sentence.start, names[changes[each]]] for each in sorted(changes) if each != token
            ],
            "score": round(score, _DIGITS),
            "runner_up_score": round(its_score, _DIGITS),
            "margin": round(score - its_score, _DIGITS),
            "terms": [
                {"feature": name, "weight": round(weight, _DIGITS)}
                for name, weight in sorted(terms, key=lambda term: -abs(term[1]))
                if weight
            ],
        }

    def _of_other_tokens(self, token: int) -> Iterator[Term]:
        """A term for each other token that the runner-up changes, with all of its features together."""
        scores, names = self._scores, self._tagset
        for other, rival in self._changes[token].items():
            if other != token:
                word, tag = self._text.types[self._text.words[other]], self._tags[other]
                unary = scores.unary[scores.rows[other]]
                difference = float(unary[tag] - unary[rival]) * scores.sharpness
                yield f"token[{other - token:+}] {word} as {names[tag]}, not {names[rival]}", difference

    def _of_transitions(self, ours: np.ndarray, theirs: np.ndarray) -> Iterator[Term]:
        scores = self._scores
        bordered = np.pad(np.stack([ours, theirs]) + 1, [(0, 0), (1, 1)], constant_values=BOUNDARY)  # (2, n + 2)
        differs = bordered[0] != bordered[1]
        penalty = 0.0
        for j in np.flatnonzero(differs[:-1] | differs[1:]).tolist():
            our_pair, their_pair = map(tuple, bordered[:, j : j + 2].tolist())
            difference = float(scores.table[our_pair] - scores.table[their_pair]) * scores.sharpness
            yield f"transition {self._arrow(*our_pair)}, not {self._arrow(*their_pair)}", difference
            if scores.constraints is not None:
                penalty += float(scores.constraints[our_pair] - scores.constraints[their_pair])
        yield "outside penalty", penalty

    def _arrow(self, before: int, after: int) -> str:
        return f"{['start', *self._tagset][before]} → {['end', *self._tagset][after]}"
