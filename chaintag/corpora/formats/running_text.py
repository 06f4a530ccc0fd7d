"""What the formats share whose words must be cut from running text."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

from chaintag.corpora.cutting.cutter import Cutter
from chaintag.corpora.cutting.rules import Rules
from chaintag.corpora.formats.base import Format

T = TypeVar("T")


class RunningText(Format):
    """The reader gives it a `cutter`, which comes from the model or the training data, and never from this file."""

    cutter: Cutter
    usual_rules: Rules | None = None
    is_in_a_hurry = False  # whether each text is to be cut as it comes, as a pipe's is

    def in_batches(self, items: Iterable[T], characters_in: Callable[[T], int]) -> Iterator[list[T]]:
        """Lists of as many items as the cutter likes to be given at once."""
        enough = 0 if self.is_in_a_hurry else self.cutter.characters_at_once
        batch: list[T] = []
        characters = 0
        for item in items:
            batch.append(item)
            characters += characters_in(item)
            if characters >= enough:
                yield batch
                batch, characters = [], 0
        if batch:
            yield batch
