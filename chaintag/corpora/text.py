"""Sentences as flat integer arrays. Everything after reading works on these, never token by token.

`TokenTable` lays the sentences end to end, with a `TargetColumn` for each column to predict if there are several.
`PackedOrder` arranges their tokens time-major.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from itertools import accumulate, chain, compress, count, islice, pairwise
from typing import NamedTuple, TypeVar

import numpy as np

from chaintag.corpora.metadata import Layout, Origin
from chaintag.corpora.offsets import Passage
from chaintag.corpora.strings import lookup_forms, numbers_of, plain_strings
from chaintag.corpora.tags import NO_TAG, TagSets, renumbered
from chaintag.corpora.token_data import Column, Dictionaries

T = TypeVar("T")

_BLOCK = 1024  # sentences whose strings are held at once
_FEW_TOKENS = 50  # up to this many, it is quicker to treat each token as a type of its own
_NO_LAYOUT = Layout()


@dataclass(eq=False)
class TokenTable:
    """S sentences with N tokens of T types. It belongs to no model, so it numbers its own words and tags."""

    types: list[str]  # (T,) spellings, in order of first appearance
    tag_names: list[str]
    words: np.ndarray  # (N,) indices into types
    tags: np.ndarray  # (N,) indices into tag_names, or NO_TAG
    lengths: np.ndarray  # (S,)
    layout: Layout = field(default_factory=Layout)
    columns: Mapping[str, Column] = field(default_factory=dict)  # the columns that --features names
    dictionaries: Dictionaries | None = None  # if a caller gave its tokens as dictionaries of features
    targets: Mapping[str, TargetColumn] = field(default_factory=dict)  # if --column names several, or lemmas
    passages: Sequence[Passage | None] = ()  # (S,) if any sentence was running text, or has spacing to learn from
    mentions: Column | None = None  # each word's earlier use in its document, if a file marked documents
    origins: Sequence[Origin] = ()  # (S,) if the reader was asked to keep them
    sets: TagSets | None = None  # if some tokens with no tag are known to have one of a few
    guessed: np.ndarray | None = None  # (S,) if a model guessed tags of some sentences

    @classmethod
    def of(cls, sentences: Iterable[tuple[Sequence[str], Sequence[str | None] | None]]) -> TokenTable:
        """Build a table from (words, tags) pairs, with one dictionary look-up for each word and tag."""
        word_numbers: defaultdict[str, int] = defaultdict(count().__next__)
        tag_numbers: defaultdict[str | None, int] = defaultdict(count().__next__, {None: NO_TAG})
        word_blocks = [np.zeros(0, np.int32)]
        tag_blocks = [np.zeros(0, np.int32)]
        lengths: list[int] = []

        sentences = iter(sentences)
        while block := list(islice(sentences, _BLOCK)):
            lengths += [len(words) for words, _ in block]
            word_blocks.append(numbers_of(word_numbers, [words for words, _ in block]))
            if any(tags for _, tags in block):
                tag_blocks.append(numbers_of(tag_numbers, [tags or [None] * len(words) for words, tags in block]))
            else:
                tag_blocks.append(np.full_like(word_blocks[-1], NO_TAG))

        return cls(
            types=plain_strings(word_numbers, "word"),
            tag_names=plain_strings([tag for tag in tag_numbers if tag is not None], "tag"),
            words=np.concatenate(word_blocks),
            tags=np.concatenate(tag_blocks),
            lengths=np.array(lengths, np.int64),
        )

    @classmethod
    def of_words(cls, sentences: Sequence[Sequence[str]]) -> TokenTable:
        """Build a table from untagged sentences. This is the fast path for tagging a few at a time."""
        tokens = list(chain.from_iterable(sentences))
        if len(tokens) > _FEW_TOKENS:
            numbers: defaultdict[str, int] = defaultdict(count().__next__)
            words, types = numbers_of(numbers, [tokens]), list(numbers)
        else:
            words, types = np.arange(len(tokens), dtype=np.int32), tokens
        types = plain_strings(types, "word")
        tags = np.empty_like(words)
        tags.fill(NO_TAG)
        lengths = list(map(len, sentences))
        text = cls(types, [], words, tags, np.array(lengths, np.int64), _NO_LAYOUT, {}, None, {})
        text.forms, text.offsets = lookup_forms(types), np.array([0, *accumulate(lengths)], np.int64)
        return text

    @classmethod
    def of_passages(cls, passages: Sequence[Passage]) -> TokenTable:
        """Build a table from the sentences that a tokeniser has found."""
        text = cls.of_words([passage.words for passage in passages])
        text.passages = passages
        return text

    @classmethod
    def join(cls, texts: Sequence[TokenTable]) -> TokenTable:
        """Concatenate the tables of several files."""
        if len(texts) <= 1:
            return texts[0] if texts else cls.of([])
        types, words = renumbered([(text.types, text.words) for text in texts])
        tag_names, tags = renumbered([(text.tag_names, text.tags) for text in texts])
        lengths = np.concatenate([text.lengths for text in texts])
        layout = reduce(Layout.updated, (text.layout for text in texts))
        columns = {name: Column(*renumbered([text.columns[name] for text in texts])) for name in texts[0].columns}
        targets = {name: _joined_target(texts, name) for text in texts for name in text.targets}
        joined = cls(types, tag_names, words, tags, lengths, layout, columns, targets=targets)
        if any(text.passages for text in texts):
            joined.passages = [passage for text in texts for passage in text.passages or [None] * len(text)]
        if all(text.origins for text in texts):
            joined.origins = [origin for text in texts for origin in text.origins]
        if any(text.mentions for text in texts):
            joined.mentions = Column(*renumbered([text.mentions or Column.blank(len(text.words)) for text in texts]))
        if any(text.sets for text in texts):
            joined.sets = TagSets(*renumbered([text.sets or TagSets.blank(len(text.words)) for text in texts]))
        return joined

    def with_targets(self, targets: Mapping[str, TargetColumn]) -> TokenTable:
        """Return the table with these columns to predict. The first that is not lemmas becomes its `tags`."""
        text = replace(self.untagged(), targets=targets)
        first = next((name for name, target in targets.items() if not target.are_lemmas), None)
        return text if first is None else replace(text.of_column(first), targets=targets)

    def of_column(self, name: str) -> TokenTable:
        """Return the table with one of its `targets` as its tags. A one-column model's column has the empty name."""
        if name not in self.targets:
            return self.untagged() if name else self
        names, tags, layout, _, sets = self.targets[name]
        return replace(self, tag_names=names, tags=tags, sets=sets, layout=self.layout.updated(layout), targets={})

    def __len__(self) -> int:
        return len(self.lengths)

    def __iter__(self) -> Iterator[tuple[list[str], list[str | None]]]:
        return map(self.sentence, range(len(self)))

    def sentence(self, index: int) -> tuple[list[str], list[str | None]]:
        tokens = slice(self.offsets[index], self.offsets[index + 1])
        words = [self.types[word] for word in self.words[tokens].tolist()]
        tags = [None if tag == NO_TAG else self.tag_names[tag] for tag in self.tags[tokens].tolist()]
        return words, tags

    @cached_property
    def forms(self) -> list[str]:
        """(T,) the key under which a vocabulary holds each type."""
        return lookup_forms(self.types)

    @cached_property
    def offsets(self) -> np.ndarray:
        """(S + 1,) where each sentence starts, and where the last ends."""
        return offsets_of(self.lengths)

    @cached_property
    def tag_counts(self) -> np.ndarray:
        """(S,) how many of each sentence's tokens have a tag."""
        return self.count_by_sentence(self.tags != NO_TAG)

    @property
    def has_tags(self) -> bool:
        return bool(self.tag_counts.any())

    @property
    def has_only_lemmas(self) -> bool:
        return bool(self.targets) and all(target.are_lemmas for target in self.targets.values())

    @property
    def has_offsets(self) -> bool:
        """Whether any of its spans were given by offsets."""
        return any(passage and passage.spans is not None for passage in self.passages)

    @property
    def has_words(self) -> bool:
        """Whether its tokens have words. A dictionary need not have one."""
        return self.dictionaries is None or self.types != [""]

    @property
    def has_own_features(self) -> bool:
        """Whether its dictionaries hold more than words and columns."""
        return self.dictionaries is not None and any(self.dictionaries.names)

    @property
    def lacks_tags(self) -> np.ndarray:
        """(S,) whether no token of each sentence has a tag, though some may have sets."""
        return self.tag_counts == 0

    @property
    def raw(self) -> np.ndarray:
        """(S,) whether each sentence has no tags at all, nor sets of them."""
        return self.lacks_tags & (self.count_by_sentence(self.sets.is_given) == 0) if self.sets else self.lacks_tags

    @property
    def raw_in_every_column(self) -> np.ndarray:
        """(S,) whether each sentence has no tags, and no lemmas, in any of the `targets` either."""
        return np.logical_and.reduce([self.of_column(name).lacks_tags for name in ("", *self.targets)])

    @property
    def fully_tagged(self) -> np.ndarray:
        """(S,) whether each sentence has all its tags."""
        return self.tag_counts == self.lengths

    @property
    def labelled(self) -> np.ndarray:
        """(S,) whether each sentence has all its tags, and they are no guesses."""
        return self.fully_tagged if self.guessed is None else self.fully_tagged & ~self.guessed

    @property
    def opens_sentence(self) -> np.ndarray:
        """(N,) whether each token is the first of its sentence."""
        return np.arange(len(self.words)) == self.per_token(self.offsets[:-1])

    @property
    def size_with_eos(self) -> int:
        """The number of tokens that a cross-entropy is taken over (section I.2)."""
        return len(self.words) + len(self)

    def token_keys(self) -> list[str]:
        """(N,) a string that identifies each token in any table: its word, or if it has none, its features."""
        if self.has_words or self.dictionaries is None:
            return [self.types[word] for word in self.words.tolist()]
        return self.dictionaries.as_strings()

    def sentence_keys(self) -> list[tuple[str, ...]]:
        """(S,) the `token_keys` of each sentence."""
        return list(map(tuple, self.split(self.token_keys())))

    def origin_of(self, sentence: int) -> Origin:
        """Return where a sentence came from. With no file to go by, its line is its number from 1."""
        return self.origins[sentence] if self.origins else Origin(None, sentence + 1)

    def agrees_with(self, other: TokenTable) -> np.ndarray:
        """(N,) whether each token has a tag, and the same one in another tagging of these words."""
        return (self.tags == other.tags_among(self.tag_names)) & (self.tags != NO_TAG)

    def tags_among(self, tagset: Sequence[str]) -> np.ndarray:
        """(N,) each token's tag as an index into another tagset, or NO_TAG if it has no tag that is in there."""
        numbers = {tag: number for number, tag in enumerate(tagset)}
        return np.array([*(numbers.get(name, NO_TAG) for name in self.tag_names), NO_TAG])[self.tags]

    def tau(self, tagset: Sequence[str]) -> np.ndarray:
        """Return τ, the tags of another tagset that each token may have, in either of the forms in tags.py."""
        tags = self.tags_among(tagset)
        return self.sets.narrow(tags, tagset) if self.sets else tags

    def foreign_to(self, tagset: Sequence[str]) -> np.ndarray:
        """(N,) whether each token has a tag, or a whole set of tags, that another tagset lacks."""
        has_foreign_tag = (self.tags != NO_TAG) & (self.tags_among(tagset) == NO_TAG)
        return has_foreign_tag | self.sets.foreign_to(tagset) if self.sets else has_foreign_tag

    def given_tags(self) -> list[str]:
        """Return the tag of each token that has one."""
        return [self.tag_names[tag] for tag in self.tags[self.tags != NO_TAG].tolist()]

    def tokens_by_tag(self) -> np.ndarray:
        """(K,) how many tokens have each of the `tag_names`."""
        return np.bincount(self.tags[self.tags != NO_TAG], minlength=len(self.tag_names))

    def piece_counts(self, longest: int, piece: int) -> np.ndarray:
        """(S,) how many pieces each sentence makes, if one of over `longest` tokens is cut about every `piece`."""
        return np.where(self.lengths > longest, self.lengths // piece, 1)

    def tag_of_each_token(self) -> list[str | None]:
        return np.array([*self.tag_names, None], dtype=object)[self.tags].tolist()  # NO_TAG picks the last

    def per_token(self, values: np.ndarray) -> np.ndarray:
        """(S,) -> (N,) each token gets its sentence's value."""
        return np.repeat(values, self.lengths)

    def count_by_sentence(self, counts: np.ndarray) -> np.ndarray:
        """(N,) -> (S,) the sum of each sentence's counts. For booleans, that is how many are true."""
        so_far = np.append(0, counts.cumsum())
        return np.diff(so_far[self.offsets])

    def sentence_of(self, tokens: np.ndarray) -> np.ndarray:
        """Return the index of the sentence that holds each of these tokens."""
        return np.searchsorted(self.offsets, tokens, "right") - 1

    def select(self, keep: np.ndarray) -> TokenTable:
        """Return the sentences marked in `keep` (S,), with the same numbering of words and tags."""
        tokens = self.per_token(keep)
        return replace(
            self,
            words=self.words[tokens],
            tags=self.tags[tokens],
            lengths=self.lengths[keep],
            columns={name: column.select(tokens) for name, column in self.columns.items()},
            dictionaries=self.dictionaries and self.dictionaries.select(tokens),
            targets={name: target.select(tokens) for name, target in self.targets.items()},
            passages=list(compress(self.passages, keep)),
            mentions=self.mentions and self.mentions.select(tokens),
            origins=list(compress(self.origins, keep)),
            sets=self.sets and self.sets.select(tokens),
            guessed=None if self.guessed is None else self.guessed[keep],
        )

    def blocks(self, tokens: int) -> Iterator[TokenTable]:
        """Yield runs of sentences with about this many tokens, each with only the types that it uses."""
        if len(self.words) <= tokens:
            yield self
            return
        block_of_sentence = self.offsets[:-1] // tokens
        for number in np.unique(block_of_sentence):
            block = self.select(block_of_sentence == number)
            used, words = np.unique(block.words, return_inverse=True)
            yield replace(block, types=[self.types[word] for word in used.tolist()], words=words.astype(np.int32))

    def with_commonest_tags(self, most: int) -> TokenTable:
        """Return the table with only its `most` commonest tags. Tokens with any other become untagged."""
        tokens = self.tokens_by_tag()
        kept = np.sort(np.argsort(-tokens, kind="stable")[:most])
        new_numbers = np.full(len(tokens) + 1, NO_TAG, np.int32)  # NO_TAG picks the last
        new_numbers[kept] = np.arange(len(kept))
        return replace(self, tag_names=[self.tag_names[tag] for tag in kept], tags=new_numbers[self.tags])

    def one_by_one(self) -> Iterator[TokenTable]:
        """Yield each sentence of a table that was read from a file, as a table of its own."""
        for i, (start, stop) in enumerate(pairwise(self.offsets.tolist())):
            tokens = slice(start, stop)
            columns = {name: column.select(tokens) for name, column in self.columns.items()}
            mentions = self.mentions and self.mentions.select(tokens)
            yield replace(TokenTable.of([self.sentence(i)]), columns=columns, mentions=mentions)

    def head(self, tokens: int) -> TokenTable:
        """Return the sentences that start within the first `tokens` tokens."""
        return self.select(self.offsets[:-1] < tokens)

    def without_lemmas(self) -> TokenTable:
        return replace(self, targets={name: target for name, target in self.targets.items() if not target.are_lemmas})

    def untagged(self) -> TokenTable:
        return replace(self, tag_names=[], tags=np.full_like(self.tags, NO_TAG), sets=None, targets={})

    def split(self, values: list[T]) -> list[list[T]]:
        """Cut a list with an item for each token into sentences."""
        if len(self.lengths) == 1:
            return [values]
        return [values[start:stop] for start, stop in pairwise(self.offsets.tolist())]

    def neighbours(self, values: np.ndarray, offset: int, outside: int) -> np.ndarray:
        """(N,) the value `offset` tokens along, or `outside` where that is past the sentence's edge."""
        others = np.arange(len(values)) + offset
        is_inside = (others >= self.per_token(self.offsets[:-1])) & (others < self.per_token(self.offsets[1:]))
        return np.where(is_inside, values.take(others, mode="clip"), outside)


class TargetColumn(NamedTuple):
    """One of several columns that a model is to predict."""

    names: list[str]
    tags: np.ndarray  # (N,) indices into names, or NO_TAG
    layout: Layout
    are_lemmas: bool
    sets: TagSets | None = None

    def select(self, tokens: np.ndarray) -> TargetColumn:
        return self._replace(tags=self.tags[tokens], sets=self.sets and self.sets.select(tokens))

    def blank(self, tokens: int) -> TargetColumn:
        return self._replace(names=[], tags=np.full(tokens, NO_TAG, np.int32), sets=None)


def _joined_target(texts: Sequence[TokenTable], name: str) -> TargetColumn:
    """Concatenate one target column of several tables. A table that lacks the column has no tags there."""
    example = next(text.targets[name] for text in texts if name in text.targets)
    parts = [text.targets.get(name) or example.blank(len(text.words)) for text in texts]
    names, tags = renumbered([(part.names, part.tags) for part in parts])
    layout = reduce(Layout.updated, (part.layout for part in parts if part.names), Layout())
    return TargetColumn(names, tags, layout, example.are_lemmas)


def offsets_of(lengths: np.ndarray) -> np.ndarray:
    """(S + 1,) where each sentence starts if they lie end to end, and where the last ends."""
    offsets = np.zeros(len(lengths) + 1, np.int64)
    np.add.accumulate(lengths, out=offsets[1:])
    return offsets


class PackedOrder:
    """The row of each token in time-major order, for B sentences with N tokens in all.

    The top of trellis/packing.py has a diagram.
    """

    def __init__(self, lengths: Sequence[int] | np.ndarray) -> None:
        self.lengths = np.asarray(lengths, dtype=np.int64)  # (B,)
        ended = np.bincount(self.lengths).cumsum()[:-1]  # how many sentences end before each position
        sizes = len(self.lengths) - ended
        self.sizes: list[int] = sizes.tolist()  # how many sentences reach each position
        self.width = self.sizes[0] if self.sizes else 0  # non-empty sentences; rows [:width] open them

        self._starts = sizes.cumsum() - sizes  # each position's first row
        self._position = np.repeat(np.arange(len(sizes)), sizes)  # (N,)
        self._rank = np.arange(len(self._position)) - self._starts[self._position]  # (N,) within its position
        longest_first = np.argsort(-self.lengths, kind="stable")
        self._sentence = longest_first[self._rank]  # (N,)

    def locate(self, offsets: np.ndarray) -> np.ndarray:
        """(N,) each row's index in a flat text in which sentence b begins at offsets[b]."""
        return offsets[self._sentence] + self._position

    def last_rows(self) -> np.ndarray:
        """(width,) the row that closes the sentence which each of rows [:width] opens."""
        lengths = self.lengths[self._sentence[: self.width]]
        return self._starts[lengths - 1] + self._rank[: self.width]

    def steps(self) -> list[tuple[slice, slice]]:
        """Return, for each position but the first, the rows of the tokens just before it and its own rows."""
        starts = self._starts.tolist()
        return [
            (slice(before, before + size), slice(here, here + size))
            for (before, here), size in zip(pairwise(starts), self.sizes[1:], strict=True)
        ]
