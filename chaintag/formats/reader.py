"""Reading one file's sentences, in one streaming pass.

`Reader` detects the format, settles the roles of its columns, and then yields records. After it come the checks on
each record as it is read, and the handling of tags that are whole numbers, which --labels gives names.
"""

from __future__ import annotations

import logging
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from itertools import chain

from chaintag.compiled import Kernels
from chaintag.corpora.metadata import Layout, Origin
from chaintag.corpora.rule_tokenizer import FOR_LETTERS
from chaintag.corpora.strings import NO_TAG_NUMBER
from chaintag.corpora.tags import LARGE_TAGSETS, MOST_TAGS
from chaintag.errors import ChaintagError
from chaintag.files import StrPath
from chaintag.formats import Writer, plausibility, writer
from chaintag.formats.base import (
    LONGEST_TOKEN,
    MOST_TOKENS,
    BadLine,
    Format,
    Record,
    Roles,
    TagRole,
    most,
    split_at_spaces,
)
from chaintag.formats.column_roles import RoleFinder
from chaintag.formats.column_stats import (
    GOLD_NAMES,
    PREDICTED_NAMES,
    ColumnStats,
    Sample,
    column_named_as_tags,
    column_named_like,
)
from chaintag.formats.conllu import EMPTY, STANDARD
from chaintag.formats.detect import detect, open_source, settles_format
from chaintag.formats.documents import Document, Documents, RunningText
from chaintag.formats.export_schema import is_prediction
from chaintag.formats.exports import Exports
from chaintag.formats.options import ModelHints, ReadOptions
from chaintag.formats.slash import RawLines, Slash
from chaintag.formats.source import Preview, Source

log = logging.getLogger(__name__)

BYTES_IN_A_TOKEN = 5  # roughly, in untagged text

_PIECE = 2**18  # tokens held at once
_SAMPLE = 3000  # tokens that the roles are judged from

_is_number = re.compile(r"-?[0-9]+").fullmatch


