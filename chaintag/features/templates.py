"""The feature templates of the feature CRF, and which set of them suits a corpus.

A template names attributes, which `spelling.py` defines, at places around a token, which `places.py` defines.
A word's *kin* are related words whose tags are known, such as its lower case or its stem.
The last templates are for the user's columns and gazetteers.
"""

from __future__ import annotations

from itertools import chain
from typing import NamedTuple

import numpy as np

from chaintag.corpora.counts import WordCounts
from chaintag.corpora.tags import NO_TAG
from chaintag.corpora.text import TokenTable
from chaintag.features.places import (
    AFTER_RUN,
    BEFORE_RUN,
    MENTIONS,
    NEXT_TO_RUN_END,
    RUN_END,
    RUN_START,
    TALLIES,
    TWO_AFTER_RUN,
    TWO_BEFORE_RUN,
    Place,
    RunRule,
    between_marks,
    capitalised,
    of_one_script,
)
from chaintag.features.spelling import AFFIXES, KIN, SHAPES
from chaintag.formats.base import LARGE_MAJORITY, NEARLY_ALL, WELL_OVER_HALF, are_several

_Joint = tuple[tuple[Place, str], ...]  # a feature of several tokens, as an attribute at each of some places
Window = tuple[tuple[int, str], ...]  # the same, at plain offsets


class Templates(NamedTuple):
    """A set of feature templates, its dropout, and the rule for runs of words that belong together (see places.py)."""

    singles: dict[Place, tuple[str, ...]]  # features of one word, by its place; looked up once for each word type
    joint: tuple[_Joint, ...]  # looked up for each token
    dropout: float
    runs: RunRule | None = None

    def uses(self, attributes: tuple[str, ...]) -> bool:
        """Whether any feature needs one of these attributes."""
        values = [*chain(*self.singles.values()), *(value for _, value in chain(*self.joint))]
        return any(name in attributes for value in values for name in value.split(" & "))

    def near_the_token(self, *attributes: str) -> Templates:
        """The templates with these attributes too, of the token and of the words next to it."""
        return self._replace(
            singles=self.singles | {place: (*self.singles[place], *attributes) for place in (0, -1, 1)}
        )


def _ngram(attribute: str, first: int, last: int) -> Window:
    """The template of one attribute at each offset from `first` to `last`."""
    return tuple((offset, attribute) for offset in range(first, last + 1))


_OF_THE_TOKEN = ("word", "lower", *AFFIXES, *SHAPES, *KIN)
_OF_A_NEIGHBOUR = ("lower", "shape", "suffix1", "suffix2", "suffix3")

# A part of speech shows in the word and its nearest neighbours.
NARROW = Templates(
    singles={
        0: _OF_THE_TOKEN,
        -1: _OF_A_NEIGHBOUR,
        1: _OF_A_NEIGHBOUR,
        -2: ("lower", "suffix2"),
        2: ("lower", "suffix2"),
    },
    joint=(
        _ngram("lower", -1, 0),
        _ngram("lower", 0, 1),
        ((-1, "lower"), (1, "lower")),
        _ngram("shape", -1, 1),
        ((-1, "lower"), (0, "suffix2")),
        _ngram("suffix2", 0, 1),
    ),
    dropout=0.3,
)

_LIKE_A_NAME = "lower rarity & initial"
_NEAR = (*_OF_A_NEIGHBOUR, "word", "prefix3", "kin lower & shape", "kin title", _LIKE_A_NAME)

# A name is often new, so its context and its capitals must tell.
WIDE = Templates(
    singles={
        0: (*_OF_THE_TOKEN, "lower rarity & shape", f"{_LIKE_A_NAME} & rarity", f"{_LIKE_A_NAME} & length"),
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
        _ngram("shape", -2, 0),
        _ngram("shape", 0, 2),
        ((-1, "lower"), (0, "shape")),
        ((0, "shape"), (1, "lower")),
        ((-1, "shape"), (0, "lower")),
        ((0, "lower"), (1, "shape")),
        _ngram(_LIKE_A_NAME, -1, 0),
        _ngram(_LIKE_A_NAME, 0, 1),
        ((-1, "lower"), (0, _LIKE_A_NAME)),
        ((BEFORE_RUN, "lower"), (AFTER_RUN, "lower")),
        ((TWO_BEFORE_RUN, "lower"), (BEFORE_RUN, "lower")),
        ((AFTER_RUN, "lower"), (TWO_AFTER_RUN, "lower")),
    ),
    dropout=0.5,
    runs=capitalised,
)

