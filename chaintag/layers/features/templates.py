"""Which features of the words around a token the feature CRF has. `spelling.py` defines each word's attributes."""

from __future__ import annotations

from typing import NamedTuple

from chaintag.layers.features.spelling import AFFIXES, KIN, SHAPES

Joint = tuple[tuple[int, str], ...]  # a feature of several tokens, as (offset, attribute) parts


class Templates(NamedTuple):
    singles: dict[int, tuple[str, ...]]  # features of one word, by its offset; looked up once for each word type
    joint: tuple[Joint, ...]  # looked up for each token
    dropout: float


def ngram(attribute: str, first: int, last: int) -> Joint:
    return tuple((offset, attribute) for offset in range(first, last + 1))


_ITS_OWN = ("word", "lower", *AFFIXES, *SHAPES, *KIN)
_NEXT_DOOR = ("lower", "shape", "suffix1", "suffix2", "suffix3")

# A part of speech shows in the word and its nearest neighbours.
NARROW = Templates(
    singles={0: _ITS_OWN, -1: _NEXT_DOOR, 1: _NEXT_DOOR, -2: ("lower", "suffix2"), 2: ("lower", "suffix2")},
    joint=(
        ngram("lower", -1, 0),
        ngram("lower", 0, 1),
        ((-1, "lower"), (1, "lower")),
        ngram("shape", -1, 1),
        ((-1, "lower"), (0, "suffix2")),
        ngram("suffix2", 0, 1),
    ),
    dropout=0.3,
)

_LIKE_A_NAME = "lower rarity & initial"
_NEAR = (*_NEXT_DOOR, "word", "prefix3", "kin lower & shape", "kin title", _LIKE_A_NAME)

# A name is often new, so its context and its capitals must tell.
WIDE = Templates(
    singles={
        0: (*_ITS_OWN, "lower rarity & shape", f"{_LIKE_A_NAME} & rarity", f"{_LIKE_A_NAME} & length"),
        **dict.fromkeys((-1, 1), _NEAR),
        **dict.fromkeys((-2, 2), ("lower", "suffix2", "shape")),
        **dict.fromkeys((-3, 3), ("lower", "shape")),
    },
    joint=(
        *NARROW.joint,
        ngram("shape", -2, 0),
        ngram("shape", 0, 2),
        ((-1, "lower"), (0, "shape")),
        ((0, "shape"), (1, "lower")),
        ((-1, "shape"), (0, "lower")),
        ((0, "lower"), (1, "shape")),
        ngram(_LIKE_A_NAME, -1, 0),
        ngram(_LIKE_A_NAME, 0, 1),
        ((-1, "lower"), (0, _LIKE_A_NAME)),
    ),
    dropout=0.5,
)

CLUE = "clue"  # a token's cell in one of the user's columns, or its place in a name of a gazetteer

OF_A_COLUMN: tuple[Joint, ...] = (
    *(ngram(CLUE, offset, offset) for offset in (0, -1, 1, -2, 2)),
    *(ngram(CLUE, first, first + 1) for first in (-2, -1, 0, 1)),
    *(ngram(CLUE, first, first + 2) for first in (-2, -1, 0)),
    *(((offset, CLUE), (0, "lower")) for offset in (-1, 0, 1)),
    *(((0, CLUE), (offset, "lower")) for offset in (-1, 1)),
    ((0, CLUE), (0, "shape")),
)

OF_A_NAME: tuple[Joint, ...] = (
    *(ngram(CLUE, offset, offset) for offset in (0, -1, 1)),
    ((0, CLUE), (0, "shape")),
)
