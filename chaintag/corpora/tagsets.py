"""Telling whether tags belong to a tagset, and whether a list of tags will do as one."""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Collection, Sequence

from chaintag.corpora.reserved import BOS_TAG, EOS_TAG
from chaintag.errors import ChaintagError

log = logging.getLogger(__name__)

MOST_TAGS = 2_000
LARGE_TAGSETS = ("xpos", "feats")  # CoNLL-U's columns that may well have more, so the rarest are dropped

_FAIR_SHARE = 0.25
_LONGEST_LIST = 150  # characters, in a message


def come_from(tags: Sequence[str], tagset: Collection[str]) -> bool:
    """Whether a fair share of these tokens' tags are in the tagset. Unrelated tagsets share O, so it says little."""
    telling = [tag for tag in tags if tag != "O"] or tags
    known = set(tagset)
    return sum(tag in known for tag in telling) > _FAIR_SHARE * len(telling)


def can_measure(gold: Sequence[str], tagset: Sequence[str]) -> bool:
    """Whether these tokens' gold tags would tell a good model of this tagset from a bad one."""
    has_no_spans = set(gold) == {"O"} and list(tagset) != ["O"]
    return come_from(gold, tagset) and not has_no_spans


def check_tagset(tags: Sequence[str]) -> None:
    """Refuse too many tags or a reserved one, and warn of tags that differ only in case."""
    if len(tags) > MOST_TAGS:
        raise ChaintagError(f"the files have {len(tags):,} tags, over the limit of {MOST_TAGS:,}; is --column right?")
    if reserved := {BOS_TAG, EOS_TAG}.intersection(tags):
        raise ChaintagError(f"the tag {min(reserved)} is reserved for the edges of a sentence, which files leave out")
    spellings = Counter(map(str.casefold, tags))
    if twins := sorted((tag for tag in tags if spellings[tag.casefold()] > 1), key=str.casefold):
        log.warning(f"Tags that differ only in case are kept apart: {some_of(twins)}")


def some_of(tags: Sequence[str], most: int = 12) -> str:
    """The first few tags, and how many more there are, for a message."""
    if sum(map(len, tags[:most])) > _LONGEST_LIST:
        most = 3
    shown = " ".join(tags[:most])
    return shown if len(tags) <= most else f"{shown} and {len(tags) - most:,} more"
