"""A corpus and a sentence in the starter's form. Its `TaggedCorpus` and `Sentence` add their own methods to these."""

from __future__ import annotations

import copy
import logging
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any, TypeVar

import numpy as np

from chaintag.corpora.strings import BOS_TAG, BOS_WORD, EOS_TAG, EOS_WORD, OOV_WORD, checked_list, without_padding
from chaintag.corpora.tags import LARGE_TAGSETS, MOST_TAGS, check_tagset
from chaintag.corpora.text import TokenTable
from chaintag.errors import ChaintagError
from chaintag.files import StrPath
from integerize import Integerizer

log = logging.getLogger(__name__)

C = TypeVar("C", bound="Corpus")
S = TypeVar("S", bound="PaddedSentence")

_FEWEST_TO_SPLIT = 50  # distinct sentences
_MOST_HELD_OUT = 2000  # more would measure little better


class Corpus:
    """A text with a tagset and a vocabulary, which by default are the text's own."""

    files: tuple[StrPath, ...] = ()  # what a `TaggedCorpus` was read from

    def __init__(self, text: TokenTable, tagset: Integerizer[str] | None = None, vocab: Integerizer[str] | None = None):
        if tagset is None and len(text.tag_names) > MOST_TAGS and text.layout.conllu in LARGE_TAGSETS:
            found = f"{len(text.tag_names):,} tags in {text.layout.conllu}"
            log.warning(f"Of the {found}, only the commonest {MOST_TAGS:,} are learned")
            text = text.with_commonest_tags(MOST_TAGS)
        self.text = text
        if tagset is None:
            check_tagset(text.tag_names)
            tagset = make_tagset(text.tag_names)
        self.tagset = tagset
        self.vocab = make_vocab(common_words(text, 1)) if vocab is None else vocab

    def __len__(self) -> int:
        return len(self.text)

    def with_text(self: C, text: TokenTable) -> C:
        """Return a corpus of other sentences, with this tagset and vocabulary."""
        corpus = copy.copy(self)
        corpus.text = text
        return corpus

    def of_column(self, name: str) -> Corpus:
        """Return the corpus with one of its text's target columns as the tags."""
        return Corpus(self.text.of_column(name), vocab=self.vocab) if name else self

    def hold_out(self: C) -> tuple[C, C]:
        """Split off a tenth of the tagged sentences for early stopping, and return (the rest, that tenth).

        All copies of a sentence fall on the same side. A corpus too small to split is returned as both.
        """
        text = self.text
        # Sentences with tags measure best, and failing those, sentences with sets of tags.
        kinds = ~text.lacks_tags, ~text.raw, text.lengths > 0
        eligible = next((kind for kind in kinds if kind.any()), kinds[-1])

        distinct: dict[bytes, int] = {}
        number = np.full(len(text), -1)  # (S,) shared by all copies of a sentence
        content, offsets = text.words, text.offsets
        if text.dictionaries:
            content, offsets = text.dictionaries.entries, np.append(0, text.dictionaries.sizes.cumsum())[offsets]
        for i in np.flatnonzero(eligible):
            number[i] = distinct.setdefault(content[offsets[i] : offsets[i + 1]].tobytes(), len(distinct))
        if len(distinct) < _FEWEST_TO_SPLIT:
            return self, self

        stride = max(10, len(distinct) // _MOST_HELD_OUT)
        held_out = eligible & (number % stride == stride - 1)
        rest = self.with_text(text.select(~held_out))
        rest.vocab = make_vocab(common_words(rest.text, 1))
        return rest, rest.with_text(text.select(held_out))


def make_tagset(tags: Iterable[str]) -> Integerizer[str]:
    return Integerizer([*tags, EOS_TAG, BOS_TAG])


def make_vocab(words: Iterable[str], add_oov: bool = True) -> Integerizer[str]:
    reserved = [OOV_WORD, EOS_WORD, BOS_WORD] if add_oov else [EOS_WORD, BOS_WORD]
    return Integerizer([*words, *reserved])


def common_words(text: TokenTable, threshold: int) -> list[str]:
    """Return the words seen at least `threshold` times, in order of first appearance."""
    return [word for word, count in word_frequencies(text).items() if count >= threshold]


def word_frequencies(text: TokenTable) -> Counter[str]:
    tokens_by_type = np.bincount(text.words, minlength=len(text.types)).tolist()
    counts: Counter[str] = Counter()
    for form, tokens in zip(text.forms, tokens_by_type, strict=True):
        counts[form] += tokens  # two spellings may share a form
    return counts


class PaddedSentence(list[tuple[str, str | None]]):
    """(word, tag or None) pairs between BOS and EOS."""

    @classmethod
    def of(cls: type[S], words: Sequence[str], tags: Iterable[Any] | None = None) -> S:
        """Make a sentence from its words and tags, and pad it with BOS and EOS."""
        words = checked_list(words, "a list of words")
        tags = [None] * len(words) if tags is None else list(tags)
        if len(tags) != len(words):
            raise ChaintagError(f"a sentence of {len(words)} words cannot have {len(tags)} tags")
        return cls([(BOS_WORD, BOS_TAG), *zip(words, tags, strict=True), (EOS_WORD, EOS_TAG)])

    @property
    def words(self) -> list[str]:
        """The words, without BOS and EOS."""
        return [word for word, _ in without_padding(self)]

    @property
    def tags(self) -> list[str | None]:
        """The tags, without BOS and EOS. A missing one is None."""
        return [tag for _, tag in without_padding(self)]
