"""Tagging INPUT, and the options with which the flags say to read files.

INPUT is tagged piece by piece, and each piece is written when it is done, so memory stays flat and a pipe gets its
answer at once. With `--uncertain`, only the best records are kept as the pieces stream by.
"""

from __future__ import annotations

import logging
import os
from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from itertools import count
from operator import attrgetter
from typing import Any

from chaintag import files, process
from chaintag.cli import terminal
from chaintag.cli.flags import ANNOTATION_TOOLS
from chaintag.cli.saved_model import filled_columns
from chaintag.compiled import Job, Kernels
from chaintag.corpora.partial import spans_by_type, with_other_types_open
from chaintag.corpora.spans import SpanTags
from chaintag.corpora.tags import abbreviate_list
from chaintag.corpora.text import TokenTable
from chaintag.errors import ChaintagError
from chaintag.formats.base import Format, Record, Tagged
from chaintag.formats.load import read_files, text_of_records, warn_of_unused_flags
from chaintag.formats.options import PROSE, ReadOptions
from chaintag.formats.output import Output, Part, tagged_output
from chaintag.formats.reader import BYTES_IN_A_TOKEN, Reader
from chaintag.formats.redaction import redacted_output
from chaintag.formats.slash import RawLines
from chaintag.formats.tool_output import output_for_tool
from chaintag.inference.decode import DecodeOptions, Tagging
from chaintag.inference.pipeline import Pipeline
from chaintag.inference.uncertain import Candidate, UncertaintySampler, are_labelled, token_uncertainties
from chaintag.scoring.scorer import ColumnScorers

log = logging.getLogger(__name__)

_TOKENS_TO_EXPLAIN_AT_ONCE = 2**12  # few, since each explanation has dozens of terms


def tag_input(model: Pipeline[Any], args: Namespace) -> ColumnScorers:
    """Tag INPUT, write the output, and return the scores."""
    if files.was_learned_from(args.eval_file, model.runs):
        raise ChaintagError(f"will not write to {args.eval_file}, which the model learned from")
    output_path = args.output_file if process.is_first() else os.devnull

    with model.suitable_threads(), _trellis_writer(model, args) as write_trellis:
        tagger = _PieceTagger(model, args, write_trellis)
        source = tagger.reader.source
        job = Job(0 if source.is_stream else os.path.getsize(source.path) / BYTES_IN_A_TOKEN)

        writing = files.writing_parts(output_path, tagger.output.is_folder)
        keeping = keeping_earlier_choice(output_path) if args.uncertain else nullcontext()
        with keeping, writing as write, model.using_job(job), terminal.collecting_rarely():
            tagger.tag_all(write, job.kernels)
            if not tagger.scorers.first.sentences and not source.is_stream:
                raise ChaintagError(f"{args.input} is empty: it holds no sentences")
            if not args.uncertain:
                files.keep_if_learned_from(output_path, model.runs)
        if model.patterns:
            log.info(f"Matches of its rules: {tagger.rule_matches:,}")
        if args.output_file != "-":
            what = "them" if args.uncertain else f"the tags of {tagger.scorers.first.tokens:,} tokens"
            log.info(f"Wrote {what} to {args.output_file}")
    return tagger.scorers


def read_options_of_flags(args: Namespace) -> ReadOptions:
    """Return the options that the flags give for every file."""
    return ReadOptions.from_python(
        args.format, args.column, args.encoding, args.word_column, args.labels, args.unlabelled
    )


def read_options_for_training(args: Namespace) -> ReadOptions:
    """Return the options for the training and dev files. A --format of prose applies to INPUT alone."""
    return replace(read_options_of_flags(args), format="auto" if args.format in PROSE else args.format)


def read_options_for_input(args: Namespace) -> ReadOptions:
    """Return the options for INPUT."""
    read_options = replace(
        read_options_of_flags(args), to_tag=True, keep_tags=args.keep_tags, with_origins=bool(args.report)
    )
    as_documents = args.redact or args.output_format in ANNOTATION_TOOLS
    writes_documents = args.output_format in ("same", *ANNOTATION_TOOLS) and not (args.redact or args.uncertain)
    copies_labels = args.keep_tags and writes_documents and not args.input_is_partial
    read_options = replace(read_options, is_partial=args.input_is_partial)
    read_options = replace(read_options, to_redact=args.redact, as_documents=as_documents, copies_labels=copies_labels)
    # In a pool of texts to choose from, an empty list of spans is one that is waiting to be labelled.
    return replace(read_options, unlabelled=args.unlabelled or "raw") if args.uncertain else read_options


