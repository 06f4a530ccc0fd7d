"""Turning a sequence of strings into the distinct ones, and an array of indices into those."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from itertools import chain, count
from operator import itemgetter
from typing import TypeVar

import numpy as np

from chaintag.corpora.arguments import plain_strings

H = TypeVar("H", bound=Hashable)


def numbered(items: Iterable[H]) -> tuple[list[H], np.ndarray]:
    """The distinct items, and the index of each item among those."""
    numbers: defaultdict[H, int] = defaultdict(count().__next__)
    indices = np.fromiter(map(numbers.__getitem__, items), np.int32)
    return list(numbers), indices


def numbers_of(numbers: Mapping[H, int], sentences: Iterable[Sequence[H]]) -> np.ndarray:
    """(N,) the number of each item of some sentences."""
    items = list(chain.from_iterable(sentences))
    try:
        found = itemgetter(*items)(numbers) if len(items) > 1 else [numbers[item] for item in items]  # loops in C
    except TypeError:  # something that cannot be hashed, which this names
        plain_strings([item for item in items if item is not None], "word or tag")
        raise
    return np.fromiter(found, np.int32, len(items))
