"""The parts of a tag such as `Case=Dat|Number=Plur`, through which rare tags learn from common ones."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Sequence
from itertools import count

import numpy as np

from chaintag.corpora.numbering import BOUNDARY

MANY_TAGS = 100  # with more, a model scores the parts of tags, and inference tries only a shortlist
CANDIDATES = 12  # tags on each token's shortlist

# The ways to split tags, besides at a separator
NONE = "none"  # for a small tagset
WHOLE = "whole"  # for a large one whose tags show no parts
BY_LETTER = "letters"

_SEPARATORS = "|;+:.,"
_ALSO_WHOLE = 48  # the first tags that training met, which tend to be the common ones, are also parts of their own


def way_to_split(tags: Sequence[str]) -> str:
    """How to split these tags: at the separator that most have, or letter by letter if they are of one length."""
    if len(tags) <= MANY_TAGS:
        return NONE
    for separator in _SEPARATORS:
        if 2 * sum(separator in tag for tag in tags) > len(tags):
            return separator
    [(length, with_it)] = Counter(map(len, tags)).most_common(1)
    return BY_LETTER if with_it > 0.9 * len(tags) and length > 2 else WHOLE


def parts_of(tag: str, way: str) -> list[str]:
    if way == BY_LETTER:
        return [tag[:2], *(f"{place} {letter}" for place, letter in enumerate(tag))]
    parts = tag.split(way)
    if "=" not in tag:  # then a part's meaning may depend on its place
        return [*parts, *(f"{place} {part}" for place, part in enumerate(parts))]
    return [*parts, *(part.partition("=")[0] for part in parts)]  # to have a case at all says much


def membership(tags: Sequence[str], way: str | None) -> np.ndarray | None:
    """(K, P) whether each tag has each part. New tags only ever add parts at the end."""
    if way is None or way in (NONE, WHOLE):
        return None
    numbers: defaultdict[str, int] = defaultdict(count().__next__)
    parts = []
    for i, tag in enumerate(tags):
        itself = [f"is {tag}"] if i < _ALSO_WHOLE else []
        parts.append([numbers[part] for part in [*parts_of(tag, way), *itself]])
    table = np.zeros((len(tags), len(numbers)), np.float32)
    for row, columns in zip(table, parts, strict=True):
        row[columns] = 1
    return table


def with_border(has_part: np.ndarray) -> np.ndarray:
    """(K + 1, P + 1) the `membership` table with the boundary, which is a part of its own."""
    bordered = np.pad(has_part, (1, 0))
    bordered[BOUNDARY, BOUNDARY] = 1
    return bordered


def shortlist_size(way: str | None, has_spans: bool) -> int | None:
    """How many tags inference tries for a token, or None for all. A shortlist might break every span."""
    return None if way == NONE or has_spans else CANDIDATES