class Reader:
    """Opens a file and looks at its first lines. `records` then reads it, once."""

    def __init__(self, file: StrPath | Source, read_options: ReadOptions | None = None, eager: bool = False) -> None:
        """Open the file. If `eager`, judge a pipe's format as soon as possible, and not as surely as possible."""
        self.read_options = read_options or ReadOptions()
        is_prose = self.read_options.is_prose
        self.source = file if isinstance(file, Source) else open_source(file, self.read_options)
        self.format: Format = Slash()
        self.layouts: list[Layout] = []  # for each column of tags
        self.unused_columns: list[str] = []  # as --features would name them
        self._hints = ModelHints()
        self._starts_with_tags = False
        self._offer: Callable[[list[str]], bool] | None = None  # offers lines to `RawLines`; true if it took them
        self._is_eager = eager and self.source.is_stream
        self._preview = Preview(self.source, lambda head: self._is_eager and (is_prose or settles_format(head)))

    # Before reading

    @property
    def needs_tagset(self) -> bool:
        """Whether this is mostly untagged text, in which other files' tags decide where a slash splits."""
        return self._first_guess.needs_tagset

    def is_raw_prose(self, hints: ModelHints) -> bool:
        """Whether this is untagged text that has not been tokenized as the model's words were."""
        if not (self.needs_tagset and self.read_options.format == "auto"):
            return False
        return bool(plausibility.sign_of_prose(ColumnStats(list(map(split_at_spaces, self._preview.head))), hints))

    def labelled_documents(self) -> Iterator[Document]:
        """The file's documents that have spans but no tokens, as far as they can be seen without reading it."""
        format = self._first_guess
        if isinstance(format, Documents) and not format.has_fields:
            with suppress(BadLine):  # reading will report it
                yield from (each for each in format.documents(self._preview.ahead()) if each.labels and not each.tokens)

    def gold_and_predicted_columns(self) -> list[int]:
        """Return the gold and the predicted tags' columns, counting from 1, or nothing if the file cannot have both.

        They are the ones that a header names, or else the table's last two that are not empty.
        """
        format = self._first_guess
        if not format.may_hold_predictions:
            return []
        sample = Sample(format, self._first_records(format.cut), self.source.name)
        filled = [column for column in range(format.width) if not sample[column].is_blank]
        if len(filled) <= 2:
            return []
        predicted = column_named_like(PREDICTED_NAMES, format.names)
        gold = column_named_like(GOLD_NAMES, format.names) if predicted is None else column_named_as_tags(format.names)
        unnamed = [column for column in filled if column not in (gold, predicted)]
        if predicted is None:
            predicted = unnamed.pop()
        if gold is None or gold == predicted:
            gold = unnamed.pop()
        return [gold + 1, predicted + 1]

    # Reading

    def records(self, hints: ModelHints | None = None) -> Iterator[Record]:
        """Settle the `format`, its roles and the `layouts`, and return an iterator over the file's records."""
        hints = hints or ModelHints()
        self._hints = replace(hints, tags=frozenset(hints.tags))
        self.format = self._detect(self._hints)
        if isinstance(self.format, RunningText):
            self.format.tokenizer = hints.tokenizer_or_rules(self.format.default_rules, self.read_options.format)
            self.format.is_streaming = self._is_eager
        try:
            self._settle_roles()
        except BadLine as error:
            raise self.source.error(*error.args) from None
        return _checked(self.format.read(self._lines()), self.format, self.source, self.read_options, self._hints)

    def feed(
        self,
        records: Iterator[Record],
        handle: Callable[[list[Record]], None],
        handle_raw: Callable[[RawLines], None] | None = None,
        kernels: Kernels = None,
        tokens_at_once: int | None = None,
    ) -> None:
        """Pass the `records` to `handle` in pieces of `tokens_at_once`, or sooner whenever a pipe falls silent.

        With `handle_raw`, pieces that the `kernels` can read go there instead, in their turn.
        """
        piece: list[Record] = []
        size = 0

        def flush() -> None:
            nonlocal piece, size
            if piece:
                handle(piece)
                piece, size = [], 0

        def offer(lines: list[str]) -> bool:
            assert handle_raw and isinstance(self.format, Slash)
            raw = RawLines.read(lines, self.format.split, kernels)
            if raw:
                flush()
                handle_raw(raw)
            return bool(raw)

        self.source.on_wait = flush
        if handle_raw and kernels:
            self._offer = offer
        for record in records:
            piece.append(record)
            size += len(record.words) + 1
            if size >= (tokens_at_once or _PIECE):
                flush()
        flush()

    @property
    def tag_roles(self) -> tuple[TagRole, ...]:
        assert self.format.roles
        return self.format.roles.tags

    @property
    def flags_used(self) -> set[str]:
        """Which of --labels and --unlabelled mean anything for this file."""
        used = {"labels"} if any(role.numbered for role in self.tag_roles) else set()
        if isinstance(self.format, Exports) and self.format.layer.has_numbered_types:
            used.add("labels")
        if isinstance(self.format, Documents) and self.format.name not in ("markup", "text"):
            used.add("unlabelled")
        return used

    def origin_of(self, record: Record) -> Origin:
        kept = (self.format, record) if self.read_options.as_documents else None
        return Origin(self.source.name, record.line, record.rows, self.format.id_of(record), kept)

    def may_have_raw_lines(self, tags: Iterable[str]) -> bool:
        """Whether `RawLines` might read some of this file, and could write it with these tags."""
        format = self.format
        if self.source.is_stream or self._starts_with_tags or type(format) is not Slash:
            return False
        return format.width == 2 and all(map(format.split.holds, tags))

    # Writing

    def output_format(self, asked: str) -> str:
        """The format `asked` for, unless that is `same` and this format has no room for the model's columns."""
        if asked != "same" or self.format.holds_several_columns or not self._hints.columns:
            return asked
        if self.format.name in ("jsonl", "json"):
            return "jsonl"
        return "conllu" if any(hints.layout.conllu for hints in self._hints.columns.values()) else "columns"

    def writer(self, output_format: str) -> Writer:
        """Return the function that writes this file's records in an output format, once they are tagged."""
        if columns := self._hints.columns:
            in_conllu = [hints.conllu_column(name) or hints.misc_key(name) for name, hints in columns.items()]
            return writer(
                output_format, self.format if self.format.holds_several_columns else None, list(columns), in_conllu
            )
        asked = (self.read_options.column or "").lower()
        column = asked if asked in STANDARD else self._hints.layout.conllu or "upos"
        return writer(output_format, self.format, in_conllu=[column])

    # The steps of reading

    @cached_property
    def _first_guess(self) -> Format:
        """The format, as it seems before any other file has been read."""
        return self._detect(ModelHints())

    @property
    def _labels(self) -> tuple[str, ...]:
        return self.read_options.labels or self._hints.layout.labels or ()

    def _detect(self, hints: ModelHints) -> Format:
        try:
            format = detect(self._preview, self.read_options, hints)
        except BadLine as error:
            self.source.refuse_nul()
            raise self.source.error(*error.args) from None
        if isinstance(format, Documents):
            format.read_options = replace(self.read_options, labels=self._labels)
            if hints.columns:  # then the output is tokens
                format.read_options = replace(format.read_options, copies_labels=False)
        return format

    def _settle_roles(self) -> None:
        """Give each column its role from a sample, log how the file is read, and warn if that looks wrong."""
        sample = Sample(self.format, self._first_records(self.format.cut), self.source.name)
        finder = RoleFinder(sample, self.read_options, _with_label_numbers(self._hints, self._labels))
        self.format.roles = finder.roles
        self.unused_columns = finder.unused_columns()
        tags = [replace(role, meanings={}) if self._feats_may_come_later(role) else role for role in self.tag_roles]
        self.format.roles = replace(finder.roles, tags=tuple(tags))
        if self._labels:
            self.format.roles = _with_label_names(self.format.roles, sample, self._labels)
        self.layouts = [self._layout(sample, finder.roles.word, role.column) for role in finder.roles.tags]
        log.info(f"Reading {self.source.name}: {finder.description()}")
        records = self._first_records(self.format.read)
        self._starts_with_tags = any(record.tags for record in records)
        for warning in sample.warnings:
            log.warning(warning)
        warnings = plausibility.check_sample(records, self.format, self.read_options, self._hints)
        for warning in chain(warnings, plausibility.check_lemmas(sample, finder.roles)):
            log.warning(f"{self.source.name}: {warning}")

    def _feats_may_come_later(self, role: TagRole) -> bool:
        """Whether a FEATS column that is all `_` so far has values further on. A pipe cannot be searched.

        If it has, `_` means that a word has no morphological features, and not that its tag is missing.
        """
        format = self.format
        if not (role.meanings and format.treebank_name(role.column) == "feats"):
            return False
        records = format.cut(self._preview.ahead())
        return any(set(format.column(record, role.column) or ()) - {EMPTY} for record in records)

    def _layout(self, sample: Sample, word: int, tag: int) -> Layout:
        """What a model of one column must remember of this file, to read and write others like it."""
        format = self.format
        layout = Layout() if sample.is_fixed else format.layout_of(word, tag)
        layout = layout._replace(labels=self._labels if "labels" in self.flags_used else None)
        if format.column_of_letters is not None:
            return layout._replace(rules=FOR_LETTERS)
        if isinstance(format, Exports) and format.layer.example is not None and not is_prediction(format.layer.path):
            layout = layout._replace(spans_layer=format.layer.as_json())
        if isinstance(format, Documents) and not (self._hints.tokenizer or any(map(format.passage_of, sample.records))):
            layout = layout._replace(rules=self._hints.layout.rules or format.default_rules)
        return layout

    def _first_records(self, read: Callable[..., Iterator[Record]]) -> list[Record]:
        """The first sentences, as `read` gives them. A bad line ends them, and is reported when reading reaches it."""
        sample = []
        size = 0
        with suppress(BadLine):
            for record in read(enumerate(self._preview.head, 1)):
                if record.columns and record.columns[0]:
                    sample.append(record)
                    size += len(record.columns[0])
                if size >= _SAMPLE:
                    break
        return sample

    def _lines(self) -> Iterator[tuple[int, str]]:
        """The lines that `RawLines` does not take, with their numbers."""
        blocks: Iterator[list[str]] = self._preview.blocks()
        number = 1
        for lines in _join_blocks(blocks, _PIECE * BYTES_IN_A_TOKEN) if self._offer else blocks:
            if not (self._offer and self._offer(lines)):
                yield from enumerate(lines, number)
            number += len(lines)


