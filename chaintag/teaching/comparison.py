"""The table that ends the log: what the student has lost beside its teacher, and what it has saved."""

from __future__ import annotations

import os
import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from chaintag.corpora.shares import HALF
from chaintag.corpora.text import Text
from chaintag.runtime import processes
from chaintag.runtime.files import StrPath
from chaintag.scoring.columns import scorer_of
from chaintag.tagging.choices import Decoding
from chaintag.tagging.table_model import TableModel

_SECONDS_TO_TIME = 0.2  # a quicker pass is taken again, since the first pays for setting up


class Measured(NamedTuple):
    """How one model did on a text."""

    scores: dict[str, str]  # in words, for each of the student's columns that it fills
    tokens_a_second: float
    was_trained_on_it: bool


def measure(model: TableModel[Any], gold: Text, sources: Mapping[str, str]) -> Measured:
    """Tag the text, and score each of its columns against the model's that `sources` names for it."""
    words = replace(gold.untagged(), layout=gold.layout._replace(rules=None))

    def timed() -> tuple[Any, float]:
        start = time.perf_counter()
        return model.annotate(words, Decoding()), time.perf_counter() - start

    taggings, seconds = timed()
    if seconds < _SECONDS_TO_TIME and processes.size() == 1:  # several might not agree on that
        _, seconds = timed()

    scores, was_trained_on_it = {}, False
    for name, source in sources.items():
        column = gold.of_column(name)
        if not column.has_tags:
            continue
        scorer = scorer_of(model, source)
        scorer.add_tagging(column, taggings[source])
        scores[name] = "{} {:.2%}".format(*scorer.headline())
        if source in model.models and model.models[source].counts.has_counted(column).mean() > HALF:
            was_trained_on_it = True
    return Measured(scores, len(gold.words) / seconds, was_trained_on_it)


def table(rows: Mapping[str, tuple[Measured, StrPath | None]]) -> list[str]:
    """A line for each model, given its measurements and its file."""
    columns = list(dict.fromkeys(name for measured, _ in rows.values() for name in measured.scores))
    cells = []
    for role, (measured, path) in rows.items():
        scores = [f"{name} {measured.scores.get(name, 'none')}".strip() for name in columns]
        size = f"{os.path.getsize(path) / 1e6:,.1f} MB" if path and os.path.isfile(path) else "not saved"
        cells.append([role, *scores, size, f"{measured.tokens_a_second:,.0f} tokens a second"])

    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = ["   ".join(map(str.rjust, row, widths)) for row in cells]
    notes = ["   (trained on these sentences)" if measured.was_trained_on_it else "" for measured, _ in rows.values()]
    return [f"  {line}{note}" for line, note in zip(lines, notes, strict=True)]
