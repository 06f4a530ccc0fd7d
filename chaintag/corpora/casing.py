"""Text whose capitals say nothing: chat in lower case, a telegram in upper case, or a Headline Like This One.

Such a sentence is *caseless*. A model that learns to do without capitals reads every caseless sentence in upper case,
so that one set of features serves all three kinds. It trains on upper-case copies of some of its sentences too.
Any other model has a `CasingCheck`, to warn the user.
"""

from __future__ import annotations

import logging
import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import islice
from operator import ne

import numpy as np

from chaintag.corpora.counts import OOV, WordCounts
from chaintag.corpora.metadata import Mention
from chaintag.corpora.spans import SpanTags
from chaintag.corpora.tags import NO_TAG
from chaintag.corpora.text import TokenTable
from chaintag.corpora.token_data import Column

log = logging.getLogger(__name__)

_COPIED_SHARE = 0.25  # of the training sentences
_MOSTLY = 0.6  # the share of a tag's tokens that have a capital, if it goes with one
_ENOUGH_TO_RELY, _ENOUGH_IN_SPANS = 0.04, 0.005  # of the tokens have such tags. F1 counts the spans alone, however few
_SHORTEST_HEADLINE = 6  # capitalised words; fewer may be just a name
_NO_TELLING = Mention("caseless", "caseless", "caseless").as_cell()  # unlike a blank one, which means a new name
_CAN_BE_LOWERED_AGAIN = re.compile("[^ßı]+")  # these two would come back as ss and i


def are_caseless(text: TokenTable) -> np.ndarray:
    """(S,) whether each sentence has no word with a capital, or no word without one."""
    lower, capitalised = _cases_by_sentence(text)
    return (capitalised == 0) | ((lower == 0) & (capitalised >= _SHORTEST_HEADLINE))


def relies_on_capitals(text: TokenTable) -> bool:
    """Whether some tags go with a capital, as those of names do, in a text whose sentences mostly mix their cases."""
    if _cases_by_sentence(text).all(0).mean() <= 0.5:
        return False
    has_capital = _cases_of(text.types)[1][text.words]  # (N,)
    is_telling = (text.tags != NO_TAG) & ~text.opens_sentence
    tokens = np.bincount(text.tags[is_telling])  # (K,)
    with_capital = np.bincount(text.tags[is_telling], has_capital[is_telling])  # (K,)
    enough = _ENOUGH_IN_SPANS if SpanTags(text.tag_names).look_like_span_tags() else _ENOUGH_TO_RELY
    return bool(tokens[with_capital > _MOSTLY * tokens].sum() > enough * tokens.sum())


def _cases_by_sentence(text: TokenTable) -> np.ndarray:
    """(2, S) how many words of each sentence are in lower case, and how many have a capital."""
    so_far = np.zeros((2, len(text.words) + 1), np.int32)
    _cases_of(text.types).take(text.words, 1).cumsum(1, out=so_far[:, 1:])
    at_edges = so_far.take(text.offsets, 1)
    return at_edges[:, 1:] - at_edges[:, :-1]


def _cases_of(words: Sequence[str]) -> np.ndarray:
    """(2, T) whether each word is in lower case, and whether it has a capital. A number is neither."""
    return np.array([list(map(str.islower, words)), list(map(ne, words, map(str.lower, words)))], bool)


def in_upper_case(text: TokenTable, sentences: np.ndarray) -> TokenTable:
    """Return the text with the `sentences` (S,) in upper case. They lose their mentions, which go by capitals."""
    if not np.count_nonzero(sentences):
        return text
    is_changed = text.per_token(sentences)  # (N,)
    changed_types, new_numbers = np.unique(text.words[is_changed], return_inverse=True)
    words = text.words.copy()
    words[is_changed] = len(text.types) + new_numbers
    types = text.types + [_upper(text.types[word]) for word in changed_types.tolist()]

    mentions = text.mentions
    if mentions:
        mentions = Column([*mentions.values, _NO_TELLING], np.where(is_changed, len(mentions.values), mentions.cells))
    return replace(text, types=types, words=words, mentions=mentions)


def _upper(word: str) -> str:
    return word.upper() if word.isascii() else _CAN_BE_LOWERED_AGAIN.sub(lambda letters: letters[0].upper(), word)


def sentences_to_copy(text: TokenTable, seed: int) -> np.ndarray:
    """(S,) a random choice among the sentences that have tags and capitals."""
    is_drawn = np.random.default_rng(seed).random(len(text)) < _COPIED_SHARE
    return is_drawn & ~text.raw_in_every_column & ~are_caseless(text)


def with_upper_case_copies(text: TokenTable, sentences: np.ndarray) -> TokenTable:
    """Return the text, followed by a copy in upper case of each of the `sentences` (S,)."""
    joined = TokenTable.join([text, text.select(sentences)])
    return in_upper_case(joined, np.arange(len(joined)) >= len(text))


# The warning


_FEWEST_TO_JUDGE = 40  # words
_STRETCH = 1000  # words that are judged by themselves. Fewer are added to those before, as they may be odd
_SAMPLE = 2000  # words of a text, or of a vocabulary
_FAR = 10  # times the odds that a word has a capital
_LEAST_SHARE = 0.005


class CasingCheck:
    """Warns once if a model's input has far more capitals than its training data had, or far fewer."""

    def __init__(self) -> None:
        self._waiting: list[str] = []  # words that are yet to be judged
        self._enough = _FEWEST_TO_JUDGE
        self._recent = np.zeros(2)  # words in lower case, and words with a capital
        self._in_training: tuple[int, np.ndarray] = 0, np.zeros(2)  # the same, with the number of sentences counted
        self._has_warned = False

    def __call__(self, text: TokenTable, counts: WordCounts) -> None:
        if self._has_warned:
            return
        self._waiting += [text.types[word] for word in text.words[:: 1 + len(text.words) // _SAMPLE].tolist()]
        if len(self._waiting) < self._enough:
            return
        words, self._waiting = self._waiting, []
        self._enough = min(2 * self._enough, _STRETCH)  # so that a sentence at a time costs next to nothing
        cases = _cases_of(words).sum(1)
        if 2 * cases.sum() > len(words):  # unlike Japanese with a few names in Latin letters
            self._recent = cases if len(words) >= _STRETCH else self._recent + cases
            self._compare(self._recent, self._cases_in_training(counts))

    def _cases_in_training(self, counts: WordCounts) -> np.ndarray:
        if self._in_training[0] != counts.distinct_sentences:
            first_words = list(islice(counts.words, OOV + 1, _SAMPLE))  # they have most of the tokens
            cases = _cases_of(first_words) @ counts.times_seen[OOV + 1 : _SAMPLE]
            self._in_training = counts.distinct_sentences, cases
        return self._in_training[1]

    def _compare(self, here: np.ndarray, in_training: np.ndarray) -> None:
        if in_training.sum() < _FEWEST_TO_JUDGE:
            return
        share_here, share_in_training = (float(cases[1] / cases.sum()) for cases in (here, in_training))
        if not 1 / _FAR < _odds(share_here) / _odds(share_in_training) < _FAR:
            self._has_warned = True
            comparison = "more" if share_here > share_in_training else "fewer"
            log.warning(
                f"{share_here:.0%} of these words have a capital, far {comparison} than in the model's training data, "
                "so expect more errors; train it on some text like this too"
            )


def _odds(share: float) -> float:
    share = min(max(share, _LEAST_SHARE), 1 - _LEAST_SHARE)
    return share / (1 - share)