class _PieceTagger:
    """Tags, scores and writes each piece of INPUT that the reader hands over."""

    def __init__(self, model: Pipeline[Any], args: Namespace, write_trellis: Callable[[TokenTable], None]) -> None:
        self._model = model
        self._write_trellis = write_trellis
        self.rule_matches = 0
        columns = filled_columns(model, args)
        self._labelled_types = _types_in_input(model, args) if args.input_is_partial else None
        self.reader = reader = Reader(args.input, read_options_for_input(args), eager=True)
        self._records = reader.records(model.hints.only(columns))
        if not args.train:
            warn_of_unused_flags([reader], read_options_of_flags(args), reader.source.name)
        self.scorers = ColumnScorers(model, columns, for_report=bool(args.report))

        self._output_format = args.output_format
        self.output = output = _choose_output(reader, model, args)
        with_spans = [name for name in columns if name in model.models and model.models[name].counts.span_rules]
        if args.redact and not with_spans:
            raise ChaintagError("--redact needs a model whose tags mark spans, as B-PER and I-PER would")
        self._written_columns = columns
        if len(columns) > 1 and not output.holds_several_columns:
            self._written_columns = (with_spans if output.needs_spans and with_spans else columns)[:1]
            name = "--redact" if args.redact else f"The {args.output_format} format"
            log.warning(f"{name} holds one column, so only {self._written_columns[0]} is written")

        self._with_spans = with_spans if output.needs_spans else []
        self._selection = _UncertainRecords(args.uncertain, reader.format) if args.uncertain else None
        self._with_confidence = args.confidence or (output.needs_confidence and bool(with_spans))
        self._options = DecodeOptions(
            args.decoder,
            confidence=bool(self._with_confidence or args.report or args.uncertain),
            nbest=args.nbest,
            spans=output.needs_spans or bool(args.report),
            keep_tags=args.keep_tags,
            explain=args.explain,
            generator=_sample_generator(args),
        )

    def tag_all(self, write: Callable[[Iterable[Part]], None], kernels: Kernels) -> None:
        """Tag the whole of INPUT, and `write` the output."""

        def handle(piece: list[Record]) -> None:
            text = text_of_records(piece, self.reader, self._model.features)
            if self._labelled_types is not None:
                text = with_other_types_open(text, self._labelled_types, self._model.first_model.all_tags)
            taggings = self._tag(text)
            if self._selection:
                uncertainties = text.split(token_uncertainties(taggings).tolist())
                labelled = are_labelled(text, self._model, taggings).tolist()
                self._selection.add(piece, self._results(taggings), uncertainties, labelled)
            else:
                write(self.output.spell(piece, self._results(taggings)))

        def handle_raw(lines: RawLines) -> None:
            (tagging,) = self._tag(lines.text).values()
            write([("", lines.rewrite(tagging.tags, tagging.tagset))])

        at_once = _TOKENS_TO_EXPLAIN_AT_ONCE if self._options.explain else None
        self.reader.feed(self._records, handle, handle_raw if self._is_line_for_line() else None, kernels, at_once)
        if self._selection:
            write(self.output.spell(*self._selection.chosen()))
        write(self.output.finish())

    def _tag(self, text: TokenTable) -> dict[str, Tagging]:
        taggings = self.scorers.tag_and_score(text, self._options)
        self.rule_matches += sum(tagging.rule_matches for tagging in taggings.values())
        self._write_trellis(text)
        return taggings

    def _results(self, taggings: dict[str, Tagging]) -> list[Tagged]:
        """Return what is to be written of each sentence."""
        if not self._with_confidence:  # confidence may have been computed only for --report or --uncertain
            taggings = {name: replace(each, confidence=None, span_confidence=None) for name, each in taggings.items()}
        results, *more = (taggings[name].for_writing(name in self._with_spans) for name in self._written_columns)
        if more:
            for result, *other_columns in zip(results, *more, strict=True):
                result.more = other_columns
        return results

    def _is_line_for_line(self) -> bool:
        """Whether the fast path applies: one process turns lines of words into lines of word/TAG, and nothing more."""
        model, reader = self._model, self.reader
        if not (self._options.is_plain and model.is_plain) or model.features or process.world_size() > 1:
            return False
        is_rewritten = reader.format.writes(self._output_format) and not reader.read_options.to_redact
        return is_rewritten and reader.may_have_raw_lines(model.first_model.all_tags)


def _types_in_input(model: Pipeline[Any], args: Namespace) -> set[str]:
    """Return the types that a partial INPUT is labelled for. The model adds its other types."""
    if not (model.is_plain and model.first_model.counts.span_rules):
        raise ChaintagError("--partial needs a model of one column, whose tags mark spans")
    labelled = set(spans_by_type(read_files([args.input], read_options_for_input(args), model.hints)))
    if others := sorted(SpanTags(model.first_model.all_tags).types - labelled):
        log.info(f"{args.input} keeps its labels, and gains guesses of {abbreviate_list(others)}, for you to correct")
    else:
        log.warning(f"{args.input} has each of the model's types already, so --partial adds none")
    return labelled


