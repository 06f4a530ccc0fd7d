"""Tagging INPUT piece by piece, writing each as it is done, so that memory stays flat and a pipe is answered."""

from __future__ import annotations

import logging
import os
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch

from chaintag.cli.data import input_reading
from chaintag.core.decoding import Decoding, decode
from chaintag.core.trellis_view import view_trellis
from chaintag.corpora.formats import Record
from chaintag.corpora.reading import Reader, text_of_records
from chaintag.corpora.text import Text
from chaintag.errors import ChaintagError
from chaintag.models.tagger import Tagger
from chaintag.runtime import distributed, files
from chaintag.scoring.report.observations import Observations
from chaintag.scoring.scorer import Scorer
from chaintag.scoring.trellis_table import TrellisTable

log = logging.getLogger(__name__)

_PIECE = 2**18  # tokens held at once
_MANY_ARCS = 10**7  # the plain loops take about a minute for these


def tag_input(model: Tagger, args: Namespace) -> Scorer:
    reader = Reader(args.input, input_reading(args), eager=True)
    records = reader.records(model.known)
    as_text = reader.writer(args.output_format)
    writes_json = "jsonl" in (args.output_format, reader.format.name if args.output_format == "same" else None)
    how = Decoding(
        args.decoder,
        args.confidence,
        nbest=args.nbest,
        spans=writes_json and bool(model.counts.span_rules),
        keep_tags=args.keep_tags,
        generator=torch.Generator().manual_seed((args.seed or 0) + distributed.rank()),
    )
    scorer = Observations(model) if args.report else Scorer(model)
    output_path = args.output_file if distributed.is_first() else os.devnull

    with files.replacing(output_path) as output, _trellis_writer(model, args) as write_trellises:

        def handle(piece: list[Record]) -> None:
            text = text_of_records(piece, model.settings.features)
            tagging = decode(model, text, how)
            scorer.add_tagging(text.untagged() if args.keep_tags else text, tagging)  # a given tag is no achievement
            scorer.add_probability(text)
            output.write(as_text(piece, tagging.for_writing(how.spans)).encode())
            output.flush()
            write_trellises(text)

        reader.feed(records, handle, _PIECE)
        if not scorer.sentences and not reader.source.is_stream:
            raise ChaintagError(f"{args.input} is empty: it holds no sentences")

    if args.output_file != "-":
        log.info(f"Wrote the tags of {scorer.tokens:,} tokens to {args.output_file}")
    return scorer


@contextmanager
def _trellis_writer(model: Tagger, args: Namespace) -> Iterator[Callable[[Text], None]]:
    """Gives a function that adds a text's sentences to the --trellis file, if there is one."""
    if not (args.trellis and distributed.is_first()):
        yield lambda text: None
        return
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
