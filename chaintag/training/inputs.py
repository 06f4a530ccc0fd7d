"""Warnings about columns and gazetteers that would mislead training, or do nothing."""

from __future__ import annotations

import logging

import numpy as np

from chaintag.batches import Dataset
from chaintag.core.model import Model
from chaintag.corpora.spans import SpanTags
from chaintag.corpora.text import Text
from chaintag.corpora.token_data import Column
from chaintag.layers.features.clues import share_in_tagged
from chaintag.trellis import NO_TAG

log = logging.getLogger(__name__)

_NEXT_TO_NONE = 0.02  # of the errors made by always guessing the commonest tag


def warn_of_doubtful_inputs(model: Model, data: Dataset) -> None:
    text = data.text
    for name in model.settings.features:
        if _repeats_the_answer(text.columns[name], text, has_spans=bool(model.counts.span_rules)):
            log.warning(
                f"The --features column {name} gives away the tags, so the score will be false "
                "unless new text comes with that column filled in"
            )
    for gazetteer in model.gazetteers:
        share = data.cached(share_in_tagged, gazetteer)
        if share == 0:
            log.warning(
                f"No name in {gazetteer.label} occurs in the tagged text, so it can teach nothing; "
                "is there just one name on each line?"
            )
        elif share == 1:
            log.warning(f"Every name in {gazetteer.label} is in the tagged text already, so it adds nothing")


def _repeats_the_answer(column: Column, text: Text, has_spans: bool) -> bool:
    """Whether each value that recurs has one tag, or for spans one type, and most values do recur."""
    tagged = text.tags != NO_TAG
    answers = SpanTags(text.tag_names).type_numbers[text.tags[tagged]] if has_spans else text.tags[tagged]
    if len(np.unique(answers)) == 1:  # spans of one type, side by side
        answers = text.tags[tagged]
    cells = column.cells[tagged]
    pairs, counts = np.unique(np.stack([cells, answers], 1), axis=0, return_counts=True)
    right = np.zeros(len(column.values), np.int64)  # for each value, by guessing its commonest answer
    np.maximum.at(right, pairs[:, 0], counts)

    errors = len(cells) - right.sum()
    errors_by_chance = len(cells) - np.bincount(answers).max()
    has_few_values = np.count_nonzero(right) <= max(2 * len(text.tag_names), 0.01 * len(cells))
    return bool(errors < _NEXT_TO_NONE * errors_by_chance and has_few_values)
