"""A set of tags for a token, where one tag is more than is known of it: Algorithm 1's τ."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from collections.abc import Set as AbstractSet
from typing import NamedTuple

import numpy as np

from chaintag.corpora.arguments import plain_strings
from chaintag.corpora.numbering import as_sets
from chaintag.corpora.strings import numbered
from chaintag.errors import ChaintagError

TagSet = tuple[str, ...]  # sorted

ANY_TAG: TagSet = ()


class TagSets(NamedTuple):
    """The sets of N tokens, of which D are distinct."""

    distinct: list[TagSet]  # (D,)
    cells: np.ndarray  # (N,) indices into those

    @classmethod
    def of(cls, sets: Iterable[TagSet]) -> TagSets:
        return cls(*numbered(sets))

    @property
    def tags(self) -> list[str]:
        """Every tag that is in a set."""
        return list(dict.fromkeys(tag for tags in self.distinct for tag in tags))

    @property
    def is_given(self) -> np.ndarray:
        """(N,) whether each token has a set."""
        return np.array([tags != ANY_TAG for tags in self.distinct], bool)[self.cells]

    def select(self, tokens: np.ndarray | slice) -> TagSets:
        return self._replace(cells=self.cells[tokens])

    def each(self) -> list[TagSet]:
        """(N,) each token's set."""
        return [self.distinct[cell] for cell in self.cells.tolist()]

    def among(self, tagset: Sequence[str]) -> np.ndarray:
        """(N, K) which tags of a tagset each token may have. A set that holds none of them rules out none."""
        numbers = {tag: number for number, tag in enumerate(tagset)}
        used, rows = np.unique(self.cells, return_inverse=True)
        table = np.zeros((len(used), len(tagset)), bool)
        for row, cell in zip(table, used.tolist(), strict=True):
            row[[numbers[tag] for tag in self.distinct[cell] if tag in numbers] or slice(None)] = True
        return table[rows]

    def narrow(self, tags: np.ndarray, tagset: Sequence[str]) -> np.ndarray:
        """(N, K) τ, from these sets and the `tags` (N,) that other tokens have."""
        return as_sets(tags, len(tagset)) & self.among(tagset)

    def foreign_to(self, tagset: Sequence[str]) -> np.ndarray:
        """(N,) whether each token has a set that holds no tag of a tagset."""
        known = set(tagset)
        return np.array([tags != ANY_TAG and known.isdisjoint(tags) for tags in self.distinct], bool)[self.cells]


def is_tag_set(value: object) -> bool:
    return isinstance(value, AbstractSet)


def tag_set(tags: Iterable[str]) -> TagSet:
    """A program's set of tags, checked."""
    checked = sorted(set(plain_strings(list(tags), "tag")))
    if not checked:
        raise ChaintagError("a set of tags cannot be empty; for any tag, write None")
    return tuple(checked)
