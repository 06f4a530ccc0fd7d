"""Tags: how they are numbered, the set τ that a token may have, checks on a tagset, and the parts of complex tags.

Tags are numbered in three ways, shown here for the ice cream's K = 2 tags.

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

import logging
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Sequence
from collections.abc import Set as AbstractSet
from itertools import count
from typing import Any, NamedTuple, TypeVar

import numpy as np

from chaintag.corpora.strings import BOS_TAG, EOS_TAG, H, number_items, numbers_of, plain_strings
from chaintag.errors import ChaintagError

log = logging.getLogger(__name__)

Tags = TypeVar("Tags", bound=Any)  # an array or a tensor
TagSet = tuple[str, ...]  # sorted

NO_TAG = -1
BOUNDARY = 0
ANY_TAG: TagSet = ()


# Numbering


def to_bordered(tags: Tags) -> Tags:
    """Renumber plain tags as bordered ones. NO_TAG stays as it is."""
    bordered = tags + 1
    bordered[tags == NO_TAG] = NO_TAG
    return bordered


def from_bordered(tags: Tags) -> Tags:
    """Renumber bordered tags as plain ones. The boundary becomes NO_TAG."""
    return tags - 1


def numbered_tags(tags: Sequence[str | None]) -> tuple[list[str], np.ndarray]:
    """Return the distinct tags, and each token's index among them, or NO_TAG."""
    numbers: defaultdict[str | None, int] = defaultdict(count().__next__, {None: NO_TAG})
    indices = numbers_of(numbers, [tags])
    return [tag for tag in numbers if tag is not None], indices


def renumbered(parts: list[tuple[list[H], np.ndarray]]) -> tuple[list[H], np.ndarray]:
    """Join several (names, indices into those) into one such pair. NO_TAG stays as it is."""
    shared: defaultdict[H, int] = defaultdict(count().__next__)
    arrays = []
    for names, numbers in parts:
        new_numbers = np.array([*(shared[name] for name in names), NO_TAG], np.int32)
        arrays.append(new_numbers[numbers])
    return list(shared), np.concatenate(arrays)


def has_missing_tags(tags: Any) -> bool:
    """Whether an array of tags has NO_TAG in it. numpy's own `in` is slow to start."""
    return len(tags) > 0 and tags[tags.argmin()] == NO_TAG


# τ, the tags that each token may have


def are_sets(tau: Any) -> bool:
    """Whether τ is (N, K) booleans, rather than (N,) tags."""
    return tau.ndim == 2


def as_sets(tau: np.ndarray, k: int) -> np.ndarray:
    """(N, K) τ as booleans."""
    return tau if are_sets(tau) else (tau[:, None] == NO_TAG) | (tau[:, None] == np.arange(k))


def is_one_tagging(tau: Any) -> bool:
    """Whether τ gives every token's tag."""
    return not (are_sets(tau) or (tau == NO_TAG).any())


def rules_out_nothing(tau: Any) -> bool:
    """Whether τ lets every token have every tag."""
    return bool(tau.all() if are_sets(tau) else (tau == NO_TAG).all())


class TagSets(NamedTuple):
    """For N tokens, the sets of tags that each may have, by name. D of the sets are distinct."""

    distinct: list[TagSet]  # (D,)
    cells: np.ndarray  # (N,) indices into those

    @classmethod
    def of(cls, sets: Iterable[TagSet]) -> TagSets:
        return cls(*number_items(sets))

    @classmethod
    def blank(cls, tokens: int) -> TagSets:
        return cls([ANY_TAG], np.zeros(tokens, np.int32))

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
        """(N, K) τ, from these sets together with the `tags` (N,) of the tokens that have a single one."""
        return as_sets(tags, len(tagset)) & self.among(tagset)

    def foreign_to(self, tagset: Sequence[str]) -> np.ndarray:
        """(N,) whether each token has a set that holds no tag of a tagset."""
        known = set(tagset)
        return np.array([tags != ANY_TAG and known.isdisjoint(tags) for tags in self.distinct], bool)[self.cells]


def is_tag_set(value: object) -> bool:
    return isinstance(value, AbstractSet)


def tag_set(tags: Iterable[str]) -> TagSet:
    """Check a caller's set of tags, and return it sorted."""
    checked = sorted(set(plain_strings(list(tags), "tag")))
    if not checked:
        raise ChaintagError("a set of tags cannot be empty; for any tag, write None")
    return tuple(checked)


# Checking tags and tagsets


MOST_TAGS = 2_000
LARGE_TAGSETS = ("xpos", "feats")  # CoNLL-U's columns that may well have more, so the rarest are dropped

_LEAST_KNOWN_SHARE = 0.25
_LONGEST_LIST = 150  # characters, in a message


