"""`--uncertain`: keeping only the best records of INPUT as it streams by, and what its format needs around them."""

from __future__ import annotations

import logging
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import count
from operator import attrgetter

from chaintag.corpora.formats.base import Format, Record, Tagged
from chaintag.tagging.uncertain import Candidate, Choice

log = logging.getLogger(__name__)


@dataclass
class _Entry:
    """One of the file's records, which may be a text of several sentences; or a part of its frame."""

    number: int
    records: list[Record] = field(default_factory=list)
    results: list[Tagged] = field(default_factory=list)  # of those that have words
    doubts: list[float] = field(default_factory=list)  # of their tokens
    are_labelled: list[bool] = field(default_factory=list)  # of their sentences


class Selection:
    """`add` each piece of a file in this `format`, and then write what is `chosen`."""

    def __init__(self, n: int, format: Format) -> None:
        self._n = n
        self._format = format
        self._choice: Choice[_Entry] = Choice(n)
        self._frame: list[_Entry] = []
        self._numbers = count()
        self._unfinished = _Entry(next(self._numbers))

    def add(
        self,
        piece: Iterable[Record],
        results: Iterable[Tagged],
        doubts: Iterable[list[float]],
        labelled: Iterable[bool],
    ) -> None:
        """Consider some records. Each that has words has a result, its tokens' doubts, and whether it is labelled."""
        candidates = []
        for entry in self._finished_entries(piece, zip(results, doubts, labelled, strict=True)):
            if entry.results:
                words = [word for record in entry.records for word in record.words]
                candidates.append(Candidate(entry, words, entry.doubts, all(entry.are_labelled)))
            elif self._format.is_frame(entry.records[0]):
                self._frame.append(entry)
        self._choice.add(candidates)

    def chosen(self) -> tuple[list[Record], list[Tagged]]:
        """The records to write, in the file's order, and their results."""
        best = self._choice.best()
        tokens = sum(len(entry.doubts) for entry in best)
        too_few = "all the distinct ones that there are: " if len(best) < self._n else ""
        log.info(f"Chose {too_few}{len(best):,} records with {tokens:,} tokens")
        entries = sorted([*best, *self._frame], key=attrgetter("number"))
        records = [record for entry in entries for record in entry.records]
        return records, [result for entry in entries for result in entry.results]

    def _finished_entries(
        self, piece: Iterable[Record], outcomes: Iterator[tuple[Tagged, list[float], bool]]
    ) -> Iterator[_Entry]:
        for record in piece:
            entry = self._unfinished
            entry.records.append(record)
            if record.words:
                result, doubts, is_labelled = next(outcomes)
                entry.are_labelled.append(is_labelled)
                entry.results.append(result)
                entry.doubts += doubts
            if self._format.is_last_of_its_text(record):
                self._unfinished = _Entry(next(self._numbers))
                yield entry
