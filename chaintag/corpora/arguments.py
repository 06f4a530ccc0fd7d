"""Sentences as programs pass them in, checked so that a mistake is named."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from numbers import Integral
from typing import Any

from chaintag.corpora.reserved import BOS_TAG, BOS_WORD, EOS_TAG, EOS_WORD
from chaintag.errors import ChaintagError


def positive_count(n: object) -> int:
    if not isinstance(n, Integral) or int(n) < 1:
        raise ChaintagError(f"n must be a positive whole number, not {n!r}")
    return int(n)


def listed(items: object, what: str) -> list[Any]:
    """The items of a user's list. A string is refused, since its items would be letters."""
    if type(items) is list:
        return items
    if isinstance(items, str | bytes):
        raise ChaintagError(f"expected {what}, but got the string {items[:40]!r}; split it first")
    if not isinstance(items, Iterable):
        raise ChaintagError(f"expected {what}, but got {items!r:.60}")
    return list(items)


def plain_strings(items: Collection[Any], what: str) -> list[str]:
    """The items as Python's own strings, since a model file cannot hold a subclass such as numpy's."""
    if set(map(type, items)) <= {str}:
        return list(items)
    for item in items:
        if not isinstance(item, str):
            raise ChaintagError(f"a {what} must be a string, not {item!r:.60}")
    return [str.__str__(item) for item in items]


def words_and_tags(sentence: object) -> tuple[list[Any], list[str | None]]:
    """The words and the tags in a list of (word, tag or None), without BOS and EOS if it has them."""
    pairs = []
    for token in listed(sentence, "a list of (word, tag) pairs"):
        is_sequence = type(token) is tuple or (
            isinstance(token, Collection) and not isinstance(token, str | bytes | dict)
        )
        if not is_sequence or len(token) != 2:
            raise ChaintagError(f"expected a (word, tag) pair, but got {token!r:.60}; for no tag, write (word, None)")
        pairs.append(tuple(token))
    pairs = without_padding(pairs)
    return [word for word, _ in pairs], [tag for _, tag in pairs]


def without_padding(pairs: list[Any]) -> list[Any]:
    start = 1 if pairs[:1] == [(BOS_WORD, BOS_TAG)] else 0
    stop = -1 if pairs[-1:] == [(EOS_WORD, EOS_TAG)] else None
    return pairs[start:stop]


def column_names(columns: object) -> tuple[str, ...]:
    """The columns that a program names by a number, a name, `"2,pos"` or a list."""
    if isinstance(columns, str):
        columns = columns.split(",")
    names = [str(column).strip() for column in (columns if isinstance(columns, Iterable) else [columns])]
    for name in names:
        if not name.strip("0") or name.startswith("-"):
            raise ChaintagError(f"--features takes columns' names or their numbers from 1, not {name!r}")
    return tuple(dict.fromkeys(names))
