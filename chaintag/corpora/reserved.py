"""The starter's reserved words and tags, and the keys that keep ordinary words apart from them."""

from __future__ import annotations

import unicodedata
from collections.abc import Iterable, Sequence
from functools import partial

OOV_WORD = "_OOV_"
BOS_WORD = "_BOS_WORD_"
EOS_WORD = "_EOS_WORD_"
BOS_TAG = "_BOS_TAG_"
EOS_TAG = "_EOS_TAG_"
NO_TAG_NUMBER = "-100"  # among numbered tags, as Hugging Face's tools write it

_RESERVED_WORDS = frozenset({OOV_WORD, BOS_WORD, EOS_WORD})


def lookup_forms(words: Sequence[str]) -> list[str]:
    """The keys under which vocabularies hold these words: their NFC forms.

    A word spelled like a reserved one gets a newline, which no word in a file can hold.
    """
    forms = list(words if "".join(words).isascii() else map(partial(unicodedata.normalize, "NFC"), words))
    if _RESERVED_WORDS.isdisjoint(forms):
        return forms
    return [form + "\n" if form in _RESERVED_WORDS else form for form in forms]


def real_tags(tagset: Iterable[str]) -> list[str]:
    """The tags other than BOS and EOS."""
    return [tag for tag in tagset if tag not in (BOS_TAG, EOS_TAG)]
