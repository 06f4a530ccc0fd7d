"""Which templates suit a corpus. Its tokens and tags say so, and no flag does."""

from __future__ import annotations

import numpy as np

from chaintag.corpora.numbering import NO_TAG
from chaintag.corpora.shares import NEARLY_ALL, THE_BULK, WELL_OVER_HALF, are_several
from chaintag.corpora.text import Text
from chaintag.corpora.word_counts import WordCounts
from chaintag.features.templates import CHARACTERS, FIELDS, IN_DOCUMENTS, NARROW, WIDE, Templates


def templates_for(text: Text, counts: WordCounts) -> Templates:
    """The templates for a new model, whose `counts` are of this text."""
    tagged = text.select(~text.raw)
    if _is_in_characters(tagged):
        return CHARACTERS
    if _has_fields(tagged):
        return FIELDS
    if not _picks_out_spans(counts):
        return NARROW
    return IN_DOCUMENTS if tagged.mentions and tagged.mentions.cells.any() else WIDE


def _picks_out_spans(counts: WordCounts) -> bool:
    """Whether the tags mark spans, or might: as numbers do that stand for O, B-PER and so on."""
    tokens = counts.by_tag.sum(0)
    return bool(counts.span_rules or (len(tokens) > 2 and tokens.max() > WELL_OVER_HALF * tokens.sum()))


def _is_in_characters(text: Text) -> bool:
    is_one_character = np.array([len(word) == 1 for word in text.types])
    return is_one_character[text.words].mean() > THE_BULK


def _has_fields(text: Text) -> bool:
    """Whether a record has several stretches of one tag, and a tag that has ended hardly ever comes back in it."""
    starts_stretch = (text.tags != text.neighbours(text.tags, -1, NO_TAG)) & (text.tags != NO_TAG)
    (starts,) = starts_stretch.nonzero()
    records_and_tags = text.sentence_of(starts) * len(text.tag_names) + text.tags[starts]
    return are_several(starts, text) and len(np.unique(records_and_tags)) > NEARLY_ALL * len(starts)
