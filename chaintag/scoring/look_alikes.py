"""Noticing a rare tag or type that may be only another spelling of a common one, as PERSON is of PER."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from difflib import SequenceMatcher

from chaintag.corpora.spans import SpanTags
from chaintag.features.tag_parts import MANY_TAGS

_RARER = 5  # times
_ALIKE = 0.7  # difflib's ratio, which one slip in four letters keeps
_USUALLY = 0.7  # of a rare tag's tokens


def look_alikes(pairs: Counter[tuple[str, str]]) -> Iterator[str]:
    """A remark on each, given the counts of (given tag, suggested tag).

    Parts of speech are often named alike on purpose, so there the model must also take the one for the other.
    """
    tags = list({tag for tag, _ in pairs})
    span_tags = SpanTags(tags)
    are_spans = span_tags.may_mark_spans()
    names = dict(zip(tags, span_tags.type_of_each_tag if are_spans else tags, strict=True))
    tokens: Counter[str] = Counter()
    for (tag, _), count in pairs.items():
        tokens[names[tag]] += count
    del tokens[""]  # outside any span

    for rare, its_tokens in sorted(tokens.items()) if are_spans or len(tags) <= MANY_TAGS else ():
        for common, more_tokens in tokens.most_common():
            is_taken_for_it = are_spans or pairs[rare, common] >= _USUALLY * its_tokens
            if _RARER * its_tokens <= more_tokens and is_taken_for_it and _resemble(rare, common):
                counts = f"tokens: {its_tokens:,} against {more_tokens:,}"
                yield f"The rare {'type' if are_spans else 'tag'} {rare} resembles {common} ({counts}); are they one?"
                break


def _resemble(first: str, second: str) -> bool:
    shorter, longer = sorted([first.casefold(), second.casefold()], key=len)
    return longer.startswith(shorter) or SequenceMatcher(None, shorter, longer).ratio() >= _ALIKE
