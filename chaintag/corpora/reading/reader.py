"""A file's sentences, in one streaming pass."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import chain

from chaintag.compiled import Loops
from chaintag.corpora.formats import Writer, writer
from chaintag.corpora.formats.base import LONGEST_TOKEN, MOST_TOKENS, BadLine, Format, Record, TagRole
from chaintag.corpora.formats.conllu import EMPTY, STANDARD, Conllu
from chaintag.corpora.formats.prose import Prose
from chaintag.corpora.formats.raw_lines import RawLines
from chaintag.corpora.formats.slash import Slash, SlashPerLine
from chaintag.corpora.formats.source import Source
from chaintag.corpora.reading import plausibility
from chaintag.corpora.reading.detect import detect, is_telling
from chaintag.corpora.reading.feature_columns import shows_usual_values
from chaintag.corpora.reading.options import Known, Reading
from chaintag.corpora.reading.roles import RoleFinder
from chaintag.corpora.reading.sample import Sample
from chaintag.corpora.tagsets import LARGE_TAGSETS, MOST_TAGS
from chaintag.corpora.text import Layout
from chaintag.runtime.files import StrPath

log = logging.getLogger(__name__)

BYTES_IN_A_TOKEN = 5  # roughly, in untagged text

_HEAD = 2**18  # characters that the format is judged from
_PIECE = 2**18  # tokens held at once
_SAMPLE = 3000  # tokens that the roles are judged from


class Reader:
    """Opens a file and looks at its first lines. `records` then reads it, once."""

    def __init__(self, path: StrPath, reading: Reading | None = None, eager: bool = False) -> None:
        """Open the file. If `eager`, judge a pipe's format as soon as possible, and not as surely as possible."""
        self.reading = reading or Reading()
        is_prose = self.reading.format == "text"
        self.source = Source(path, self.reading.encoding, keep_ends=is_prose)
        self.format: Format = Slash()
        self.layouts: list[Layout] = []  # for each column of tags
        self.unused_columns: list[str] = []  # as --features would name them
        self._known = Known()
        self._starts_with_tags = False
        self._offer: Callable[[list[str]], bool] | None = None  # says whether it has dealt with the lines
        self._blocks = self.source.blocks()
        self._head: list[str] = []
        size = 0
        for block in self._blocks:
            self._head += block
            size += sum(map(len, block)) + len(block)
            if size >= _HEAD or (eager and self.source.is_stream and (is_prose or is_telling(self._head))):
                break

    @property
    def needs_tagset(self) -> bool:
        """Whether this is mostly untagged text, in which other files' tags decide where a slash splits."""
        found = self._detect(Known())
        return isinstance(found, Slash | SlashPerLine) and found.split.only is not None

    def records(self, known: Known | None = None) -> Iterator[Record]:
        """Settle the `format`, its roles and the `layouts`, and then iterate."""
        known = known or Known()
        self._known = replace(known, tags=frozenset(known.tags))
        self.format = self._detect(self._known)
        try:
            self._settle_roles()
        except BadLine as error:
            raise self.source.error(*error.args) from None
        return self._checked(self.format.read(self._lines()))

    @property
    def tag_roles(self) -> tuple[TagRole, ...]:
        assert self.format.roles
        return self.format.roles.tags

    def may_have_raw_lines(self, tags: Iterable[str]) -> bool:
        """Whether `RawLines` might read some of this file, and could write it with these tags."""
        format = self.format
        if self.source.is_stream or self._starts_with_tags or type(format) is not Slash:
            return False
        return format.width == 2 and all(map(format.split.holds, tags))

    def feed(
        self,
        records: Iterator[Record],
        handle: Callable[[list[Record]], None],
        handle_raw: Callable[[RawLines], None] | None = None,
        loops: Loops = None,
    ) -> None:
        """Pass our `records` on in pieces, or sooner whenever a pipe falls silent.

        With `handle_raw`, pieces that the `loops` can read go there instead, in their turn.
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
            raw = RawLines.read(lines, self.format.split, loops)
            if raw:
                flush()
                handle_raw(raw)
            return bool(raw)

        self.source.on_wait = flush
        if handle_raw and loops:
            self._offer = offer
        for record in records:
            piece.append(record)
            size += len(record.words) + 1
            if size >= _PIECE:
                flush()
        flush()

    def output_format(self, asked: str) -> str:
        """The format `asked` for, unless that is `same` and this format has no room for the model's columns."""
        if asked != "same" or self.format.holds_several or not self._known.columns:
            return asked
        if self.format.name == "jsonl":
            return "jsonl"
        return "conllu" if any(known.layout.conllu for known in self._known.columns.values()) else "columns"

    def writer(self, output_format: str) -> Writer:
        """The function that spells our `records` in this format, once they are tagged."""
        if columns := self._known.columns:
            in_conllu = [known.conllu_column(name) or known.misc_key(name) for name, known in columns.items()]
            return writer(output_format, self.format if self.format.holds_several else None, list(columns), in_conllu)
        asked = (self.reading.column or "").lower()
        column = asked if asked in STANDARD else self._known.layout.conllu or "upos"
        return writer(output_format, self.format, in_conllu=[column])

    def _lines(self) -> Iterator[tuple[int, str]]:
        """The lines that `RawLines` does not take, with their numbers."""
        blocks: Iterator[list[str]] = chain([self._head], self._blocks)
        number = 1
        for lines in _joined(blocks, _PIECE * BYTES_IN_A_TOKEN) if self._offer else blocks:
            if not (self._offer and self._offer(lines)):
                yield from enumerate(lines, number)
            number += len(lines)

    def _detect(self, known: Known) -> Format:
        if self.reading.format == "text":
            return Prose(known.frequency)
        try:
            found = detect(self._head, self.reading, known)
            if isinstance(found, Slash) and self.reading.format == "auto" and shows_usual_values(self._head, known):
                return detect(self._head, replace(self.reading, format="columns"), known)
            return found
        except BadLine as error:
            raise self.source.error(*error.args) from None

    def _settle_roles(self) -> None:
        sample = Sample(self.format, self._first(self.format.cut), self.source.name)
        finder = RoleFinder(sample, self.reading, self._known)
        self.format.roles = finder.roles
        self.layouts = list(map(finder.layout, finder.roles.tags))
        self.unused_columns = finder.unused_columns()
        tags = [replace(role, meanings={}) if self._features_may_come_later(role) else role for role in self.tag_roles]
        self.format.roles = replace(finder.roles, tags=tuple(tags))
        log.info(f"Reading {self.source.name}: {finder.description()}")
        records = self._first(self.format.read)
        self._starts_with_tags = any(record.tags for record in records)
        for warning in sample.warnings:
            log.warning(warning)
        doubts = plausibility.doubts(records, self.format, self.reading, self._known)
        for warning in chain(doubts, plausibility.doubts_of_lemmas(sample, finder.roles)):
            log.warning(f"{self.source.name}: {warning}")

    def _first(self, read: Callable[..., Iterator[Record]]) -> list[Record]:
        """The first sentences. A bad line ends them, and is reported when reading comes to it."""
        sample = []
        tokens = 0
        with suppress(BadLine):
            for record in read(enumerate(self._head, 1)):
                if record.columns and record.columns[0]:
                    sample.append(record)
                    tokens += len(record.columns[0])
                if tokens >= _SAMPLE:
                    break
        return sample

    def _features_may_come_later(self, role: TagRole) -> bool:
        """Whether a FEATS column that is all `_` so far has values further on. A pipe cannot be searched.

        If it has, `_` means no features, and not a missing tag.
        """
        format = self.format
        if not (role.meanings and self._is_treebank_column(role, "feats")):
            return False
        blocks = [self._head] if self.source.is_stream else self.source.again().blocks()
        records = format.cut(enumerate(chain.from_iterable(blocks), 1))
        return any(set(format.column(record, role.column) or ()) - {EMPTY} for record in records)

    def _is_treebank_column(self, role: TagRole, *names: str) -> bool:
        format = self.format
        return isinstance(format, Conllu) and role.column < format.width and format.names[role.column] in names

    def _checked(self, records: Iterator[Record]) -> Iterator[Record]:
        """Pass the records on, refusing any that breaks a limit, and at the end say what was odd."""
        tags: set[str | None] = {None}
        first = self.tag_roles[0]
        has_no_limit = self._is_treebank_column(first, *LARGE_TAGSETS)
        tokens = 0
        first_gap = 0  # the first token on a line of its own with no tag, which may be a stray line
        try:
            for record in records:
                self._check_limits(record)
                if record.tags and not first.are_lemmas:
                    tags.update(record.tags)
                    if len(tags) - 1 > MOST_TAGS and not has_no_limit:
                        raise BadLine(
                            record.line, f"over {MOST_TAGS:,} different tags; is the tag in another --column?"
                        )
                tokens += len(record.words)
                if not first_gap and record.rows and None in (record.tags or [None]):
                    first_gap = record.line_of(record.tags.index(None) if record.tags else 0)
                yield record
        except BadLine as error:
            raise self.source.error(*error.args) from None

        name = self.source.name
        tagset = {tag for tag in tags if tag is not None}
        if first_gap and tagset:
            log.warning(f"{name} is only partly tagged; the first word with no tag is on line {first_gap}")
        for warning in plausibility.doubts_of_tagset(tagset, tokens, self.reading, self._known):
            log.warning(f"{name}: {warning}")
        for level, note in self.format.notes():
            log.log(level, f"{name}: {note}")

    def _check_limits(self, record: Record) -> None:
        words = record.words
        if len(words) > MOST_TOKENS:
            raise BadLine(record.line, f"a sentence of over {MOST_TOKENS:,} tokens; are the sentence breaks missing?")
        if self.source.longest > LONGEST_TOKEN and len(longest := max(words, key=len, default="")) > LONGEST_TOKEN:
            cause = f"a token of over {LONGEST_TOKEN:,} characters; is this text, with spaces between words?"
            raise BadLine(record.line_of(words.index(longest)), cause)


def _joined(blocks: Iterable[list[str]], characters: int) -> Iterator[list[str]]:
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