def _join_blocks(blocks: Iterable[list[str]], characters: int) -> Iterator[list[str]]:
    """Join blocks of lines into ones of at least so many `characters`, but for the last."""
    lines: list[str] = []
    size = 0
    for block in blocks:
        lines += block
        size += sum(map(len, block)) + len(block)
        if size >= characters:
            yield lines
            lines, size = [], 0
    yield lines


# Checking each record


def _checked(
    records: Iterator[Record], format: Format, source: Source, read_options: ReadOptions, hints: ModelHints
) -> Iterator[Record]:
    """Pass the records on, refusing any that breaks a limit, and at the end log what was odd about the file."""
    assert format.roles
    tags: set[str | None] = {None}
    first = format.roles.tags[0]
    has_no_limit = format.treebank_name(first.column) in LARGE_TAGSETS
    token_count = 0
    first_untagged = 0  # the first line that has just one token and no tag, which may be a stray line
    try:
        for record in records:
            if not isinstance(format, Documents):
                source.refuse_nul()
            _check_limits(record, source)
            if first.numbered:
                _check_named(record, first.numbered)
            if record.tags and not first.are_lemmas:
                tags.update(record.tags)
                if len(tags) - 1 > MOST_TAGS and not has_no_limit:
                    raise BadLine(record.line, f"over {MOST_TAGS:,} different tags; is the tag in another --column?")
            token_count += len(record.words)
            if not first_untagged and record.rows and None in (record.tags or [None]):
                first_untagged = record.line_of(record.tags.index(None) if record.tags else 0)
            yield record
    except BadLine as error:
        raise source.error(*error.args) from None

    tagset = {tag for tag in tags if tag is not None}
    if first_untagged and tagset:
        log.warning(f"{source.name} is only partly tagged; the first word with no tag is on line {first_untagged}")
    for warning in plausibility.check_tagset(tagset, token_count, read_options, hints):
        log.warning(f"{source.name}: {warning}")
    bad_records = format.bad_records.notes(source.place, not read_options.to_redact) if format.bad_records else ()
    for level, note in chain(bad_records, format.notes()):
        log.log(level, f"{source.name}: {note}")


