"""The three ways in which tags are numbered, here for the ice cream's K = 2 tags.

                    C   H   EOS   BOS   no tag
    plain           0   1                 -1      unary scores, counts of words, and taggings
    bordered        1   2    0     0      -1      tables of transitions
    `tagset`        0   1    2     3              the starter's Integerizer, and the matrices A and B

In a *bordered* table, (K + 1, K + 1), index 0 is the sentence's boundary: BOS as a row, and EOS as a column.
So the structural zeros of section C.4 take no room, and a new tag is one more row and column at the end.

What is known of N tokens' tags is Algorithm 1's τ, the set of tags that each may have. `tau` has either of two forms:

    (N,) plain numbers    a token has that one tag, or for NO_TAG any. Nearly all data is so, and it is quick
    (N, K) booleans       a token may have any tag that is True
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from itertools import count
from typing import Any, TypeVar

import numpy as np

from chaintag.corpora.strings import numbers_of

Tags = TypeVar("Tags", bound=Any)  # an array or a tensor

NO_TAG = -1
BOUNDARY = 0


def to_bordered(tags: Tags) -> Tags:
    bordered = tags + 1
    bordered[tags == NO_TAG] = NO_TAG
    return bordered


def from_bordered(tags: Tags) -> Tags:
    """The boundary becomes NO_TAG."""
    return tags - 1


def has_gaps(tags: Any) -> bool:
    """Whether an array of tags has NO_TAG in it. numpy's own `in` is slow to start."""
    return len(tags) > 0 and tags[tags.argmin()] == NO_TAG


def are_sets(tau: Any) -> bool:
    """Whether τ is in its second form."""
    return tau.ndim == 2


def as_sets(tau: np.ndarray, k: int) -> np.ndarray:
    """(N, K) τ in its second form."""
    return tau if are_sets(tau) else (tau[:, None] == NO_TAG) | (tau[:, None] == np.arange(k))


def is_one_tagging(tau: Any) -> bool:
    """Whether τ gives every token's tag."""
    return not (are_sets(tau) or (tau == NO_TAG).any())


def rules_out_nothing(tau: Any) -> bool:
    return bool(tau.all() if are_sets(tau) else (tau == NO_TAG).all())


def numbered_tags(tags: Sequence[str | None]) -> tuple[list[str], np.ndarray]:
    """The distinct tags, and each token's index among those, or NO_TAG."""
    numbers: defaultdict[str | None, int] = defaultdict(count().__next__, {None: NO_TAG})
    indices = numbers_of(numbers, [tags])
    return [tag for tag in numbers if tag is not None], indices


def renumbered(parts: list[tuple[list[str], np.ndarray]]) -> tuple[list[str], np.ndarray]:
    """Several arrays, each with its own list of names, as one array with one list. NO_TAG stays as it is."""
    shared: defaultdict[str, int] = defaultdict(count().__next__)
    arrays = []
    for names, numbers in parts:
        new_numbers = np.array([*(shared[name] for name in names), NO_TAG], np.int32)
        arrays.append(new_numbers[numbers])
    return list(shared), np.concatenate(arrays)
