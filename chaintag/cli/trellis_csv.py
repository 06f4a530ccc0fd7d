"""`--trellis`: trellises as one table that a spreadsheet opens, with a column for each tag."""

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
from chaintag.models.multi import TrainablePipeline
from chaintag.models.trellis_view import Trellis, view_trellis

log = logging.getLogger(__name__)

# A spreadsheet would run these as formulas, or turn them into numbers, dates or truth values. 42 comes to no harm.
_NOT_KEPT_AS_TEXT = re.compile(
    r"""\s*[-=+@'].*|[^a-z]*\d.*|[a-z]{3,9}[-/. ]+\d+|true|false""", re.IGNORECASE | re.DOTALL
)
_PLAIN_NUMBER = re.compile(r"0|[1-9][0-9]{0,9}")
_MARK_OF_UTF8 = "\ufeff"  # without it, Excel assumes a legacy encoding

_MANY_ARCS = 10**7  # the plain loops take about a minute for these

_Row = list[object]


@contextmanager
def trellis_writer(multi: TrainablePipeline, args: Namespace) -> Iterator[Callable[[TokenTable], None]]:
    """Give a function that adds a text's sentences to the --trellis file."""
    column = filled_columns(multi, args)[0]
    if column not in multi.models:
        raise ChaintagError("lemmas have no trellis; put another column first in --column")
    model = multi.models[column]
    table = TrellisTable(model.counts.tags, separator="\t" if args.trellis.lower().endswith(".tsv") else ",")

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


class TrellisTable:
    """Gives the text of the table, a sentence at a time."""

    def __init__(self, tags: Sequence[str], separator: str) -> None:
        self._tags = tags
        self._separator = separator
        self._sentences = 0

    def header(self) -> str:
        columns = ["sentence", "table", "position", "row", "value", *map(_as_text, self._tags), EOS_TAG]
        return _MARK_OF_UTF8 + self._lines([list(columns)])

    def sentence(self, trellis: Trellis) -> str:
        self._sentences += 1
        width = 4 + len(self._tags) + 1
        rows = [*_totals(trellis), *_tables(trellis), *_counts(trellis)]
        return self._lines([self._sentences, *row, *[""] * (width - len(row))] for row in rows)

    def _lines(self, rows: Iterable[_Row]) -> str:
        out = io.StringIO()
        csv.writer(out, delimiter=self._separator, lineterminator="\n").writerows(rows)
        return out.getvalue()


def _totals(trellis: Trellis) -> Iterator[_Row]:
    yield ["Z", "", "", _number(_exp(trellis.log_z))]
    yield ["log Z", "", "", _number(trellis.log_z)]


def _tables(trellis: Trellis) -> Iterator[_Row]:
    logs = {"alpha": trellis.log_alpha, "beta": trellis.log_beta, "viterbi": trellis.log_viterbi}
    tables = {name: table.exp() for name, table in logs.items() if table is not None}
    tables["posterior"] = trellis.posterior
    tables |= {f"log {name}": table for name, table in logs.items() if table is not None}
    for name, table in tables.items():
        for position, (word, values) in enumerate(zip(trellis.words, table.tolist(), strict=True), 1):
            yield [name, position, _as_text(word), "", *map(_number, values)]


def _counts(trellis: Trellis) -> Iterator[_Row]:
    for before in [BOS_TAG, *trellis.tags]:
        counts = [trellis.transition_counts[before, tag] for tag in [*trellis.tags, EOS_TAG]]
        yield ["transition count", "", _as_text(before), "", *map(_number, counts)]
    for word in dict.fromkeys(trellis.words):
        counts = [trellis.emission_counts[tag, word] for tag in trellis.tags]
        yield ["emission count", "", _as_text(word), "", *map(_number, counts)]


def _exp(log_value: float) -> float:
    return math.exp(log_value) if log_value < 700 else math.inf


def _number(value: float) -> str:
    """A number as a cell. It is empty if infinite, since a spreadsheet would take -inf for a formula."""
    return f"{value:.9g}" if math.isfinite(value) else ""


def _as_text(word: str) -> str:
    """A word as a cell, with a leading apostrophe if a spreadsheet would not take it for text."""
    if _NOT_KEPT_AS_TEXT.fullmatch(word) and not _PLAIN_NUMBER.fullmatch(word):
        return "'" + word
    return word
