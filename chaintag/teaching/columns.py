"""Which of a teacher's columns teaches which of the student's. Tags that mean different things must never mix."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from typing import Any

from chaintag.corpora.reading.options import ALL, Known, Reading
from chaintag.corpora.spans import SpanTags
from chaintag.corpora.tagsets import come_from, some_of
from chaintag.corpora.text import Text
from chaintag.corpora.word_counts import WordCounts
from chaintag.errors import ChaintagError
from chaintag.tagging.column_model import ColumnModel
from chaintag.tagging.table_model import PLAIN, TableModel

log = logging.getLogger(__name__)

_ALIKE = ("IO", "IOB1", "IOE1")  # they differ only where two spans touch, which a little data may never show


def inherited(teacher: TableModel[Any], reading: Reading) -> Known:
    """What a student with no tagged data takes from its teacher: the columns asked for, and how to read text."""
    known = teacher.known
    if teacher.is_plain or reading.column in (None, ALL):
        return known
    names = {name.lower(): name for name in teacher.columns}
    if foreign := [name for name in reading.columns if name.lower() not in names]:
        raise ChaintagError(f"the teacher has no column {foreign[0]}; it fills {','.join(teacher.columns)}")
    asked = [names[name.lower()] for name in reading.columns]
    if len(asked) == 1 and asked[0] in teacher.models:
        return known.as_plain(asked[0])
    return known.only(asked)


def taught_by(teacher: TableModel[Any], text: Text, known: Known) -> dict[str, str]:
    """For each of the student's columns that the teacher can fill, the teacher's name for it."""
    sources = {}
    for name, of_column in (known.columns or {PLAIN: known}).items():
        gold = text.of_column(name)
        if of_column.are_lemmas:
            source = teacher.lemma_column if teacher.lemmatiser else None
        else:
            source = _column_with(gold.given_tags() or list(of_column.tags), name, teacher)
        if source is not None:
            sources[name] = source
        if source in teacher.models and gold.has_tags:
            _check_against_gold(teacher.models[source], gold)

    if not sources:
        its_tags = some_of(teacher.lead.counts.tags, 5) if teacher.models else "lemmas"
        ours = some_of(list(known.tags), 5) or "lemmas"
        raise ChaintagError(f"the teacher's tags ({its_tags}) are not those of the training data ({ours})")
    for name in known.columns.keys() - sources.keys():
        log.info(f"The teacher does not fill column {name}, so that is learned from the given data alone")
    return sources


def _column_with(tags: Sequence[str], name: str, teacher: TableModel[Any]) -> str | None:
    """The teacher's column that has most of these tokens' tags. Of equals, it is the one with this name."""

    def fit(column: str) -> tuple[int, bool]:
        its_tags = set(teacher.models[column].counts.tags)
        return sum(tag in its_tags for tag in tags), column.lower() == name.lower()

    candidates = [column for column, model in teacher.models.items() if come_from(tags, model.counts.tags)]
    return max(candidates, key=fit, default=None)


def _check_against_gold(model: ColumnModel, gold: Text) -> None:
    """Refuse a teacher that marks spans in another way, and warn of one that knows other tags."""
    if unknown := sorted(set(gold.tag_names) - set(model.counts.tags)):
        log.warning(f"The teacher lacks some tags, so it will teach the student to miss them: {some_of(unknown)}")
    counts = WordCounts()
    counts.extend(gold.tag_names, ())
    counts.count(gold)
    if not (counts.span_rules and model.counts.span_rules):
        return
    ours, its = counts.span_rules.scheme, model.counts.span_rules.scheme
    if ours != its and not (ours in _ALIKE and its in _ALIKE):
        raise ChaintagError(f"the teacher marks spans in the {its} scheme, but the training data in {ours}")
    our_types, its_types = (set(SpanTags(tags).type_of_each_tag) for tags in (gold.tag_names, model.counts.tags))
    if others := sorted(its_types - our_types - {""}):
        log.warning(f"The student will also learn types that only the teacher has: {some_of(others)}")
