"""What a tokeniser learns from: the training sentences as running text, with what each character starts."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from chaintag.corpora.cutting.scripts import UNSPACED
from chaintag.corpora.passage import Passage
from chaintag.corpora.shares import most, the_bulk
from chaintag.features.boundaries import Starts, TokenLore, inner_places, sides_of
from chaintag.features.characters import Characters, plain_form
from chaintag.features.keys import mix
from chaintag.features.lookup import KeyedRows, KeyIndex

_OFTEN_CUT = 0.02  # of the times that a run has a certain beginning or ending
_COUNT_BANDS = (2, 5)
_SHARE_BANDS = (0.01, 0.25, 0.75)


class SpacedText(NamedTuple):
    characters: Characters
    tags: np.ndarray  # (M,) what each character starts

    @classmethod
    def of(cls, passages: Sequence[Passage]) -> SpacedText:
        """The sentences one after another, in the paragraphs that they say."""
        # A file may not show what lies between its sentences, and one that parts them all shows no sentence ending.
        lacks_spaces = most(passages, lambda each: not (each.text[-1].isspace() or UNSPACED.search(each.text)))
        has_paragraphs = not the_bulk(passages, lambda each: each.opens_paragraph)

        paragraphs: list[list[str]] = []
        tagged: list[tuple[int, int, int]] = []  # a paragraph, a place in it, and a tag
        size = 0
        for passage in passages:
            if (passage.opens_paragraph and has_paragraphs) or not paragraphs:
                paragraphs.append([])
                size = 0
            tagged += [(len(paragraphs) - 1, size + place, tag) for place, tag in _starts_in(passage)]
            paragraphs[-1].append(passage.text + " " * lacks_spaces)
            size += len(paragraphs[-1][-1])

        characters = Characters(list(map("".join, paragraphs)))
        paragraph, place, tag = np.array(tagged).T
        tags = np.zeros(len(characters.codes), np.int64)
        tags[characters.starts.searchsorted(characters.paragraph_starts[paragraph] + place)] = tag
        return cls(characters, tags)

    def lore(self, among: np.ndarray) -> TokenLore:
        """What the characters marked in `among` (M,) say of tokens."""
        return TokenLore(self._token_classes(among), self._inner_cuts(among))

    def _token_classes(self, among: np.ndarray) -> KeyedRows:
        characters, tags = self
        edges = np.flatnonzero((tags != Starts.NOTHING) | characters.is_edge)
        is_word = among[edges[:-1]] & ~characters.is_edge[edges[:-1]]
        starts, stops = edges[:-1][is_word], edges[1:][is_word]
        keys, word, counts = np.unique(mix(characters.word(starts, stops)), return_inverse=True, return_counts=True)

        opens_sentence = tags[starts] >= Starts.SENTENCE
        is_capitalised = characters.shapes[starts] == ord("X")
        classes = 1 + np.digitize(counts, _COUNT_BANDS)
        for shows in (opens_sentence, is_capitalised & ~opens_sentence):
            classes = classes * (len(_SHARE_BANDS) + 1) + np.digitize(np.bincount(word, shows) / counts, _SHARE_BANDS)
        return KeyedRows.with_rows(keys, classes.astype(np.int32))

    def _inner_cuts(self, among: np.ndarray) -> KeyedRows:
        inner = inner_places(self.characters, among)
        sides = sides_of(self.characters, inner)  # (2, places)
        keys, cuts = np.unique(sides[:, self.tags[inner] != Starts.NOTHING], return_counts=True)
        chances = np.bincount(KeyIndex(keys).find(sides).ravel(), minlength=len(keys) + 1)[1:]
        is_often = cuts >= _OFTEN_CUT * chances
        return KeyedRows.with_rows(keys[is_often], np.ones(is_often.sum(), np.int32))


def _starts_in(passage: Passage) -> Iterator[tuple[int, Starts]]:
    for first, stop in passage.tokens():
        start, _ = passage.bounds[first]
        if _is_contraction(passage, first, stop):
            yield start, Starts.CONTRACTION if first else Starts.SENTENCE_AND_CONTRACTION
        else:
            yield start, Starts.TOKEN if first else Starts.SENTENCE
            yield from ((later, Starts.WORD) for later, _ in passage.bounds[first + 1 : stop])


def _is_contraction(passage: Passage, first: int, stop: int) -> bool:
    return stop > first + 1 and passage.bounds[first] == passage.bounds[first + 1]


def contractions_in(passages: Sequence[Passage]) -> dict[str, list[str]]:
    """The usual words of each contraction, in lower case."""
    spellings: defaultdict[str, Counter[tuple[str, ...]]] = defaultdict(Counter)
    for passage in passages:
        for first, stop in passage.multiword:
            if _is_contraction(passage, first, stop):
                token = plain_form(passage.slice(*passage.bounds[first]))
                spellings[token][tuple(map(str.lower, passage.words[first:stop]))] += 1
    return {token: list(counts.most_common(1)[0][0]) for token, counts in spellings.items()}


def abbreviations_in(passages: Sequence[Passage]) -> set[str]:
    """The words that end in a stop and have letters, and that a sentence goes on after."""
    words = {word for passage in passages for word in passage.words[:-1] if word.endswith(".")}
    return {plain_form(word) for word in words if any(map(str.isalpha, word))}
