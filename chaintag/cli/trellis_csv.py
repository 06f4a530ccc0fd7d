"""`--trellis`: every sentence's trellis in one table that a spreadsheet opens, with a column for each tag."""

from __future__ import annotations

import csv
import io
import logging
import math
import re
from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager

from chaintag import files
from chaintag.cli.saved_model import filled_columns
from chaintag.corpora.strings import BOS_TAG, EOS_TAG
from chaintag.corpora.text import TokenTable
from chaintag.errors import ChaintagError
from chaintag.models.pipeline import TrainablePipeline
from chaintag.models.trellis_view import Trellis, view_trellis

log = logging.getLogger(__name__)

# A spreadsheet would run these as formulas, or turn them into numbers, dates or truth values.
_NOT_KEPT_AS_TEXT = re.compile(
    r"""\s*[-=+@'].*|[^a-z]*\d.*|[a-z]{3,9}[-/. ]+\d+|true|false""", re.IGNORECASE | re.DOTALL
)
_PLAIN_NUMBER = re.compile(r"0|[1-9][0-9]{0,9}")  # such as 42, which a spreadsheet shows unchanged
_BYTE_ORDER_MARK = "\ufeff"  # without it, Excel assumes a legacy encoding

_MANY_ARCS = 10**7  # the plain loops take about a minute for these

_Row = list[object]


@contextmanager
def trellis_writer(pipeline: TrainablePipeline, args: Namespace) -> Iterator[Callable[[TokenTable], None]]:
    """Yield a function that adds a text's sentences to the --trellis file."""
    column = filled_columns(pipeline, args)[0]
    if column not in pipeline.models:
        raise ChaintagError("lemmas have no trellis; put another column first in --column")
    model = pipeline.models[column]
    table = _TrellisTable(model.counts.tags, separator="\t" if args.trellis.lower().endswith(".tsv") else ",")

    def write(text: TokenTable) -> None:
        if len(text.words) * len(model.counts.tags) ** 2 > _MANY_ARCS:
            log.warning("--trellis is meant for a few sentences; for this many it is slow, and the table is large")
        text = text.of_column(column)
        for sentence in (text if args.keep_tags else text.untagged()).one_by_one():
            stream.write(table.sentence(view_trellis(model, sentence)).encode())

    with files.replacing(args.trellis) as stream:
        stream.write(table.header().encode())
        yield write
    log.info(f"Wrote the trellis to {args.trellis}")


class _TrellisTable:
    """The CSV text of the table, made a sentence at a time."""

    def __init__(self, tags: Sequence[str], separator: str) -> None:
        self._tags = tags
        self._separator = separator
        self._sentences = 0

    def header(self) -> str:
        columns = ["sentence", "table", "position", "row", "value", *map(_text_cell, self._tags), EOS_TAG]
        return _BYTE_ORDER_MARK + self._lines([list(columns)])

    def sentence(self, trellis: Trellis) -> str:
        self._sentences += 1
        width = 4 + len(self._tags) + 1
        rows = [*_total_rows(trellis), *_table_rows(trellis), *_count_rows(trellis)]
        return self._lines([self._sentences, *row, *[""] * (width - len(row))] for row in rows)

    def _lines(self, rows: Iterable[_Row]) -> str:
        out = io.StringIO()
        csv.writer(out, delimiter=self._separator, lineterminator="\n").writerows(rows)
        return out.getvalue()


def _total_rows(trellis: Trellis) -> Iterator[_Row]:
    z = math.exp(trellis.log_z) if trellis.log_z < 700 else math.inf
    yield ["Z", "", "", _number_cell(z)]
    yield ["log Z", "", "", _number_cell(trellis.log_z)]


def _table_rows(trellis: Trellis) -> Iterator[_Row]:
    logs = {"alpha": trellis.log_alpha, "beta": trellis.log_beta, "viterbi": trellis.log_viterbi}
    tables = {name: table.exp() for name, table in logs.items() if table is not None}
    tables["posterior"] = trellis.posterior
    tables |= {f"log {name}": table for name, table in logs.items() if table is not None}
    for name, table in tables.items():
        for position, (word, values) in enumerate(zip(trellis.words, table.tolist(), strict=True), 1):
            yield [name, position, _text_cell(word), "", *map(_number_cell, values)]


def _count_rows(trellis: Trellis) -> Iterator[_Row]:
    for before in [BOS_TAG, *trellis.tags]:
        counts = [trellis.transition_counts[before, tag] for tag in [*trellis.tags, EOS_TAG]]
        yield ["transition count", "", _text_cell(before), "", *map(_number_cell, counts)]
    for word in dict.fromkeys(trellis.words):
        counts = [trellis.emission_counts[tag, word] for tag in trellis.tags]
        yield ["emission count", "", _text_cell(word), "", *map(_number_cell, counts)]


def _number_cell(value: float) -> str:
    """Format a number. An infinite one is left empty, since a spreadsheet would take -inf for a formula."""
    return f"{value:.9g}" if math.isfinite(value) else ""


def _text_cell(word: str) -> str:
    """Return the word, with a leading apostrophe if a spreadsheet would not take it for text."""
    if _NOT_KEPT_AS_TEXT.fullmatch(word) and not _PLAIN_NUMBER.fullmatch(word):
        return "'" + word
    return word
