"""A file's sentences, in one streaming pass."""

from __future__ import annotations

import logging
from collections.abc import Callable, Collection, Iterator
from itertools import chain

from chaintag.corpora.formats.base import LONGEST_TOKEN, MOST_TOKENS, BadLine, Format, Record
from chaintag.corpora.formats.columns import Columns
from chaintag.corpora.formats.conllu import Conllu
from chaintag.corpora.formats.detect import detect, is_telling
from chaintag.corpora.formats.prose import Prose
from chaintag.corpora.formats.reading import Reading
from chaintag.corpora.formats.slash import Slash, SlashPerLine
from chaintag.corpora.formats.source import Source
from chaintag.corpora.tagsets import MOST_TAGS
from chaintag.corpora.text import Layout
from chaintag.runtime.files import StrPath

log = logging.getLogger(__name__)

_HEAD = 2**18  # characters that the format is judged from


class Reader:
    """Opens a file and looks at its first lines. `records` then reads it, once."""

    def __init__(self, path: StrPath, reading: Reading | None = None, eager: bool = False) -> None:
        """If `eager`, judge a pipe's format as soon as possible, rather than as surely as possible."""
        self.reading = reading or Reading()
        self.source = Source(path, self.reading.encoding)
        self.format: Format = Slash()
        self._blocks = self.source.blocks()
        self._head: list[str] = []
        size = 0
        for block in self._blocks:
            self._head += block
            size += sum(map(len, block)) + len(block)
            hurry = eager and self.source.is_stream
            if size >= _HEAD or (hurry and (self.reading.format == "text" or is_telling(self._head))):
                break

    @property
    def needs_tagset(self) -> bool:
        """Whether this is mostly untagged text, in which other files' tags decide where a slash splits."""
        found = self._detect(())
        return isinstance(found, Slash | SlashPerLine) and found.split.only is not None

    def records(
        self, known_tags: Collection[str] = (), frequency: Callable[[str], float] = lambda word: 0
    ) -> Iterator[Record]:
        """Settle `format`, and iterate. Prose is tokenised to suit the training `frequency` of words."""
        self.format = Prose(frequency) if self.reading.format == "text" else self._detect(known_tags)
        if isinstance(self.format, Conllu):
            blocks = [self._head] if self.source.is_stream else self.source.again().blocks()
            self.format.look_for_features(chain.from_iterable(blocks))
        self._announce()
        return self._checked(self.format.read(enumerate(chain(self._head, chain.from_iterable(self._blocks)), 1)))

    @property
    def layout(self) -> Layout:
        if isinstance(self.format, Conllu):
            return Layout(conllu=self.format.column_name)
        if isinstance(self.format, Columns):
            return Layout(table=(self.format.tag + 1, self.format.width))
        return Layout()

    def feed(self, records: Iterator[Record], handle: Callable[[list[Record]], None], tokens: int) -> None:
        """Pass our `records` on in pieces of about `tokens` tokens, or sooner whenever a pipe falls silent."""
        piece: list[Record] = []
        size = 0

        def flush() -> None:
            nonlocal piece, size
            if piece:
                handle(piece)
                piece, size = [], 0

        self.source.on_wait = flush
        for record in records:
            piece.append(record)
            if (size := size + len(record.words) + 1) >= tokens:
                flush()
        flush()

    def _detect(self, known_tags: Collection[str]) -> Format:
        try:
            return detect(self._head, self.reading, known_tags)
        except BadLine as error:
            raise self.source.error(*error.args) from None

    def _announce(self) -> None:
        name, column, found = self.source.name, self.reading.column, self.format
        log.info(f"Reading {name} as {found.name}")
        if column and not (isinstance(found, Conllu) or (isinstance(found, Columns) and column.isdigit())):
            log.warning(f"--column {column} does not apply to {name}, which is in the {found.name} format")
        if isinstance(found, Conllu) and not column and found.column_name != self.reading.conllu:
            log.info(f"{name}: the model's tags are in the {found.column_name} column")
        if isinstance(found, Columns) and found.tag == found.width:
            log.warning(f"{name}: no column holds the model's tags, so they go in a new one, and nothing is scored")
        if isinstance(found, Columns) and found.width > 2 and not found.header:
            firsts = [line.split(found.separator)[0] for line in self._head[:50] if line[:1] not in ("", "#")]
            if firsts[:3] == ["1", "2", "3"]:
                log.warning(f"{name}: the first column is read as the word, but it looks like a token number")

    def _checked(self, records: Iterator[Record]) -> Iterator[Record]:
        tags: set[str | None] = {None}
        gap = 0  # the first token on a line of its own with no tag, which may be a stray line
        try:
            for record in records:
                _check_limits(record, tags, self.source.longest)
                if not gap and record.rows and None in (record.tags or [None]):
                    gap = record.line_of(record.tags.index(None) if record.tags else 0)
                yield record
        except BadLine as error:
            raise self.source.error(*error.args) from None
        if gap and len(tags) > 1:
            log.warning(f"{self.source.name} is only partly tagged; the first word with no tag is on line {gap}")
        if isinstance(self.format, Slash | SlashPerLine) and (count := self.format.split.left_whole):
            log.info(f"{self.source.name}: {count:,} tokens with a slash were left whole; --format slash splits them")


def _check_limits(record: Record, tags: set[str | None], longest_line: int) -> None:
    words = record.words
    if len(words) > MOST_TOKENS:
        raise BadLine(record.line, f"a sentence of over {MOST_TOKENS:,} tokens; are the sentence breaks missing?")
    if longest_line > LONGEST_TOKEN and len(longest := max(words, key=len, default="")) > LONGEST_TOKEN:
        line = record.line_of(words.index(longest))
        raise BadLine(line, f"a token of over {LONGEST_TOKEN:,} characters; is this text, with spaces between words?")
    if record.tags:
        tags.update(record.tags)
        if len(tags) - 1 > MOST_TAGS:
            raise BadLine(record.line, f"over {MOST_TAGS:,} different tags; is the tag in another --column?")
