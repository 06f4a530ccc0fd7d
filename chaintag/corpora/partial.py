"""Files that are labelled for only some types of span. An O there says only that a token is of none of those."""

from __future__ import annotations

import logging
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np

from chaintag.corpora.spans import SpanTags
from chaintag.corpora.tags import ANY_TAG, NO_TAG, TagSets, abbreviate_list
from chaintag.corpora.text import TokenTable

log = logging.getLogger(__name__)

_COMMON = 5  # spans of one type in a file
_EXPECTED = 10  # spans in another file, at the same rate, for their absence to be no accident
_LARGE_SHARE = 0.05  # of all the tagged tokens, so that one document of many is not blamed


def spans_by_type(text: TokenTable) -> Counter[str]:
    """Count the spans that the text's tags mark."""
    spans = SpanTags(text.tag_names)
    if not (text.has_tags and spans.mark_spans(text.tokens_by_tag())):
        return Counter()
    return Counter(span.type for span in spans.find(text.tags, text.lengths))


def with_other_types_open(text: TokenTable, labelled_types: Collection[str], tagset: Sequence[str]) -> TokenTable:
    """Return the text with a set for each O: that tag, or any of the tagset's whose type it was not labelled for."""
    typed = zip(tagset, SpanTags(tagset).type_of_each_tag, strict=True)
    others = [tag for tag, type in typed if type and type not in labelled_types]
    if not others:
        return text
    sets = [ANY_TAG, *(tuple(sorted([tag, *others])) for tag in text.tag_names)]  # bordered
    is_open = SpanTags(text.tag_names).outside[text.tags + 1] & (text.tags != NO_TAG)  # (N,)
    cells = np.where(is_open, text.tags + 1, 0)
    return replace(text, tags=np.where(is_open, NO_TAG, text.tags), sets=TagSets(sets, cells))


def warn_of_absent_types(whole: Mapping[str, TokenTable], partial: Sequence[TokenTable]) -> None:
    """Warn if a type is common in one training file, and absent from a large one of the `whole` files."""
    texts = [*whole.values(), *partial]
    if len(texts) < 2:
        return
    spans, sizes = list(map(spans_by_type, texts)), [int(text.tag_counts.sum()) for text in texts]
    rates: dict[str, float] = {}  # of each common type, in the file that is richest in it
    for its_spans, size in zip(spans, sizes, strict=True):
        rates |= {type: max(n / size, rates.get(type, 0)) for type, n in its_spans.items() if n >= _COMMON}

    files_without: defaultdict[str, list[str]] = defaultdict(list)  # by the types that they lack
    for name, its_spans, size in zip(whole, spans, sizes, strict=False):
        absent = [type for type, rate in rates.items() if rate * size >= _EXPECTED and type not in its_spans]
        if absent and its_spans and size >= _LARGE_SHARE * sum(sizes):
            files_without[abbreviate_list(sorted(absent))].append(name)
    for types, names in files_without.items():
        log.warning(
            f"There is no {types} in {abbreviate_list(names)}, though it is common elsewhere, so the model will learn "
            "to miss it. A file that was not labelled for a type should be --partial, and not --train"
        )
