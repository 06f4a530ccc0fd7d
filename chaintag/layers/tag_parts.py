"""Scoring a tag such as `Case=Dat|Number=Plur` through its parts, so that rare tags learn from common ones."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Sequence
from itertools import count

import torch
from torch import Tensor

from chaintag.layers.transitions import Transitions
from chaintag.runtime.parameters import parameter
from chaintag.trellis.shortlist import MANY_TAGS

# The ways to split tags, besides at a separator
NONE = "none"  # for a small tagset
WHOLE = "whole"  # for a large one whose tags show no parts
BY_LETTER = "letters"

_SEPARATORS = "|;+:.,"
_ALSO_WHOLE = 48  # the first tags that training met, which tend to be the common ones, are also parts of their own


def way_to_split(tags: Sequence[str]) -> str:
    """At the separator that most of them have, or letter by letter if they are all of one length."""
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


def membership(tags: Sequence[str], way: str | None) -> Tensor | None:
    """(K, P) whether each tag has each part. New tags only ever add parts at the end."""
    if way is None or way in (NONE, WHOLE):
        return None
    numbers: defaultdict[str, int] = defaultdict(count().__next__)
    parts = []
    for i, tag in enumerate(tags):
        itself = [f"is {tag}"] if i < _ALSO_WHOLE else []
        parts.append([numbers[part] for part in [*parts_of(tag, way), *itself]])
    table = torch.zeros(len(tags), len(numbers))
    for row, columns in zip(table, parts, strict=True):
        row[columns] = 1
    return table


class TransitionsOfParts(Transitions):
    """Each part of a tag scores each part of the next."""

    has_part: Tensor

    def __init__(self, has_part: Tensor, order: int, tag_dim: int | None) -> None:
        super().__init__(has_part.shape[1], order, tag_dim)
        self.register_buffer("has_part", torch.block_diag(torch.ones(1, 1), has_part), persistent=False)  # bordered
        self.bias = parameter(len(has_part))

    def of_tags(self, scores: Tensor) -> Tensor:
        """(N, P) -> (N, K): a tag scores the sum of its parts, and a bias of its own."""
        return torch.addmm(self.bias, scores, self.has_part[1:, 1:].T)

    def forward(self) -> Tensor:
        return self.has_part @ super().forward() @ self.has_part.T
