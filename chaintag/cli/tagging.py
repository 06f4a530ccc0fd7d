"""Tagging INPUT piece by piece, writing each as it is done, so that memory stays flat and a pipe is answered."""

from __future__ import annotations

import logging
import os
from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from itertools import count
from operator import attrgetter
from typing import Any, BinaryIO

from chaintag import files, process
from chaintag.cli import terminal
from chaintag.cli.saved_model import filled_columns
from chaintag.compiled import Job, Kernels
from chaintag.corpora.text import TokenTable
from chaintag.errors import ChaintagError
from chaintag.formats.base import Format, Record, Tagged
from chaintag.formats.load import text_of_records, warn_of_idle_flags
from chaintag.formats.options import ReadOptions
from chaintag.formats.reader import BYTES_IN_A_TOKEN, Reader
from chaintag.formats.slash import RawLines
from chaintag.inference.decode import DecodeOptions, Tagging
from chaintag.inference.pipeline import Pipeline
from chaintag.inference.uncertain import Candidate, Choice, are_labelled, token_uncertainties
from chaintag.scoring.scorer import ColumnScorers

log = logging.getLogger(__name__)


# `--uncertain`: keeping only the best records of INPUT as it streams by, and what its format needs around them.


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


# Tagging INPUT piece by piece, writing each as it is done, so that memory stays flat and a pipe is answered.


_TOKENS_TO_EXPLAIN_AT_ONCE = 2**12  # each has dozens of terms


def read_options_of_flags(args: Namespace) -> ReadOptions:
    """What the flags say of every file."""
    return ReadOptions.from_python(
        args.format, args.column, args.encoding, args.word_column, args.labels, args.unlabelled
    )


def read_options_for_training(args: Namespace) -> ReadOptions:
    """How to read the training and dev files. `--format text` is for INPUT alone."""
    return replace(read_options_of_flags(args), format="auto" if args.format == "text" else args.format)


def read_options_for_input(args: Namespace) -> ReadOptions:
    read_options = replace(
        read_options_of_flags(args), to_tag=True, keep_tags=args.keep_tags, with_origins=bool(args.report)
    )
    # In a pool of texts to choose from, an empty list of spans is one that is waiting to be labelled.
    return replace(read_options, unlabelled=args.unlabelled or "raw") if args.uncertain else read_options


def tag_input(model: Pipeline[Any], args: Namespace) -> ColumnScorers:
    """Tag INPUT, write the output, and return the scores."""
    if files.was_learned_from(args.eval_file, model.runs):
        raise ChaintagError(f"will not write to {args.eval_file}, which the model learned from")
    with model.suitable_threads(), _any_trellis_writer(model, args) as observe:
        return _tag_input(model, args, observe)


def _any_trellis_writer(model: Any, args: Namespace) -> AbstractContextManager[Callable[[TokenTable], None]]:
    if not (args.trellis and process.is_first()):
        return nullcontext(lambda text: None)
    from chaintag.cli.trellis_csv import trellis_writer

    return trellis_writer(model, args)


def _generator_of_samples(args: Namespace) -> Any:
    if args.decoder != "sample":
        return None
    import torch

    return torch.Generator().manual_seed((args.seed or 0) + process.rank())


def _tag_input(model: Pipeline[Any], args: Namespace, observe: Callable[[TokenTable], None]) -> ColumnScorers:
    tagger = _PieceTagger(model, args, observe)
    source = tagger.reader.source
    job = Job(0 if source.is_stream else os.path.getsize(source.path) / BYTES_IN_A_TOKEN)
    output_path = args.output_file if process.is_first() else os.devnull

    with files.replacing(output_path) as output, model.doing(job), terminal.collecting_rarely():
        tagger.tag_all(output, job.kernels)
        if not tagger.scorers.first.sentences and not source.is_stream:
            raise ChaintagError(f"{args.input} is empty: it holds no sentences")
        if args.uncertain:
            _keep_earlier_choice(output_path)
        else:
            files.keep_if_learned_from(output_path, model.runs)
    if args.output_file != "-":
        what = "them" if args.uncertain else f"the tags of {tagger.scorers.first.tokens:,} tokens"
        log.info(f"Wrote {what} to {args.output_file}")
    return tagger.scorers