def mostly_in_tagset(tags: Sequence[str], tagset: Collection[str]) -> bool:
    """Whether a fair share of these tokens' tags are in the tagset. Unrelated tagsets share O, so it is left out."""
    informative = [tag for tag in tags if tag != "O"] or tags
    known = set(tagset)
    return sum(tag in known for tag in informative) > _LEAST_KNOWN_SHARE * len(informative)


def can_measure(gold: Sequence[str], tagset: Sequence[str]) -> bool:
    """Whether these tokens' gold tags would tell a good model of this tagset from a bad one."""
    has_no_spans = set(gold) == {"O"} and list(tagset) != ["O"]
    return mostly_in_tagset(gold, tagset) and not has_no_spans


def check_tagset(tags: Sequence[str]) -> None:
    """Refuse too many tags or a reserved one, and warn of tags that differ only in case."""
    if len(tags) > MOST_TAGS:
        raise ChaintagError(f"the files have {len(tags):,} tags, over the limit of {MOST_TAGS:,}; is --column right?")
    if reserved := {BOS_TAG, EOS_TAG}.intersection(tags):
        raise ChaintagError(f"the tag {min(reserved)} is reserved for the edges of a sentence, which files leave out")
    spellings = Counter(map(str.casefold, tags))
    if confusable := sorted((tag for tag in tags if spellings[tag.casefold()] > 1), key=str.casefold):
        log.warning(f"Tags that differ only in case are kept apart: {abbreviate_list(confusable)}")


def abbreviate_list(tags: Sequence[str], most: int = 12) -> str:
    """Return the first few tags, and how many more there are, for a message."""
    if sum(map(len, tags[:most])) > _LONGEST_LIST:
        most = 3
    shown = " ".join(tags[:most])
    return shown if len(tags) <= most else f"{shown} and {len(tags) - most:,} more"


# The parts of a tag such as `Case=Dat|Number=Plur`, through which rare tags learn from common ones


MANY_TAGS = 100  # with more, a model scores the parts of tags, and inference tries only a shortlist
CANDIDATES = 12  # tags on each token's shortlist

# The ways to split tags, besides at a separator
NO_SPLIT = "none"  # for a small tagset
_WHOLE = "whole"  # for a large one whose tags show no parts
_BY_LETTER = "letters"

_SEPARATORS = "|;+:.,"
_ALSO_WHOLE = 48  # the first tags that training met, which tend to be the common ones, are also parts of their own


def choose_tag_split(tags: Sequence[str]) -> str:
    """Choose how to split tags: at the separator that most have, or letter by letter if they are of one length."""
    if len(tags) <= MANY_TAGS:
        return NO_SPLIT
    for separator in _SEPARATORS:
        if 2 * sum(separator in tag for tag in tags) > len(tags):
            return separator
    [(length, tags_of_that_length)] = Counter(map(len, tags)).most_common(1)
    return _BY_LETTER if tags_of_that_length > 0.9 * len(tags) and length > 2 else _WHOLE


def part_membership(tags: Sequence[str], way: str | None) -> np.ndarray | None:
    """(K, P) whether each tag has each part. New tags only ever add parts at the end."""
    if way is None or way in (NO_SPLIT, _WHOLE):
        return None
    numbers: defaultdict[str, int] = defaultdict(count().__next__)
    parts = []
    for i, tag in enumerate(tags):
        itself = [f"is {tag}"] if i < _ALSO_WHOLE else []
        parts.append([numbers[part] for part in [*_parts_of(tag, way), *itself]])
    table = np.zeros((len(tags), len(numbers)), np.float32)
    for row, columns in zip(table, parts, strict=True):
        row[columns] = 1
    return table


def _parts_of(tag: str, way: str) -> list[str]:
    if way == _BY_LETTER:
        return [tag[:2], *(f"{position} {letter}" for position, letter in enumerate(tag))]
    parts = tag.split(way)
    if "=" not in tag:  # then a part's meaning may depend on its position
        return [*parts, *(f"{position} {part}" for position, part in enumerate(parts))]
    return [*parts, *(part.partition("=")[0] for part in parts)]  # to have a case at all says much


def with_border(has_part: np.ndarray) -> np.ndarray:
    """(K + 1, P + 1) the `part_membership` table with the boundary, which is a part of its own."""
    bordered = np.pad(has_part, (1, 0))
    bordered[BOUNDARY, BOUNDARY] = 1
    return bordered


def shortlist_size(way: str | None, has_spans: bool) -> int | None:
    """Return how many tags inference tries for a token, or None for all. A shortlist might break every span."""
    return None if way == NO_SPLIT or has_spans else CANDIDATES
