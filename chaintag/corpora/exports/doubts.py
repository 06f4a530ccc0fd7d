"""What may be wrong with an export that reads without an error. It shows only over the whole file."""

from __future__ import annotations

import logging
from collections.abc import Iterator

from chaintag.corpora.exports.layer import Annotation
from chaintag.corpora.exports.offsets import Marked
from chaintag.corpora.passage import Bounds
from chaintag.corpora.shares import HALF

_UNLIKELY = 0.001  # the chance of a run of empty records that is no accident


class Doubts:
    """Counts what is seen in the layer at `place`. If the user `has_been_told`, they have said what [] means."""

    def __init__(self, place: str, has_been_told: bool) -> None:
        self._place = place
        self._has_been_told = has_been_told
        self._labelled = self._unlabelled = self._with_versions = 0  # records
        self._unclear = self._unclear_at_end = 0  # labelled records that have only an empty list to show it
        self._spans = self._cutting_words = 0  # of those that have no text of their own

    def note_annotation(self, annotation: Annotation) -> None:
        if annotation.items is None:
            self._unlabelled += 1
            return
        self._labelled += 1
        self._with_versions += annotation.versions > 1
        self._unclear += annotation.is_unclear
        self._unclear_at_end = self._unclear_at_end + 1 if annotation.is_unclear else 0

    def note_span(self, marked: Marked, bounds: Bounds) -> None:
        self._spans += 1
        self._cutting_words += marked.cuts_word(bounds)

    def notes(self) -> Iterator[tuple[int, str]]:
        if self._labelled and self._unlabelled:
            signs = f"they have no {self._place}, or were rejected or skipped"
            yield logging.WARNING, f"{self._unlabelled:,} texts count as untagged, since {signs}"
        if self._with_versions:
            yield logging.WARNING, f"{self._with_versions:,} texts were labelled more than once; the first counts"
        if not self._has_been_told and (which := self._suspect_empty_records()):
            meaning = "which counts as no entities; if they are yet to be labelled, give --unlabelled raw"
            yield logging.WARNING, f"{which} texts have an empty {self._place}, {meaning}"
        if self._cutting_words > HALF * self._spans:
            some = f"{self._cutting_words:,} of its {self._spans:,} spans start or end inside a word"
            causes = "they may include their end, or count bytes or tokens"
            yield logging.WARNING, f"{some}; unless that is meant, check the offsets: {causes}"

    def _suspect_empty_records(self) -> str | None:
        """How many are empty, in words, if they are most of the file, or too many in a row at its end."""
        at_end = self._unclear_at_end
        rate_before = (self._unclear - at_end + 1) / (self._labelled - at_end + 2)
        if rate_before**at_end < _UNLIKELY and at_end < self._labelled:
            return f"the last {at_end:,}"
        return f"{self._unclear:,} of its {self._labelled:,}" if self._unclear > HALF * self._labelled else None