def _keep_earlier_choice(path: str) -> None:
    """Set aside what --uncertain is about to replace, since someone may have corrected it."""
    if os.path.isfile(path) and not files.is_stream(path) and os.path.getsize(path) and not path.endswith(".output"):
        log.warning(f"{path} may hold corrections, so it is kept as {files.set_aside(path)}; train on that from now on")


class _PieceTagger:
    """Tags, scores and writes each piece of INPUT that the reader hands over."""

    def __init__(self, model: Pipeline[Any], args: Namespace, observe: Callable[[TokenTable], None]) -> None:
        self._model = model
        self._observe = observe
        columns = filled_columns(model, args)
        self.reader = reader = Reader(args.input, read_options_for_input(args), eager=True)
        self._records = reader.records(model.hints.only(columns))
        if not args.train:
            warn_of_idle_flags([reader], read_options_of_flags(args), reader.source.name)
        self.scorers = ColumnScorers(model, columns, for_report=bool(args.report))

        self._output_format = reader.output_format(args.output_format)
        self._written = columns[:1] if self._output_format == "slash" else columns
        if self._written != columns:
            log.warning(f"The slash format holds one column, so only {columns[0]} is written")
        self._as_text = reader.writer(self._output_format)

        writes_spans = reader.format.holds_spans if self._output_format == "same" else self._output_format == "jsonl"
        self._with_spans = {name for name, each in model.models.items() if writes_spans and each.counts.span_rules}
        self._selection = Selection(args.uncertain, reader.format) if args.uncertain else None
        self._with_confidence = args.confidence
        self._options = DecodeOptions(
            args.decoder,
            confidence=bool(args.confidence or args.report or args.uncertain),
            nbest=args.nbest,
            spans=writes_spans or bool(args.report),
            keep_tags=args.keep_tags,
            explain=args.explain,
            generator=_generator_of_samples(args),
        )

    def tag_all(self, output: BinaryIO, kernels: Kernels) -> None:
        def write(content: bytes) -> None:
            output.write(content)
            output.flush()

        def handle(piece: list[Record]) -> None:
            text = text_of_records(piece, self.reader, self._model.features)
            taggings = self._tag(text)
            if self._selection:
                doubts = text.split(token_uncertainties(taggings).tolist())
                labelled = are_labelled(text, self._model, taggings).tolist()
                self._selection.add(piece, self._results(taggings), doubts, labelled)
            else:
                write(self._as_text(piece, self._results(taggings)).encode())

        def handle_raw(lines: RawLines) -> None:
            (tagging,) = self._tag(lines.text).values()
            write(lines.rewrite(tagging.tags, tagging.tagset))

        at_once = _TOKENS_TO_EXPLAIN_AT_ONCE if self._options.explain else None
        self.reader.feed(self._records, handle, handle_raw if self._is_line_for_line() else None, kernels, at_once)
        if self._selection:
            write(self._as_text(*self._selection.chosen()).encode())

    def _tag(self, text: TokenTable) -> dict[str, Tagging]:
        taggings = self.scorers.tag_and_score(text, self._options)
        self._observe(text)
        return taggings

    def _results(self, taggings: dict[str, Tagging]) -> list[Tagged]:
        """What is to be written of each sentence."""
        if not self._with_confidence:  # it may have been found for some other use
            taggings = {name: replace(each, confidence=None, span_confidence=None) for name, each in taggings.items()}
        results, *more = (taggings[name].for_writing(name in self._with_spans) for name in self._written)
        if more:
            for result, *its_more in zip(results, *more, strict=True):
                result.more = its_more
        return results

    def _is_line_for_line(self) -> bool:
        """Whether one process is to turn lines of words into lines of word/TAG, and nothing more."""
        model, reader = self._model, self.reader
        if not (self._options.is_plain and model.is_plain) or model.features or process.size() > 1:
            return False
        return reader.format.writes(self._output_format) and reader.may_have_raw_lines(model.lead.counts.tags)