def _choose_output(reader: Reader, model: Pipeline[Any], args: Namespace) -> Output:
    if args.redact:
        return redacted_output(reader.format)
    if args.output_format in ANNOTATION_TOOLS:
        path = "" if args.uncertain else args.output_file  # a selection needs its own texts, and so a folder
        return output_for_tool(args.output_format, reader.format, model.hints, path)
    return tagged_output(reader, args.output_format)


def _trellis_writer(model: Any, args: Namespace) -> AbstractContextManager[Callable[[TokenTable], None]]:
    """Return a context that yields a function to write a text's trellises. Without --trellis, it does nothing."""
    if not (args.trellis and process.is_first()):
        return nullcontext(lambda text: None)
    from chaintag.cli.trellis_csv import trellis_writer

    return trellis_writer(model, args)


def _sample_generator(args: Namespace) -> Any:
    """Return the seeded `torch.Generator` for `--decoder sample`, or None for any other decoder."""
    if args.decoder != "sample":
        return None
    import torch

    return torch.Generator().manual_seed((args.seed or 0) + process.rank())


# `--uncertain`


class _UncertainRecords:
    """The `n` records most worth labelling, and whatever their format needs around them.

    `add` each piece of the file, and then write what is `chosen`.
    """

    def __init__(self, n: int, format: Format) -> None:
        self._n = n
        self._format = format
        self._choice: UncertaintySampler[_Entry] = UncertaintySampler(n)
        self._frame: list[_Entry] = []
        self._numbers = count()
        self._unfinished = _Entry(next(self._numbers))

    def add(
        self,
        piece: Iterable[Record],
        results: Iterable[Tagged],
        uncertainties: Iterable[list[float]],
        labelled: Iterable[bool],
    ) -> None:
        """Consider a piece. The other arguments have an item for each of its records that has words."""
        candidates = []
        for entry in self._finished_entries(piece, zip(results, uncertainties, labelled, strict=True)):
            if entry.results:
                words = [word for record in entry.records for word in record.words]
                candidates.append(Candidate(entry, words, entry.uncertainties, all(entry.are_labelled)))
            elif self._format.is_header_or_footer(entry.records[0]):
                self._frame.append(entry)
        self._choice.add(candidates)

    def chosen(self) -> tuple[list[Record], list[Tagged]]:
        """Return the records to write, in the file's order, and their results."""
        best = self._choice.best()
        tokens = sum(len(entry.uncertainties) for entry in best)
        too_few = "all the distinct ones that there are: " if len(best) < self._n else ""
        log.info(f"Chose {too_few}{len(best):,} records with {tokens:,} tokens")
        entries = sorted([*best, *self._frame], key=attrgetter("number"))
        records = [record for entry in entries for record in entry.records]
        return records, [result for entry in entries for result in entry.results]

    def _finished_entries(
        self, piece: Iterable[Record], outcomes: Iterator[tuple[Tagged, list[float], bool]]
    ) -> Iterator[_Entry]:
        """Group the records into entries. The last entry may be left for the next piece to finish."""
        for record in piece:
            entry = self._unfinished
            entry.records.append(record)
            if record.words:
                result, uncertainties, is_labelled = next(outcomes)
                entry.are_labelled.append(is_labelled)
                entry.results.append(result)
                entry.uncertainties += uncertainties
            if self._format.is_last_of_its_text(record):
                self._unfinished = _Entry(next(self._numbers))
                yield entry


@dataclass
class _Entry:
    """The unit that is chosen or dropped: a text of one or more sentences, or a part of the file's frame."""

    number: int
    records: list[Record] = field(default_factory=list)
    results: list[Tagged] = field(default_factory=list)  # one for each record that has words
    uncertainties: list[float] = field(default_factory=list)  # one for each token
    are_labelled: list[bool] = field(default_factory=list)  # one for each result


@contextmanager
def keeping_earlier_choice(path: str) -> Iterator[None]:
    """Set aside the file of records to correct that the block replaces, since someone may have corrected it.

    A file that comes out just as it was has no corrections, and its guesses must not pass for some.
    """
    is_at_risk = os.path.isfile(path) and not files.is_stream(path) and os.path.getsize(path)
    if not is_at_risk or path.endswith(".output"):
        yield
        return
    earlier = files.set_aside(path)
    try:
        yield
    finally:
        if files.sha256(earlier) == files.sha256(path):
            earlier.unlink()
        else:
            log.warning(
                f"{path} may hold corrections, so it is kept as {earlier}; if it does, train on that from now on"
            )
