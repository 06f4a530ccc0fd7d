"""What the report needs beyond the headline scores, gathered piece by piece in bounded memory."""

from __future__ import annotations

from collections import Counter, defaultdict
from typing import NamedTuple

import numpy as np

from ..census import Census, bordered
from ..counts import ngrams, tally
from ..text import Text

BANDS = (0, 1, 2, 5, 20, 100)  # a word's tagged tokens in training, from which each band starts
_SHORT = 120  # tokens
_EXAMPLES, _CONTEXT = 3, 6


class Example(NamedTuple):
    before: str
    word: str
    after: str


class Observations:
    def __init__(self, census: Census) -> None:
        self.census = census
        self.pairs: Counter[tuple[str, str]] = Counter()  # (gold, predicted)
        self.examples: defaultdict[tuple[str, str], list[Example]] = defaultdict(list)  # of each error
        self.bands = np.zeros((len(BANDS), 2))  # tokens wrong and right
        self.bigrams = np.zeros((len(census.tags) + 1,) * 2)  # of the predicted tags, bordered
        self.posteriors: np.ndarray | None = None  # (N, K), for a short text
        self._pieces: list[Text] = []
        self._tokens = 0

    def add(self, text: Text, predicted: np.ndarray, meaning: dict[str | None, str]) -> None:
        """`meaning` renames predicted tags before they are compared with the gold ones."""
        self._tokens += len(text.words)
        self._pieces = [*self._pieces, text] if self._tokens <= _SHORT else []
        self.bigrams += tally(ngrams(bordered(predicted), text.lengths, 2), self.bigrams.shape)
        names = [*(meaning.get(tag, tag) for tag in self.census.tags), "(none)"]
        support = self.census.support[self.census.word_ids(text.forms)][text.words]
        bands = np.searchsorted(BANDS, support, "right") - 1
        for i in np.flatnonzero(text.tags >= 0).tolist():
            pair = gold, guess = text.tag_names[text.tags[i]], names[predicted[i]]
            self.pairs[pair] += 1
            self.bands[bands[i], int(gold == guess)] += 1
            if gold != guess and len(self.examples[pair]) < _EXAMPLES:
                self.examples[pair].append(_example(text, i))

    def short_text(self) -> Text | None:
        """All that was added, if it is short enough to plot token by token."""
        return Text.join(self._pieces) if self._pieces else None


def _example(text: Text, token: int) -> Example:
    sentence = np.searchsorted(text.offsets, token, "right")
    start, stop = max(text.offsets[sentence - 1], token - _CONTEXT), min(text.offsets[sentence], token + _CONTEXT + 1)
    words = [text.types[word][:40] for word in text.words[start:stop]]
    return Example(" ".join(words[: token - start]), words[token - start], " ".join(words[token - start + 1 :]))
