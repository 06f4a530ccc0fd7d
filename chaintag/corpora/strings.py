"""Turning a sequence of strings into the distinct ones, and an array of indices into those."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from itertools import chain, count
from operator import itemgetter
from typing import TypeVar

import numpy as np

from chaintag.corpora.arguments import plain_strings
from chaintag.corpora.numbering import NO_TAG

H = TypeVar("H", bound=Hashable)


def numbered(items: Iterable[H]) -> tuple[list[H], np.ndarray]:
    """The distinct items, and the index of each item among those."""
    numbers: defaultdict[H, int] = defaultdict(count().__next__)
    indices = np.fromiter(map(numbers.__getitem__, items), np.int32)
    return list(numbers), indices


def numbered_tags(tags: Sequence[str | None]) -> tuple[list[str], np.ndarray]:
    """The distinct tags, and each token's index among those, or NO_TAG."""
    numbers: defaultdict[str | None, int] = defaultdict(count().__next__, {None: NO_TAG})
    indices = numbers_of(numbers, [tags])
    return [tag for tag in numbers if tag is not None], indices


def numbers_of(numbers: Mapping[H, int], sentences: Iterable[Sequence[H]]) -> np.ndarray:
    """(N,) the number of each item of some sentences."""
    items = list(chain.from_iterable(sentences))
    try:
        found = itemgetter(*items)(numbers) if len(items) > 1 else [numbers[item] for item in items]  # loops in C
    except TypeError:  # something that cannot be hashed, which this names
        plain_strings([item for item in items if item is not None], "word or tag")
        raise
    return np.fromiter(found, np.int32, len(items))


def renumbered(parts: list[tuple[list[str], np.ndarray]]) -> tuple[list[str], np.ndarray]:
    """Several arrays, each with its own list of names, as one array with one list. NO_TAG stays as it is."""
    shared: defaultdict[str, int] = defaultdict(count().__next__)
    arrays = []
    for names, numbers in parts:
        new_numbers = np.array([*(shared[name] for name in names), NO_TAG], np.int32)
        arrays.append(new_numbers[numbers])
    return list(shared), np.concatenate(arrays)
