"""Active learning by uncertainty sampling: choosing the records that are most worth labelling next.

A `Candidate` is worth its uncertainty per token. A `UncertaintySampler` greedily takes the best candidates that are
unlike each other.
"""

from __future__ import annotations

import heapq
import logging
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import islice, pairwise
from typing import Any, Generic, TypeVar

import numpy as np

from chaintag.corpora.text import TokenTable
from chaintag.errors import ChaintagError
from chaintag.inference.decode import Tagging
from chaintag.inference.pipeline import Pipeline

log = logging.getLogger(__name__)

T = TypeVar("T")

_COST_OF_A_RECORD = 5  # in tokens, besides its own. With none, only headlines and fragments would be chosen
_MOST_SHARED = 0.5  # a record that shares more of its bigrams with those chosen before it is a near duplicate
_SPARE = 2  # keep this many times the number wanted, since later candidates may change the choice
_DIGIT = re.compile(r"\d")


class UncertaintySampler(Generic[T]):
    """The best `n` of all the candidates that are added, in memory that does not grow with their number.

    A candidate that is labelled already is chosen only if all are, as in a trial on a tagged corpus.
    """

    def __init__(self, n: int) -> None:
        self._n = n
        self._kept: list[Candidate[T]] = []
        self._has_passed_over = False

    def add(self, candidates: Iterable[Candidate[T]]) -> None:
        contenders = [each for each in [*self._kept, *candidates] if each.words]
        if not all(each.is_labelled for each in contenders):
            labelled = {each.words for each in contenders if each.is_labelled}
            self._has_passed_over |= bool(labelled)
            contenders = [each for each in contenders if each.words not in labelled]
        distinct = {each.words: each for each in reversed(contenders)}
        in_order = _best_first(list(reversed(distinct.values())))
        self._kept = list(islice(in_order, _SPARE * self._n))

    def best(self) -> list[T]:
        """The chosen items, the best first. There are fewer than `n` only if so few were distinct."""
        if self._kept and self._kept[0].is_labelled:
            log.warning("Every record is labelled already, so the choice is among those")
        elif self._has_passed_over:
            log.info("Passed over the records that are labelled already")
        return [each.item for each in self._kept[: self._n]]


class Candidate(Generic[T]):
    """An `item` that might be labelled, with its words and the uncertainty of each."""

    def __init__(self, item: T, words: Sequence[str], uncertainty: Iterable[float], is_labelled: bool = False) -> None:
        self.is_labelled = is_labelled
        self.item = item
        self.words = tuple(words)
        self._uncertainties: dict[str, float] = {}
        for word, of_token in zip(words, uncertainty, strict=True):
            self._uncertainties[word] = max(of_token, self._uncertainties.get(word, 0.0))

    def worth(self, covered: set[str]) -> float:
        """The uncertainty per token of labelling. A word that another record has `covered` counts for nothing."""
        total = sum(uncertainty for word, uncertainty in self._uncertainties.items() if word not in covered)
        return total / (len(self.words) + _COST_OF_A_RECORD)

    def bigrams(self) -> set[tuple[str, str]]:
        """The pairs of neighbouring words, ignoring their case and which digits they have."""
        return set(pairwise(["", *(_DIGIT.sub("0", word.lower()) for word in self.words), ""]))


def _best_first(candidates: Sequence[Candidate[T]]) -> Iterator[Candidate[T]]:
    """Yield the candidates greedily: each is worth the most, given those before it. Near duplicates come last.

    Taking one can only push the others back, so a candidate is scored again only when it comes to the front.
    """
    covered: set[str] = set()
    bigrams_taken: set[tuple[str, str]] = set()
    queue = [(False, -each.worth(covered), number) for number, each in enumerate(candidates)]
    heapq.heapify(queue)
    while queue:
        *_, number = heapq.heappop(queue)
        candidate, bigrams = candidates[number], candidates[number].bigrams()
        is_near_duplicate = len(bigrams & bigrams_taken) > _MOST_SHARED * len(bigrams)
        priority = (is_near_duplicate, -candidate.worth(covered), number)
        if queue and priority > queue[0]:
            heapq.heappush(queue, priority)
        else:
            covered.update(candidate.words)
            bigrams_taken |= bigrams
            yield candidate


def token_uncertainties(taggings: Mapping[str, Tagging]) -> np.ndarray:
    """(N,) how many of each token's tags the model expects to be wrong."""
    confidences = [tagging.confidence for tagging in taggings.values() if tagging.confidence is not None]
    if not confidences:
        raise ChaintagError("lemmas have no probabilities, so a model of lemmas alone cannot say what it is unsure of")
    return np.sum([1 - np.nan_to_num(confidence) for confidence in confidences], axis=0)


def are_labelled(text: TokenTable, model: Pipeline[Any], columns: Iterable[str]) -> np.ndarray:
    """(S,) whether each sentence has all its tags, here or in the model's training data.

    Tags that a teacher or patterns gave do not count, nor do those of a partial file.
    """
    labelled = np.ones(len(text), bool)
    for name in columns:
        was_trained_on = name in model.models and model.models[name].counts.has_met_labelled(text)
        labelled &= text.of_column(name).fully_tagged | was_trained_on
    return labelled
