"""Tagging INPUT piece by piece, writing each as it is done, so that memory stays flat and a pipe is answered."""

from __future__ import annotations

import logging
import os
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

import torch

from chaintag import compiled
from chaintag.cli import terminal
from chaintag.cli.data import input_reading
from chaintag.cli.model_choice import AnyModel, filled_columns
from chaintag.core.annotation import annotate
from chaintag.core.decoding import Decoding
from chaintag.core.multi_model import MultiModel
from chaintag.core.tagging import Tagging
from chaintag.core.trellis_view import view_trellis
from chaintag.corpora.formats import Record
from chaintag.corpora.formats.raw_lines import RawLines
from chaintag.corpora.reading import Reader, text_of_records
from chaintag.corpora.text import Text
from chaintag.errors import ChaintagError
from chaintag.runtime import distributed, files
from chaintag.scoring.columns import ColumnScorers
from chaintag.scoring.report.observations import Observations
from chaintag.scoring.scorer import Scorer
from chaintag.scoring.trellis_table import TrellisTable

log = logging.getLogger(__name__)

_SAVED_BY_BYTE = 0.2e-6  # seconds
_MANY_ARCS = 10**7  # the plain loops take about a minute for these


def tag_input(model: AnyModel, args: Namespace) -> ColumnScorers:
    multi = MultiModel.of(model)
    columns = filled_columns(model, args)
    reader = Reader(args.input, input_reading(args), eager=True)
    records = reader.records(multi.known.only(columns))
    output_format = reader.output_format(args.output_format)
    written = columns[:1] if output_format == "slash" else columns
    if written != columns:
        log.warning(f"The slash format holds one column, so only {written[0]} is written")
    as_text = reader.writer(output_format)
    how = Decoding(
        args.decoder,
        args.confidence,
        nbest=args.nbest,
        spans="jsonl" in (output_format, reader.format.name if output_format == "same" else None),
        keep_tags=args.keep_tags,
        generator=torch.Generator().manual_seed((args.seed or 0) + distributed.rank()),
    )
    with_spans = {name for name, each in multi.models.items() if how.spans and each.counts.span_rules}
    scorers = ColumnScorers(multi, columns, Observations if args.report else Scorer)
    wants_only_tags = how.is_plain and _is_line_for_line(multi, reader, output_format)
    output_path = args.output_file if distributed.is_first() else os.devnull

    with files.replacing(output_path) as output, _trellis_writer(multi, columns[0], args) as write_trellises:

        def tag(text: Text) -> dict[str, Tagging]:
            taggings = annotate(multi, text, how)
            scorers.add(text, taggings, were_given=args.keep_tags)
            write_trellises(text.of_column(columns[0]))
            return taggings

        def handle_raw(lines: RawLines) -> None:
            (tagging,) = tag(lines.text).values()
            output.write(lines.rewrite(tagging.tags, tagging.tagset))

        def handle(piece: list[Record]) -> None:
            taggings = tag(text_of_records(piece, reader, multi.features))
            results, *more = (taggings[name].for_writing(name in with_spans) for name in written)
            for result, its_more in zip(results, zip(*more, strict=True), strict=bool(more)):
                result.more = its_more
            output.write(as_text(piece, results).encode())
            output.flush()

        with terminal.collecting_rarely(), _choosing_loops(reader):
            reader.feed(records, handle, handle_raw if wants_only_tags else None)
        if not scorers.first.sentences and not reader.source.is_stream:
            raise ChaintagError(f"{args.input} is empty: it holds no sentences")

    if args.output_file != "-":
        log.info(f"Wrote the tags of {scorers.first.tokens:,} tokens to {args.output_file}")
    return scorers


def _choosing_loops(reader: Reader) -> AbstractContextManager[None]:
    """A file's size tells at once whether the compiled loops will pay."""
    if reader.source.is_stream:
        return nullcontext()
    return compiled.foreseen(_SAVED_BY_BYTE * os.path.getsize(reader.source.path))


def _is_line_for_line(multi: MultiModel, reader: Reader, output_format: str) -> bool:
    """Whether one process is to turn lines of words into lines of word/TAG."""
    if not (multi.first and multi.is_plain) or multi.features or distributed.size() > 1:
        return False
    return reader.format.writes(output_format) and reader.may_have_raw_lines(multi.first.counts.tags)


@contextmanager
def _trellis_writer(multi: MultiModel, column: str, args: Namespace) -> Iterator[Callable[[Text], None]]:
    """Gives a function that adds a text's sentences to the --trellis file, if there is one."""
    if not (args.trellis and distributed.is_first()):
        yield lambda text: None
        return
    if column not in multi.models:
        raise ChaintagError("lemmas have no trellis; put another column first in --column")
    model = multi.models[column]
    table = TrellisTable(model.counts.tags, separator="\t" if args.trellis.lower().endswith(".tsv") else ",")

    def write(text: Text) -> None:
        if len(text.words) * len(model.counts.tags) ** 2 > _MANY_ARCS:
            log.warning("--trellis is meant for a few sentences; for this many it is slow, and the table is large")
        for sentence in (text if args.keep_tags else text.untagged()).one_by_one():
            stream.write(table.sentence(view_trellis(model, sentence)).encode())

    with files.replacing(args.trellis) as stream:
        stream.write(table.header().encode())
        yield write
    log.info(f"Wrote the trellis to {args.trellis}")
