"""Sentences as flat integer arrays. Everything after reading works on these, never token by token."""

from __future__ import annotations

import unicodedata
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial, reduce
from itertools import chain, count, islice, pairwise
from operator import itemgetter
from typing import NamedTuple, TypeVar

import numpy as np

from . import ChaintagError

T = TypeVar("T")

OOV_WORD, BOS_WORD, EOS_WORD = "_OOV_", "_BOS_WORD_", "_EOS_WORD_"
BOS_TAG, EOS_TAG = "_BOS_TAG_", "_EOS_TAG_"
_RESERVED = frozenset({OOV_WORD, BOS_WORD, EOS_WORD})


def lookup_forms(words: Sequence[str]) -> list[str]:
    """The keys under which vocabularies hold these words: their NFC forms.

    A word spelled like a reserved one gets a newline, which no word in a file can hold.
    """
    forms = list(map(partial(unicodedata.normalize, "NFC"), words))
    return forms if _RESERVED.isdisjoint(forms) else [form + "\n" if form in _RESERVED else form for form in forms]


def share_tags(tags: Sequence[str], known: Collection[str]) -> bool:
    """Whether these tokens' tags come from the tagset `known`. Unrelated tagsets share O, so it says little."""
    telling = [tag for tag in tags if tag != "O"] or tags
    known = set(known)
    return sum(tag in known for tag in telling) > 0.25 * len(telling)


class Layout(NamedTuple):
    """Where the files that a text came from had their tags."""

    conllu: str | None = None  # the name or number of a column of CoNLL-U
    table: tuple[int, int] | None = None  # in any other table: the column, from 1, and how many there were

    def updated(self, later: Layout) -> Layout:
        return Layout(later.conllu or self.conllu, later.table or self.table)


