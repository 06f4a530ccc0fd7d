"""Which features of the words around a token the feature CRF has. `spelling.py` defines each word's attributes."""

from __future__ import annotations

from itertools import chain
from typing import NamedTuple

from chaintag.features import runs
from chaintag.features.notes import MENTIONS, TALLIES
from chaintag.features.places import (
    AFTER_RUN,
    BEFORE_RUN,
    NEXT_TO_RUN_END,
    RUN_END,
    RUN_START,
    TWO_AFTER_RUN,
    TWO_BEFORE_RUN,
    Place,
)
from chaintag.features.spelling import AFFIXES, KIN, SHAPES

Joint = tuple[tuple[Place, str], ...]  # a feature of several tokens, as an attribute at each of some places
Window = tuple[tuple[int, str], ...]  # the same, at plain offsets


class Templates(NamedTuple):
    singles: dict[Place, tuple[str, ...]]  # features of one word, by its place; looked up once for each word type
    joint: tuple[Joint, ...]  # looked up for each token
    dropout: float
    runs: runs.RunRule | None = None

    def uses(self, attributes: tuple[str, ...]) -> bool:
        """Whether any feature needs one of these attributes."""
        values = [*chain(*self.singles.values()), *(value for _, value in chain(*self.joint))]
        return any(name in attributes for value in values for name in value.split(" & "))

    def near_the_token(self, *attributes: str) -> Templates:
        """The templates with these attributes too, of the token and of the words next to it."""
        return self._replace(
            singles=self.singles | {place: (*self.singles[place], *attributes) for place in (0, -1, 1)}
        )


def ngram(attribute: str, first: int, last: int) -> Window:
    """The template of one attribute at each offset from `first` to `last`."""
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
        **dict.fromkeys((BEFORE_RUN, AFTER_RUN), ("lower", "suffix3")),
        **dict.fromkeys((TWO_BEFORE_RUN, TWO_AFTER_RUN), ("lower",)),
        RUN_START: ("lower", "prefix3", "suffix3"),
        RUN_END: ("lower", "suffix2", "suffix3", "suffix4"),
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
        ((BEFORE_RUN, "lower"), (AFTER_RUN, "lower")),
        ((TWO_BEFORE_RUN, "lower"), (BEFORE_RUN, "lower")),
        ((AFTER_RUN, "lower"), (TWO_AFTER_RUN, "lower")),
    ),
    dropout=0.5,
    runs=runs.capitalised,
)

# A document says most about a name where it first gives it.
IN_DOCUMENTS = WIDE._replace(singles=WIDE.singles | dict.fromkeys(MENTIONS, ("lower",)))

# The fields of a citation or an address come in an order, and punctuation ends them.
FIELDS = Templates(
    singles={
        0: (*_ITS_OWN, "bare"),
        **dict.fromkeys((-1, 1), (*_NEXT_DOOR, "bare")),
        **dict.fromkeys((-2, 2), ("bare", "shape", "suffix1")),
        **dict.fromkeys((BEFORE_RUN, AFTER_RUN, RUN_START, RUN_END), ("bare", "shape")),
        **dict.fromkeys(TALLIES, ("word",)),
    },
    joint=(*NARROW.joint, ((-1, "suffix1"), (0, "shape"))),
    dropout=0.5,
    runs=runs.between_marks,
)

# A character says little by itself. With no spaces, a change of script is the best sign of where a word ends.
CHARACTERS = Templates(
    singles={
        0: ("word", "lower", "script", "shape", "length", "suffix2", "prefix2"),
        **dict.fromkeys((-1, 1, -2, 2, -3, 3), ("lower", "script")),
        **dict.fromkeys((BEFORE_RUN, AFTER_RUN, RUN_START, RUN_END), ("lower",)),
        **dict.fromkeys((TWO_BEFORE_RUN, TWO_AFTER_RUN, NEXT_TO_RUN_END), ("lower",)),
    },
    joint=(
        *(ngram("lower", first, first + 1) for first in range(-3, 3)),
        *(ngram("lower", first, first + 2) for first in range(-3, 2)),
        *(ngram("script", first, last) for first, last in ((-1, 0), (0, 1), (-2, 0), (-1, 1), (0, 2))),
        *(ngram("script", first, last) for first, last in ((-3, 0), (0, 3), (-2, 2))),
        *(((place, "lower"), (0, "script")) for place in (-1, 1, BEFORE_RUN, AFTER_RUN)),
        *(((0, "lower"), (offset, "script")) for offset in (-1, 1)),
        ((RUN_END, "lower"), (-1, "script"), (0, "script")),
        ((NEXT_TO_RUN_END, "lower"), (RUN_END, "lower")),
        ((AFTER_RUN, "lower"), (TWO_AFTER_RUN, "lower")),
        ((TWO_BEFORE_RUN, "lower"), (BEFORE_RUN, "lower")),
    ),
    dropout=0.5,
    runs=runs.of_one_script,
)

STYLES = (NARROW, WIDE, IN_DOCUMENTS, FIELDS, CHARACTERS)  # a model's file holds its place in this list

CLUE = "clue"  # a token's cell in one of the user's columns, or its place in a name of a gazetteer

OF_A_COLUMN: tuple[Window, ...] = (
    *(ngram(CLUE, offset, offset) for offset in (0, -1, 1, -2, 2)),
    *(ngram(CLUE, first, first + 1) for first in (-2, -1, 0, 1)),
    *(ngram(CLUE, first, first + 2) for first in (-2, -1, 0)),
    *(((offset, CLUE), (0, "lower")) for offset in (-1, 0, 1)),
    *(((0, CLUE), (offset, "lower")) for offset in (-1, 1)),
    ((0, CLUE), (0, "shape")),
)

OF_A_NAME: tuple[Window, ...] = (
    *(ngram(CLUE, offset, offset) for offset in (0, -1, 1)),
    ((0, CLUE), (0, "shape")),
)
