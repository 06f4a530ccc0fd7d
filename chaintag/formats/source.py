"""A file's bytes as lines of text, in one pass.

`Source` opens a file or a pipe, unzips and decodes it, and refuses binary data. `LinesSource` does the same job for a
program's own data. `Preview` holds on to the first lines, so that the format can be detected before reading starts.
"""

from __future__ import annotations

import codecs
import gzip
import io
import logging
import os
import re
import select
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from itertools import chain
from typing import Any

from chaintag.errors import ChaintagError
from chaintag.files import StrPath, is_stream

log = logging.getLogger(__name__)

_CHUNK = 2**16  # bytes read at once
_MOST_IN_MEMORY = 200_000_000  # characters in one line, or in a file that must be held whole
_HEAD = 2**18  # characters that the format is judged from
_COST_OF_A_LINE = 8  # in characters, or millions of short lines would fill the memory

_BYTE_ORDER_MARKS = {  # UTF-32 first, since its little-endian mark begins with UTF-16's
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_ARCHIVE = re.compile(rb"PK\x03\x04|BZh[1-9]1AY|\xfd7zXZ|%PDF-|\x80[\x02-\x05]")
_XML_ENCODING = re.compile(rb"""<\?xml[^>]*encoding=["']([\w-]+)""")
_MOST_NULS = 0.05  # of the characters of a text file

# The decoder leaves each byte that it cannot read as a lone surrogate.
_UNDECODED = re.compile("[\ud800-\udfff]")
_AS_WINDOWS_1252 = {0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)}


class Source:
    """The text of a file, or of standard input for `-`."""

    def __init__(self, path: StrPath, encoding: str | None = None) -> None:
        check_encoding(encoding)
        self.path = path
        self.encoding = encoding
        self.name = "standard input" if path == "-" else os.fspath(path)
        self.is_stream = is_stream(path)
        self.on_wait: Callable[[], None] | None = None  # called before blocking on a pipe
        self.longest_block = 0  # in characters, so far; no token is longer
        self.has_byte_order_mark = False
        self._line_with_nul = 0  # the first
        self._lines_read = 0
        self._has_warned = False

    def lines(self) -> Iterator[str]:
        """Each line, without its end."""
        for block in self.blocks():
            self.refuse_nul()
            yield from _lines_without_ends(block)

    def whole(self) -> str:
        """All the text at once, with its line ends as they are."""
        return "".join(self.blocks())

    def again(self) -> Source:
        """Return a new source for the same file, with which to look ahead."""
        source = Source(self.path, self.encoding)
        source._has_warned = True  # the warning is left to the original
        return source

    def place(self, line: int) -> str:
        """Where a person would find this line, for a message."""
        return f"line {line}"

    def error(self, line: int, cause: str) -> ChaintagError:
        return ChaintagError(f"{self.name}, {self.place(line)}: {cause}")

    def refuse_nul(self) -> None:
        """Raise if there has been a NUL. Running text may hold a stray one, but no other format may."""
        if self._line_with_nul:
            hint = "if it is UTF-16 with no byte-order mark, give --encoding utf-16-le"
            raise self.error(self._line_with_nul, f"this is a binary file, not text; {hint}")

    def blocks(self) -> Iterator[str]:
        """The text in blocks of whole lines, each as soon as it has arrived."""
        unfinished: list[str] = []  # the pieces of a line whose end is yet to come
        size = 0
        for text in self._decoded():
            if "\0" in text:
                self._line_with_nul = self._line_with_nul or self._line_at(text, text.index("\0"))
                if text.count("\0") > max(1, _MOST_NULS * len(text)):
                    self.refuse_nul()
            if end := max(text.rfind("\n"), text.rfind("\r")) + 1:
                yield self._checked("".join([*unfinished, text[:end]]))
                unfinished, size = [], 0
            unfinished.append(text[end:])
            size += len(text) - end
            if size > _MOST_IN_MEMORY:
                remedy = "are the line ends missing? If it is a JSON array, convert it to JSON Lines"
                raise self.error(self._lines_read + 1, f"over {_MOST_IN_MEMORY:,} characters; {remedy}")
        if last := "".join(unfinished).removesuffix("\x1a"):  # DOS ends a file with Ctrl-Z
            yield self._checked(last)

    def _checked(self, block: str) -> str:
        """Count a block's lines, and read any bytes in it that are not UTF-8 as Windows-1252."""
        if not block.isascii() and (undecoded := _UNDECODED.search(block)):
            line = self._line_at(block, undecoded.start())
            if self.encoding:
                raise self.error(line, f"not valid {self.encoding}; check --encoding")
            if not self._has_warned:
                log.warning(f"{self.name}, line {line}: not UTF-8, so read as Windows-1252; if wrong, give --encoding")
            self._has_warned = True
            block = block.translate(_AS_WINDOWS_1252)
        if not self._lines_read:
            block = block.lstrip("\ufeff")
        self._lines_read = self._line_at(block, len(block)) - 1
        self.longest_block = max(self.longest_block, len(block))
        return block

    def _line_at(self, text: str, offset: int) -> int:
        """The number of the line at an offset into the `text` that comes next."""
        ends = text.count("\n", 0, offset) + text.count("\r", 0, offset) - text.count("\r\n", 0, offset)
        return self._lines_read + ends + 1

    def _decoded(self) -> Iterator[str]:
        """The decoded text in pieces, none of which ends between a CR and its LF."""
        chunks = self._chunks()
        first = next(chunks, b"")
        if _ARCHIVE.match(first):
            raise self.error(1, "this is a binary file, not text (a model, an archive or an office document?)")
        marked = next((name for mark, name in _BYTE_ORDER_MARKS.items() if first.startswith(mark)), None)
        self.has_byte_order_mark = first.startswith(codecs.BOM_UTF8)
        encoding = self.encoding or marked or _declared_encoding(first) or "utf-8"
        decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(encoding)("surrogateescape"), False)
        try:
            yield from map(decoder.decode, chain([first], chunks))
            yield decoder.decode(b"", final=True)
        except UnicodeError as error:
            raise self.error(self._lines_read + 1, f"not valid {encoding} from here on; check --encoding") from error

    def _chunks(self) -> Iterator[bytes]:
        """The file's bytes as they arrive, unzipped if it is gzip."""
        with ExitStack() as stack:
            try:
                raw: Any = sys.stdin.buffer if self.path == "-" else stack.enter_context(open(self.path, "rb"))
                stream = raw
                if isinstance(raw, io.BufferedReader) and raw.peek(2).startswith(b"\x1f\x8b"):
                    stream = stack.enter_context(gzip.GzipFile(fileobj=raw))
            except OSError as error:
                raise ChaintagError(f"cannot read {self.name}: {error.strerror}") from error
            while True:
                if self.on_wait and self.is_stream and not _has_input(raw):
                    self.on_wait()
                try:
                    chunk = stream.read1(_CHUNK)
                except (OSError, EOFError, zlib.error) as error:
                    raise ChaintagError(f"cannot read {self.name}: {error}") from error
                if not chunk:
                    return
                yield chunk


