"""Words and tags as strings: the starter's reserved ones, numbering them, and checking those that a caller passes."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from itertools import chain, count
from numbers import Integral
from operator import itemgetter
from typing import Any, TypeVar, cast

import numpy as np

from chaintag.corpora.characters import fold, is_folded
from chaintag.errors import ChaintagError

H = TypeVar("H", bound=Hashable)

OOV_WORD = "_OOV_"
BOS_WORD = "_BOS_WORD_"
EOS_WORD = "_EOS_WORD_"
BOS_TAG = "_BOS_TAG_"
EOS_TAG = "_EOS_TAG_"
NO_TAG_NUMBER = "-100"  # among numbered tags, as Hugging Face's tools write it

_RESERVED_WORDS = frozenset({OOV_WORD, BOS_WORD, EOS_WORD})


def lookup_forms(words: Sequence[str], keep: str = "") -> list[str]:
    """Return the keys under which vocabularies hold these words: each is folded, but for any characters to `keep`.

    To keep it apart, a word spelled like a reserved one gets a newline, which no word in a file can hold.
    """
    forms = list(words) if is_folded("".join(words)) else [fold(word, keep) for word in words]
    if _RESERVED_WORDS.isdisjoint(forms):
        return forms
    return [form + "\n" if form in _RESERVED_WORDS else form for form in forms]


def real_tags(tagset: Iterable[str]) -> list[str]:
    """Return the tags other than BOS and EOS."""
    return [tag for tag in tagset if tag not in (BOS_TAG, EOS_TAG)]


def without_padding(pairs: list[Any]) -> list[Any]:
    """Return the (word, tag) pairs without BOS and EOS, if they have those."""
    start = 1 if pairs[:1] == [(BOS_WORD, BOS_TAG)] else 0
    stop = -1 if pairs[-1:] == [(EOS_WORD, EOS_TAG)] else None
    return pairs[start:stop]


# Numbering


def number_items(items: Iterable[H]) -> tuple[list[H], np.ndarray]:
    """Return the distinct items, and the index of each item among them."""
    numbers: defaultdict[H, int] = defaultdict(count().__next__)
    indices = np.fromiter(map(numbers.__getitem__, items), np.int32)
    return list(numbers), indices


def numbers_of(numbers: Mapping[H, int], sentences: Iterable[Sequence[H]]) -> np.ndarray:
    """(N,) the number of each item in the sentences, laid end to end."""
    items = list(chain.from_iterable(sentences))
    try:
        found = itemgetter(*items)(numbers) if len(items) > 1 else [numbers[item] for item in items]  # loops in C
    except TypeError:  # an item cannot be hashed, so raise an error that names it
        plain_strings([item for item in items if item is not None], "word or tag")
        raise
    return np.fromiter(found, np.int32, len(items))


# Checking a caller's arguments, so that the error names the mistake


def checked_list(items: object, what: str) -> list[Any]:
    """Return the items as a list. A string is refused, since its items would be letters."""
    if type(items) is list:
        return items
    if is_pandas(items):  # a DataFrame gives its rows as dictionaries, and either gives None for what is missing
        filled = cast(Any, items).astype(object).where(cast(Any, items).notna(), None)
        return filled.to_dict("records") if filled.ndim == 2 else filled.tolist()
    if isinstance(items, str | bytes):
        raise ChaintagError(f"expected {what}, but got the string {items[:40]!r}; split it first")
    if not isinstance(items, Iterable):
        raise ChaintagError(f"expected {what}, but got {items!r:.60}")
    return list(items)


def is_pandas(items: object) -> bool:
    """Whether this is a DataFrame or a Series, without importing pandas."""
    return hasattr(items, "iloc")


def plain_strings(items: Collection[Any], what: str) -> list[str]:
    """Return the items as plain `str`, since a model file cannot hold a subclass such as numpy's."""
    if set(map(type, items)) <= {str}:
        return list(items)
    for item in items:
        if not isinstance(item, str):
            raise ChaintagError(f"a {what} must be a string, not {item!r:.60}")
    return [str.__str__(item) for item in items]


def words_and_tags(sentence: object) -> tuple[list[Any], list[str | None]]:
    """Split a list of (word, tag or None) into its words and its tags, without BOS and EOS."""
    pairs = []
    for token in checked_list(sentence, "a list of (word, tag) pairs"):
        is_sequence = type(token) is tuple or (
            isinstance(token, Collection) and not isinstance(token, str | bytes | dict)
        )
        if not is_sequence or len(token) != 2:
            raise ChaintagError(f"expected a (word, tag) pair, but got {token!r:.60}; for no tag, write (word, None)")
        pairs.append(tuple(token))
    pairs = without_padding(pairs)
    return [word for word, _ in pairs], [tag for _, tag in pairs]


def column_names(columns: object) -> tuple[str, ...]:
    """Return the names of columns that are given as a number, a name, a string such as `"2,pos"`, or a list."""
    if isinstance(columns, str):
        columns = columns.split(",")
    names = [str(column).strip() for column in (columns if isinstance(columns, Iterable) else [columns])]
    for name in names:
        if not name.strip("0") or name.startswith("-"):
            raise ChaintagError(f"--features takes columns' names or their numbers from 1, not {name!r}")
    return tuple(dict.fromkeys(names))


def positive_count(n: object) -> int:
    if not isinstance(n, Integral) or int(n) < 1:
        raise ChaintagError(f"n must be a positive whole number, not {n!r}")
    return int(n)
