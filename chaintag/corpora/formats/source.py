"""Bytes to lines, in one pass, however the file was compressed, encoded and ended."""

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
from chaintag.runtime.files import StrPath, is_stream

log = logging.getLogger(__name__)

_BLOCK = 2**16
_LONGEST_LINE = 200_000_000
_MARKS = {  # UTF-32 first, since its little-endian mark begins with UTF-16's
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_ARCHIVES = re.compile(rb"PK\x03\x04|BZh[1-9]1AY|\xfd7zXZ|%PDF-|\x80[\x02-\x05]")
_AFTER_LINE_END = re.compile(r"(?<=\n)|(?<=\r)(?!\n)")
_UNDECODED = re.compile("[\ud800-\udfff]")
_WINDOWS = "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256))


class Source:
    """The lines of a file, or of standard input for `-`.

    With `keep_ends`, the lines hold every character of the text, so that offsets can be counted.
    """

    def __init__(self, path: StrPath, encoding: str | None = None, keep_ends: bool = False) -> None:
        check_encoding(encoding)
        self.path = path
        self.encoding = self.given_encoding = encoding
        self._keep_ends = keep_ends
        self.name = "standard input" if path == "-" else os.fspath(path)
        self.is_stream = is_stream(path)
        self.on_wait: Callable[[], None] | None = None  # called before blocking on a pipe
        self.longest = 0  # of the lines so far
        self._lines_read = 0
        self._warned = False

    def again(self) -> Source:
        """A new source for the same file, to look ahead in."""
        source = Source(self.path, self.encoding)
        source._warned = True  # this one will
        return source

    def whole(self) -> str:
        """All the text at once."""
        return "".join(chain.from_iterable(self.blocks()))

    def error(self, line: int, cause: str) -> ChaintagError:
        return ChaintagError(f"{self.name}, line {line}: {cause}")

    def blocks(self) -> Iterator[list[str]]:
        """Whole lines, as many at a time as have arrived."""
        unfinished: list[str] = []  # the pieces of a line whose end is yet to come
        size = 0
        after_cr = False
        for text in self._decoded():
            # A CR ends its line at once, so that a pipe never waits to learn whether LF follows.
            if after_cr and text.startswith("\n"):
                text = text[1:]
                unfinished += ["\n"] if self._keep_ends else []
            after_cr = text.endswith("\r")
            *lines, rest = self._split(text)
            if "\0" in text:
                line = self._lines_read + 1 + next(i for i, line in enumerate([*lines, rest]) if "\0" in line)
                raise self.error(line, "this is a binary file, not text (it holds a NUL byte)")
            if lines:
                lines[0] = "".join([*unfinished, lines[0]])
                unfinished, size = [], 0
                yield self._mended(lines)
            unfinished.append(rest)
            size += len(rest)
            if size > _LONGEST_LINE:
                remedy = "are the line ends missing? If it is a JSON array, convert it to JSON Lines"
                raise self.error(self._lines_read + 1, f"over {_LONGEST_LINE:,} characters; {remedy}")
        if last := "".join(unfinished).removesuffix("\x1a"):  # DOS ends a file with Ctrl-Z
            yield self._mended([last])

    def _split(self, text: str) -> list[str]:
        if self._keep_ends:
            return lines_with_ends(text)
        return text.replace("\r\n", "\n").replace("\r", "\n").split("\n")

    def _mended(self, lines: list[str]) -> list[str]:
        """The lines without byte-order marks, and with any bytes that are not UTF-8 read as Windows-1252."""
        for i, line in enumerate(lines):
            if line.isascii():
                continue
            number = self._lines_read + i + 1
            if number == 1 or not self._keep_ends:
                line = line.lstrip("\ufeff")  # files joined by `cat` have marks in the middle too
            lines[i] = self._as_windows(line, number) if _UNDECODED.search(line) else line
        self._lines_read += len(lines)
        self.longest = max(self.longest, *map(len, lines))
        return lines

    def _as_windows(self, line: str, number: int) -> str:
        if self.encoding:
            raise self.error(number, f"not valid {self.encoding}; check --encoding")
        if not self._warned:
            self._warned = True
            log.warning(f"{self.name}, line {number}: not UTF-8, so read as Windows-1252; if wrong, give --encoding")
        strays = len(_UNDECODED.findall(line))
        if sum(not character.isascii() for character in line) >= 2 * strays:  # UTF-8, but for a stray byte
            return _UNDECODED.sub(lambda stray: _WINDOWS[ord(stray[0]) & 0xFF], line)
        return "".join(_WINDOWS[byte] for byte in line.encode("utf-8", "surrogateescape"))

    def _decoded(self) -> Iterator[str]:
        chunks = self._chunks()
        chunk = next(chunks, b"")
        if _ARCHIVES.match(chunk):
            raise self.error(1, "this is a binary file, not text (a model, an archive or an office document?)")
        if self.encoding is None or self.encoding.lower().replace("-", "") == "utf16":
            self.encoding = _wide_encoding(chunk) or self.encoding
        decoder = codecs.getincrementaldecoder(self.encoding or "utf-8")("surrogateescape")
        try:
            while chunk:
                if text := decoder.decode(chunk):
                    yield text
                chunk = next(chunks, b"")
            yield decoder.decode(b"", final=True)
        except UnicodeError as error:
            raise self.error(
                self._lines_read + 1, f"not valid {self.encoding} from here on; check --encoding"
            ) from error

    def _chunks(self) -> Iterator[bytes]:
        with ExitStack() as stack:
            try:
                raw: Any = sys.stdin.buffer if self.path == "-" else stack.enter_context(open(self.path, "rb"))
                stream = raw
                if isinstance(raw, io.BufferedReader) and raw.peek(2).startswith(b"\x1f\x8b"):
                    stream = stack.enter_context(gzip.GzipFile(fileobj=raw))
            except OSError as error:
                raise ChaintagError(f"cannot read {self.name}: {error.strerror}") from error
            while True:
                if self.on_wait and self.is_stream and not _ready(raw):
                    self.on_wait()
                try:
                    chunk = stream.read1(_BLOCK)
                except (OSError, EOFError, zlib.error) as error:
                    raise ChaintagError(f"cannot read {self.name}: {error}") from error
                if not chunk:
                    return
                yield chunk


class LinesSource(Source):
    """Lines that a program's own data has been spelled as."""

    def __init__(self, name: str, lines: list[str]) -> None:
        super().__init__(name)
        self.is_stream = False
        self._lines = lines

    def again(self) -> Source:
        return self

    def error(self, line: int, cause: str) -> ChaintagError:
        return ChaintagError(f"{self.name}, item {line}: {cause}")

    def blocks(self) -> Iterator[list[str]]:
        yield self._lines


def check_encoding(encoding: str | None) -> None:
    """Refuse a name that is no encoding of text. Python also has codecs such as hex."""
    try:
        b"a\0\0\0".decode(encoding or "utf-8", "ignore")
        codecs.getincrementaldecoder(encoding or "utf-8")
    except (LookupError, TypeError, UnicodeError):
        raise ChaintagError(f"--encoding {encoding!r} is an unknown encoding") from None


def lines_with_ends(text: str) -> list[str]:
    """Split a text after each line end. The last piece has no end, and may be empty."""
    return _AFTER_LINE_END.split(text)


def _wide_encoding(start: bytes) -> str | None:
    """UTF-16 or UTF-32, from a byte-order mark or from where the zero bytes of spaces and line ends fall."""
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    if b"\0" in start:
        for encoding in ("utf-16-le", "utf-16-be"):
            text = start[:4096].decode(encoding, "replace")
            if sum(map(str.isascii, text)) * 3 > len(text) and "\0" not in text:
                return encoding
    return None


def _ready(stream: Any) -> bool:
    try:
        return bool(select.select([stream], [], [], 0)[0])
    except (OSError, ValueError):  # Windows cannot poll a pipe
        return False