def _check_limits(record: Record, source: Source) -> None:
    words = record.words
    if len(words) > MOST_TOKENS:
        raise BadLine(record.line, f"a sentence of over {MOST_TOKENS:,} tokens; are the sentence breaks missing?")
    if source.longest_block > LONGEST_TOKEN and len(longest := max(words, key=len, default="")) > LONGEST_TOKEN:
        cause = f"a token of over {LONGEST_TOKEN:,} characters; is this text, with spaces between words?"
        raise BadLine(record.line_of(words.index(longest)), cause)


def _check_named(record: Record, labels: tuple[str, ...]) -> None:
    """Refuse a numbered tag that --labels gives no name."""
    for token, tag in enumerate(record.tags or ()):
        if tag and _is_number(tag) and tag not in labels:
            cause = f"the tag {tag} has no name; --labels has {len(labels)}, for the tags 0 to {len(labels) - 1}"
            raise BadLine(record.line_of(token), cause)


# Tags that are whole numbers


def _with_label_numbers(hints: ModelHints, labels: Sequence[str]) -> ModelHints:
    """Return hints in which the model's tags may also be written as their numbers among these labels."""
    if labels and hints.tags and all(map(_is_number, hints.tags)) and not all(map(_is_number, labels)):
        raise ChaintagError("--labels contradicts the model, which was trained on the bare numbers; train it anew")

    def extended(of_column: ModelHints) -> ModelHints:
        numbers = [str(number) for number, label in enumerate(labels) if label in of_column.tags]
        return replace(of_column, tags={*of_column.tags, *numbers})

    return replace(extended(hints), columns={name: extended(each) for name, each in hints.columns.items()})


def _with_label_names(roles: Roles, sample: Sample, labels: Sequence[str]) -> Roles:
    """Return roles that read each number as its label. A lone column of tags may have its numbers only further on."""
    numbered = [role for role in roles.tags if most(sample[role.column].values, _is_number)]
    if len(numbered) > 1:
        raise sample.error("--labels names the tags of one column, but several of these have numbers; choose one")
    meanings = {NO_TAG_NUMBER: None} | {str(number): label for number, label in enumerate(labels)}
    named = [
        replace(role, meanings={**role.meanings, **meanings}, numbered=tuple(labels) if numbered else ())
        if role in numbered or (len(roles.tags) == 1 and not sample[role.column].values)
        else role
        for role in roles.tags
    ]
    return replace(roles, tags=tuple(named))
