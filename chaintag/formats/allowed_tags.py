"""`--allowed_tags`: the user's own dictionary of the tags that each word may have.

This reads the dictionary, saves it in a model file, checks it against a model's tagset, and applies it to a text.
"""

from __future__ import annotations

import json
import logging
import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain

from chaintag.corpora.characters import fold
from chaintag.corpora.strings import checked_list, lookup_forms, plain_strings
from chaintag.corpora.tags import ANY_TAG, NO_TAG, TagSet, TagSets, abbreviate_list, tag_set
from chaintag.corpora.text import TokenTable
from chaintag.errors import ChaintagError
from chaintag.formats.base import HALF
from chaintag.formats.source import Source

log = logging.getLogger(__name__)

AllowedTags = dict[str, TagSet]  # by each word's form for look-up

_FIELD = re.compile(r"[^ \t]+")  # a word may hold any other kind of space


def read_allowed_tags(source: object, encoding: str | None = None) -> AllowedTags:
    """Read the dictionary from a file, given its path, or from a program's mapping from words to their tags."""
    if isinstance(source, str | os.PathLike):
        entries = list(_entries_of_file(Source(source, encoding)))
    elif isinstance(source, Mapping):
        entries = [
            (word, [tags] if isinstance(tags, str) else checked_list(tags, "tags")) for word, tags in source.items()
        ]
    else:
        raise ChaintagError(f"allowed tags are a path, or a dictionary from words to their tags, not {source!r:.60}")
    if not entries:
        raise ChaintagError("the allowed tags are empty: they list no word")

    allowed: AllowedTags = {}
    forms = lookup_forms(plain_strings([word for word, _ in entries], "word"))
    for form, (_, tags) in zip(forms, entries, strict=True):
        allowed[form] = tag_set([*allowed.get(form, ()), *tags])
    return allowed


def with_allowed_tags(text: TokenTable, allowed: AllowedTags) -> TokenTable:
    """Return the text with the dictionary's set on each token that has neither a tag nor a set of its own."""
    if not allowed:
        return text
    listed_sets = sets_of_words(allowed, text.forms).select(text.words).each()
    own_sets = text.sets.each() if text.sets else [ANY_TAG] * len(listed_sets)
    tokens = zip((text.tags == NO_TAG).tolist(), own_sets, listed_sets, strict=True)
    return replace(text, sets=TagSets.of((own or its_words) if is_open else own for is_open, own, its_words in tokens))


def sets_of_words(allowed: AllowedTags, forms: Iterable[str]) -> TagSets:
    """The allowed tags for each of these look-up forms. A word that is not listed may have any tag."""
    return TagSets.of(allowed.get(form, ANY_TAG) for form in forms)


def tags_in(allowed: AllowedTags) -> list[str]:
    """All the tags that the dictionary mentions."""
    return TagSets.of(allowed.values()).tags


def check_allowed_tags(allowed: AllowedTags, tagset: Sequence[str]) -> None:
    """Refuse a dictionary that is mostly of some other tagset, and warn of any of its tags that `tagset` lacks."""
    words_by_tag = Counter(chain.from_iterable(allowed.values()))
    known = set(tagset)
    unknown = abbreviate_list([tag for tag, _ in words_by_tag.most_common() if tag not in known])
    if TagSets.of(allowed.values()).foreign_to(tagset).mean() > HALF:
        raise ChaintagError(f"the allowed tags ({unknown}) are not this model's ({abbreviate_list(tagset)})")
    if unknown:
        log.warning(f"Allowed tags that the model lacks are ignored, and a word left with none may have any: {unknown}")


def as_json(allowed: AllowedTags) -> str:
    """The dictionary as a model file holds it: each set once, with its words."""
    words_by_set = defaultdict(list)
    for word, tags in allowed.items():
        words_by_set[tags].append(word)
    return json.dumps(list(words_by_set.items()), separators=(",", ":"))


def from_json(saved: str) -> AllowedTags:
    """Read the dictionary that `as_json` wrote. Before 0.4, its words were not folded."""
    return {fold(word): tuple(tags) for tags, words in json.loads(saved) for word in words}


def _entries_of_file(source: Source) -> Iterator[tuple[str, list[str]]]:
    """Each line's word and tags. The word runs to the first tab, or if there is none, to the first space."""
    for number, line in enumerate(source.lines(), 1):
        if line := line.strip(" \t"):
            word, _, rest = line.partition("\t" if "\t" in line else " ")
            if not (tags := _FIELD.findall(rest)):
                raise source.error(number, f"expected a word and then its tags, with spaces between: {line[:60]!r}")
            yield word.rstrip(" "), tags