class LinesSource(Source):
    """A program's own data, with each item written as a line."""

    def __init__(self, name: str, lines: list[str]) -> None:
        super().__init__(name)
        self.is_stream = False
        self._text = "".join(f"{line}\n" for line in lines)

    def again(self) -> Source:
        return self

    def place(self, line: int) -> str:
        return f"item {line}"

    def blocks(self) -> Iterator[str]:
        yield self._text


class Preview:
    """A file's first lines, the `head`. The head is shorter than usual if `enough` says that it will do."""

    def __init__(self, source: Source, enough: Callable[[list[str]], bool]) -> None:
        self.source = source
        self.head: list[str] = []
        self._split = _lines_without_ends
        self._blocks_of_head: list[str] = []
        self._rest = source.blocks()
        for block in self._rest:
            self._add_to_head(block)
            if sum(map(len, self._blocks_of_head)) >= _HEAD or enough(self.head):
                break

    def keep_line_ends(self, keep: bool) -> None:
        """Say whether lines are to have their ends, which they need if offsets are to be counted across them."""
        split = _lines_with_ends if keep else _lines_without_ends
        if split is not self._split:
            self._split = split
            self.head = [line for block in self._blocks_of_head for line in split(block)]

    def whole(self, remedy: str = "split it into smaller files") -> list[str]:
        """Read all the lines into the `head` and return them, for a format that cannot be read in part."""
        characters = sum(map(len, self._blocks_of_head))
        while characters + _COST_OF_A_LINE * len(self.head) <= _MOST_IN_MEMORY:
            if (block := next(self._rest, None)) is None:
                return self.head
            self._add_to_head(block)
            characters += len(block)
        too_large = f"must be held in memory whole, and has over {_MOST_IN_MEMORY:,} characters"
        raise ChaintagError(f"{self.source.name} {too_large}; {remedy}")

    def ahead(self) -> Iterator[tuple[int, str]]:
        """The numbered lines that can be seen without using them up: all of a file, or the head of a pipe."""
        blocks = [self.head] if self.source.is_stream else map(self._split, self.source.again().blocks())
        return enumerate(chain.from_iterable(blocks), 1)

    def blocks(self) -> Iterator[list[str]]:
        """All the lines, as many at a time as have arrived. They can be read only once."""
        return chain([self.head], map(self._split, self._rest))

    def _add_to_head(self, block: str) -> None:
        self._blocks_of_head.append(block)
        self.head += self._split(block)


def check_encoding(encoding: str | None) -> None:
    """Refuse a name that is not a text encoding. Python also has codecs such as hex."""
    try:
        b"a\0\0\0".decode(encoding or "utf-8", "ignore")
        codecs.getincrementaldecoder(encoding or "utf-8")
    except (LookupError, TypeError, UnicodeError):
        raise ChaintagError(f"--encoding {encoding!r} is an unknown encoding") from None


def _declared_encoding(start: bytes) -> str | None:
    """Return the encoding that XML declares, if the file's first bytes are not UTF-8. Tools often leave a false one."""
    declaration = _XML_ENCODING.match(start)
    if not declaration or not _UNDECODED.search(codecs.utf_8_decode(start, "surrogateescape")[0]):
        return None
    name = declaration[1].decode()
    check_encoding(name)
    return name


def _lines_with_ends(text: str) -> list[str]:
    """Split a text after each LF, CRLF or CR. `str.splitlines` would split at other characters too."""
    return list(io.StringIO(text, newline=""))


def _lines_without_ends(text: str) -> list[str]:
    text = "\n" + text.replace("\r\n", "\n").replace("\r", "\n").removesuffix("\n")
    return text.replace("\n\ufeff", "\n").split("\n")[1:]  # files joined by `cat` have byte-order marks in the middle


def _has_input(stream: Any) -> bool:
    """Whether reading from a pipe would return at once."""
    try:
        return bool(select.select([stream], [], [], 0)[0])
    except (OSError, ValueError):  # Windows cannot poll a pipe
        return False
