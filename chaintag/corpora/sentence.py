"""A sentence as the starter holds it. The starter's `Sentence` adds its own methods to this."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, TypeVar

from chaintag.corpora.arguments import listed, without_padding
from chaintag.corpora.reserved import BOS_TAG, BOS_WORD, EOS_TAG, EOS_WORD
from chaintag.errors import ChaintagError

S = TypeVar("S", bound="PaddedSentence")


class PaddedSentence(list[tuple[str, str | None]]):
    """(word, tag or None) pairs between BOS and EOS."""

    @classmethod
    def of(cls: type[S], words: Sequence[str], tags: Iterable[Any] | None = None) -> S:
        """A sentence from its words and tags, to which this adds the padding."""
        words = listed(words, "a list of words")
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
