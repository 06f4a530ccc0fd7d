"""How much of a sample must show something for a rule to believe it. Real files have strays."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sized
from typing import TypeVar

T = TypeVar("T")

HALF = 0.5
WELL_OVER_HALF = 0.6
THE_BULK = 0.8
NEARLY_ALL = 0.9
ALL_BUT_STRAYS = 0.95


def share(items: Iterable[T], test: Callable[[T], object]) -> float:
    """The fraction of the items that pass a test."""
    results = [bool(test(item)) for item in items]
    return sum(results) / max(1, len(results))


def most(items: Iterable[T], test: Callable[[T], object]) -> bool:
    return share(items, test) > HALF


def the_bulk(items: Iterable[T], test: Callable[[T], object]) -> bool:
    return share(items, test) > THE_BULK


def nearly_all(items: Iterable[T], test: Callable[[T], object]) -> bool:
    return share(items, test) > NEARLY_ALL


def are_several(parts: Sized, wholes: Sized) -> bool:
    """Whether there are on average at least two parts to a whole, such as tokens to a sentence."""
    return len(parts) >= 2 * len(wholes)