# A document says most about a name where it first gives it.
IN_DOCUMENTS = WIDE._replace(singles=WIDE.singles | dict.fromkeys(MENTIONS, ("lower",)))

# The fields of a citation or an address come in an order, and punctuation ends them.
FIELDS = Templates(
    singles={
        0: (*_OF_THE_TOKEN, "bare"),
        **dict.fromkeys((-1, 1), (*_OF_A_NEIGHBOUR, "bare")),
        **dict.fromkeys((-2, 2), ("bare", "shape", "suffix1")),
        **dict.fromkeys((BEFORE_RUN, AFTER_RUN, RUN_START, RUN_END), ("bare", "shape")),
        **dict.fromkeys(TALLIES, ("word",)),
    },
    joint=(*NARROW.joint, ((-1, "suffix1"), (0, "shape"))),
    dropout=0.5,
    runs=between_marks,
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
        *(_ngram("lower", first, first + 1) for first in range(-3, 3)),
        *(_ngram("lower", first, first + 2) for first in range(-3, 2)),
        *(_ngram("script", first, last) for first, last in ((-1, 0), (0, 1), (-2, 0), (-1, 1), (0, 2))),
        *(_ngram("script", first, last) for first, last in ((-3, 0), (0, 3), (-2, 2))),
        *(((place, "lower"), (0, "script")) for place in (-1, 1, BEFORE_RUN, AFTER_RUN)),
        *(((0, "lower"), (offset, "script")) for offset in (-1, 1)),
        ((RUN_END, "lower"), (-1, "script"), (0, "script")),
        ((NEXT_TO_RUN_END, "lower"), (RUN_END, "lower")),
        ((AFTER_RUN, "lower"), (TWO_AFTER_RUN, "lower")),
        ((TWO_BEFORE_RUN, "lower"), (BEFORE_RUN, "lower")),
    ),
    dropout=0.5,
    runs=of_one_script,
)

STYLES = (NARROW, WIDE, IN_DOCUMENTS, FIELDS, CHARACTERS)  # a model's file holds an index into this

CLUE = "clue"  # a token's cell in one of the user's columns, or its role in a name of a gazetteer

COLUMN_TEMPLATES: tuple[Window, ...] = (
    *(_ngram(CLUE, offset, offset) for offset in (0, -1, 1, -2, 2)),
    *(_ngram(CLUE, first, first + 1) for first in (-2, -1, 0, 1)),
    *(_ngram(CLUE, first, first + 2) for first in (-2, -1, 0)),
    *(((offset, CLUE), (0, "lower")) for offset in (-1, 0, 1)),
    *(((0, CLUE), (offset, "lower")) for offset in (-1, 1)),
    ((0, CLUE), (0, "shape")),
)

GAZETTEER_TEMPLATES: tuple[Window, ...] = (
    *(_ngram(CLUE, offset, offset) for offset in (0, -1, 1)),
    ((0, CLUE), (0, "shape")),
)


def templates_for(text: TokenTable, counts: WordCounts) -> Templates:
    """The templates for a new model, whose `counts` are of this text. The tokens and tags decide, and no flag does."""
    tagged = text.select(~text.raw)
    if is_in_characters(tagged):
        return CHARACTERS
    if _has_fields(tagged):
        return FIELDS
    if not _picks_out_spans(counts):
        return NARROW
    return IN_DOCUMENTS if tagged.mentions and tagged.mentions.cells.any() else WIDE


def is_in_characters(text: TokenTable) -> bool:
    """Whether the tokens are mostly single characters, as in a script without spaces."""
    is_one_character = np.array([len(word) == 1 for word in text.types])
    return is_one_character[text.words].mean() > LARGE_MAJORITY


def _has_fields(text: TokenTable) -> bool:
    """Whether a record has several stretches of one tag, and a tag that has ended hardly ever comes back in it."""
    starts_stretch = (text.tags != text.neighbours(text.tags, -1, NO_TAG)) & (text.tags != NO_TAG)
    (starts,) = starts_stretch.nonzero()
    records_and_tags = text.sentence_of(starts) * len(text.tag_names) + text.tags[starts]
    return are_several(starts, text) and len(np.unique(records_and_tags)) > NEARLY_ALL * len(starts)


def _picks_out_spans(counts: WordCounts) -> bool:
    """Whether the tags mark spans, or might: as numbers do that stand for O, B-PER and so on."""
    tokens = counts.by_tag.sum(0)
    return bool(counts.span_rules or (len(tokens) > 2 and tokens.max() > WELL_OVER_HALF * tokens.sum()))
