"""Building a `TokenTable` from Python lists, in which a token is a word, or a dictionary or list of features."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import chain
from numbers import Integral
from typing import Any

from chaintag.corpora.metadata import Layout
from chaintag.corpora.strings import NO_TAG_NUMBER, checked_list, words_and_tags
from chaintag.corpora.tags import ANY_TAG, TagSet, TagSets, is_tag_set, tag_set
from chaintag.corpora.text import TokenTable
from chaintag.corpora.token_data import WORD_KEY, Column, Dictionaries, Features
from chaintag.errors import ChaintagError


def text_of_pairs(sentences: object, columns: Sequence[str] = (), labels: Sequence[str] = ()) -> TokenTable:
    """Build a table from lists of (token, tag). A token that is a dictionary holds the `columns` under their names.

    A tag may also be None, a set of tags, or a whole number, which is an index into `labels` if there are any.
    """
    names = {str(number): label for number, label in enumerate(labels)}
    pairs = map(words_and_tags, checked_list(sentences, "a list of sentences"))
    text = text_with_sets([(words, [_tag_name(tag, names) for tag in tags]) for words, tags in pairs], columns)
    return replace(text, layout=Layout(labels=tuple(labels))) if labels else text


def text_with_sets(sentences: Sequence[tuple[list[Any], list[Any]]], columns: Sequence[str] = ()) -> TokenTable:
    """Build a table from (tokens, tags) pairs, where a tag may be a set. A set of one tag counts as that tag."""
    given = [tag for _, tags in sentences for tag in tags]
    if not any(map(is_tag_set, given)):
        return _token_table(sentences, columns)

    def single_tag(tag: Any) -> str | None:
        if not is_tag_set(tag):
            return tag
        return next(iter(tag)) if len(tag) == 1 else None

    text = _token_table([(tokens, list(map(single_tag, tags))) for tokens, tags in sentences], columns)
    sets = TagSets.of(tag_set(tag) if is_tag_set(tag) and len(tag) != 1 else ANY_TAG for tag in given)
    return replace(text, sets=sets, tag_names=list(dict.fromkeys([*text.tag_names, *sets.tags])))


def text_of_tokens(sentences: object, columns: Sequence[str] = ()) -> TokenTable:
    """Build a table from lists of untagged tokens. Any token may be paired with the set of tags that it may have.

    A token that is a dictionary holds the `columns` under their names.
    """
    lists = [
        checked_list(tokens, "each sentence as a list of words")
        for tokens in checked_list(sentences, "a list of sentences")
    ]
    if tuple in set(map(type, chain.from_iterable(lists))):
        pairs = [list(map(_token_and_set, tokens)) for tokens in lists]
        text = _token_table([([token for token, _ in sentence], None) for sentence in pairs], columns)
        return replace(text, sets=TagSets.of(tags for sentence in pairs for _, tags in sentence))
    if lists and lists[0] and isinstance(lists[0][0], str):
        return TokenTable.of_words(lists)
    return _token_table([(tokens, None) for tokens in lists], columns)


def _tag_name(tag: Any, names: Mapping[str, str]) -> Any:
    """Replace a numbered tag, or each one in a set, by its name."""
    if isinstance(tag, str):
        return names.get(tag, tag)
    if is_tag_set(tag):
        return {_tag_name(each, names) for each in tag}
    if not isinstance(tag, Integral):
        return tag
    if str(tag) == NO_TAG_NUMBER:
        return None
    if names and str(tag) not in names:
        raise ChaintagError(f"the tag {tag} has no name; the labels are for the tags 0 to {len(names) - 1}")
    return names.get(str(tag), str(tag))


def _token_and_set(item: Any) -> tuple[Any, TagSet]:
    if not isinstance(item, tuple):
        return item, ANY_TAG
    if len(item) != 2 or not (item[1] is None or is_tag_set(item[1])):  # a gold tag must not slip in unnoticed
        raise ChaintagError(f"a word must be a string, or be paired with a set of tags, not {item!r:.60}")
    return item[0], ANY_TAG if item[1] is None else tag_set(item[1])


def _token_table(sentences: Sequence[tuple[list[Any], list[str | None] | None]], columns: Sequence[str]) -> TokenTable:
    """Build a table from (tokens, tags) pairs, whose tokens are either all words or all features."""
    first: object = next((tokens[0] for tokens, _ in sentences if tokens), {})
    if not isinstance(first, Mapping | list):
        return TokenTable.of(sentences)

    tokens = list(chain.from_iterable(tokens for tokens, _ in sentences))
    if not all(issubclass(kind, Mapping | list) for kind in set(map(type, tokens))):
        other = next(token for token in tokens if not isinstance(token, Mapping | list))
        raise ChaintagError(
            f"the first token is a dictionary or a list of features, so all must be, but one is {other!r:.60}"
        )

    def word_of(token: Features) -> str:
        return "" if isinstance(token, list) else token.get(WORD_KEY, "")

    return replace(
        TokenTable.of((list(map(word_of, tokens)), tags) for tokens, tags in sentences),
        columns={name: Column.of(_cell(token, name) for token in tokens) for name in columns},
        dictionaries=Dictionaries.of(tokens, leave_out=[WORD_KEY, *columns]),
    )


def _cell(token: Features, name: str) -> str:
    """Return the token's value in a column, whose key may be a string or a number."""
    for key in (name, int(name)) if name.isdecimal() else (name,):
        if isinstance(token, Mapping) and key in token:
            return str(token[key])
    raise ChaintagError(f"the model's features include the column {name!r}, which this token lacks: {token!r:.80}")