@dataclass(frozen=True, eq=False)
class Text:
    """S sentences with N tokens of T types. It knows no model, so it has its own numbering."""

    types: list[str]  # (T,) spellings, in order of first appearance
    tag_names: list[str]
    words: np.ndarray  # (N,) indices into types
    tags: np.ndarray  # (N,) indices into tag_names, or -1
    lengths: np.ndarray  # (S,)
    layout: Layout = field(default_factory=Layout)

    @classmethod
    def of(cls, sentences: Iterable[tuple[Sequence[str], Sequence[str | None] | None]]) -> Text:
        """From (words, tags) pairs, at one dictionary look-up for each word and tag."""
        types: defaultdict[str, int] = defaultdict(count().__next__)
        names: defaultdict[str | None, int] = defaultdict(count().__next__, {None: -1})
        word_ids, tag_ids, lengths = [np.zeros(0, np.int32)], [np.zeros(0, np.int32)], [np.zeros(0, np.int64)]
        sentences = iter(sentences)
        while block := list(islice(sentences, 1024)):  # so that only a block's strings are held at once
            word_ids.append(_numbered(types, [words for words, _ in block]))
            lengths.append(np.array([len(words) for words, _ in block]))
            if any(tags for _, tags in block):
                tag_ids.append(_numbered(names, [tags or [None] * len(words) for words, tags in block]))
            else:
                tag_ids.append(np.full_like(word_ids[-1], -1))
        words, tags = _strings(types, "word"), _strings([name for name in names if name is not None], "tag")
        return cls(words, tags, np.concatenate(word_ids), np.concatenate(tag_ids), np.concatenate(lengths))

    @classmethod
    def join(cls, texts: Sequence[Text]) -> Text:
        """One text after another."""
        if len(texts) <= 1:
            return texts[0] if texts else cls.of([])
        types, words = _renumber([(text.types, text.words) for text in texts])
        names, tags = _renumber([(text.tag_names, text.tags) for text in texts])
        layout = reduce(Layout.updated, (text.layout for text in texts))
        return cls(types, names, words, tags, np.concatenate([text.lengths for text in texts]), layout)

    def __len__(self) -> int:
        return len(self.lengths)

    def __iter__(self) -> Iterator[tuple[list[str], list[str | None]]]:
        return map(self.sentence, range(len(self)))

    def sentence(self, index: int) -> tuple[list[str], list[str | None]]:
        span = slice(self.offsets[index], self.offsets[index + 1])
        tags = [self.tag_names[tag] if tag >= 0 else None for tag in self.tags[span].tolist()]
        return [self.types[word] for word in self.words[span].tolist()], tags

    @cached_property
    def forms(self) -> list[str]:
        """(T,) see `lookup_forms`."""
        return lookup_forms(self.types)

    @cached_property
    def offsets(self) -> np.ndarray:
        """(S + 1,) where each sentence starts, and where the last ends."""
        return np.concatenate([[0], self.lengths.cumsum()])

    @cached_property
    def tagged(self) -> np.ndarray:
        """(S,) how many of each sentence's tokens have a tag."""
        return np.diff(np.concatenate([[0], (self.tags >= 0).cumsum()])[self.offsets])

    def select(self, keep: np.ndarray) -> Text:
        """The sentences marked in `keep` (S,), with the same numbering."""
        tokens = np.repeat(keep, self.lengths)
        return replace(self, words=self.words[tokens], tags=self.tags[tokens], lengths=self.lengths[keep])

    def given_tags(self) -> list[str]:
        """The tag of each token that has one."""
        return [self.tag_names[tag] for tag in self.tags[self.tags >= 0].tolist()]

    def untagged(self) -> Text:
        return replace(self, tag_names=[], tags=np.full_like(self.tags, -1))

    def split(self, values: list[T]) -> list[list[T]]:
        """Cut a list with an item for each token into sentences."""
        return [values[start:stop] for start, stop in pairwise(self.offsets.tolist())]

    def neighbours(self, values: np.ndarray, offset: int, outside: int) -> np.ndarray:
        """(N,) the value `offset` tokens along, or `outside` where that is past the sentence's edge."""
        shifted = np.concatenate([values[offset:], values[:offset]])
        for distance in range(abs(offset)):
            long = self.lengths > distance
            shifted[self.offsets[1:][long] - 1 - distance if offset > 0 else self.offsets[:-1][long] + distance] = (
                outside
            )
        return shifted


def _numbered(numbers: Mapping[T, int], sentences: Iterable[Sequence[T]]) -> np.ndarray:
    items = list(chain.from_iterable(sentences))
    try:
        found = itemgetter(*items)(numbers) if len(items) > 1 else [numbers[item] for item in items]  # loops in C
    except TypeError:  # something that cannot be hashed
        _strings([item for item in items if item is not None], "word or tag")
        raise
    return np.fromiter(found, np.int32, len(items))


def _strings(items: Collection[object], what: str) -> list[str]:
    """As plain strings, since a model file cannot hold a subclass such as numpy's."""
    if set(map(type, items)) <= {str}:
        return list(items)  # type: ignore[arg-type]
    for item in items:
        if not isinstance(item, str):
            raise ChaintagError(f"a {what} must be a string, not {item!r:.60}")
    return [str.__str__(item) for item in items]


def listed(items: object, what: str) -> list:
    """The items of a user's list. A string is refused, since its items would be letters."""
    if isinstance(items, str | bytes):
        raise ChaintagError(f"expected {what}, but got the string {items[:40]!r}; split it first")
    if not isinstance(items, Iterable):
        raise ChaintagError(f"expected {what}, but got {items!r:.60}")
    return items if type(items) is list else list(items)


def _renumber(parts: list[tuple[list[str], np.ndarray]]) -> tuple[list[str], np.ndarray]:
    shared: defaultdict[str, int] = defaultdict(count().__next__)
    ids = [np.array([*map(shared.__getitem__, names), -1], dtype=np.int32)[old] for names, old in parts]
    return list(shared), np.concatenate(ids)
