"""Reading and writing files of records: JSON Lines, and JSON with a list of them. sheet.py and parquet.py add kinds.

Each kind yields its records as JSON values, and also the text between them, so that output can keep the file's shape.
"""

from __future__ import annotations

import json
import re
import textwrap
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

from chaintag.formats.base import MAX_DEPTH, BadLine, Lines, is_blank

_MUST_ESCAPE = re.compile("[\x85\u2028\u2029\ud800-\udfff]")  # some readers end a line at the first three
_SPACE = re.compile(r"\s*")


class Verbatim(str):
    """Text between records, which is written back unchanged."""


class RecordFile:
    """A file with a record on each line, as in JSON Lines. The subclasses are the other kinds."""

    name = "jsonl"
    holds_mixed_lists = True  # such as [8, 13, "LOC"]

    def entries(self, lines: Lines) -> Iterator[tuple[int, Any]]:
        """Yield each record or `Verbatim` text, with its line number."""
        for number, line in lines:
            try:
                entry = Verbatim("\n") if is_blank(line) else check_depth(json.loads(line), line)
            except (ValueError, RecursionError) as error:
                raise BadLine(
                    number, f"{_describe_json_error(error)}; JSON Lines has one object on each line"
                ) from None
            yield number, entry

    def records(self, lines: Lines) -> Iterator[Any]:
        """Yield the records up to the first bad line, which reading will report."""
        with suppress(BadLine):
            yield from (record for _, record in self.entries(lines) if not isinstance(record, Verbatim))

    def spell(self, entry: Any) -> str:
        """Return an entry as this kind of file writes it."""
        return entry if isinstance(entry, Verbatim) else self._spell_record(entry)

    def _spell_record(self, record: Any) -> str:
        return as_json(record) + "\n"

    def ending(self) -> bytes:
        """Return what the file needs once every entry has been spelled."""
        return b""


class JsonFile(RecordFile):
    """JSON whose records are in the list that `keys` lead to. If `keys` is None, records just follow each other."""

    name = "json"

    def __init__(self, keys: Sequence[str] | None) -> None:
        self._keys = keys
        self._indent: int | None = None
        self._has_written = False

    def entries(self, lines: Lines) -> Iterator[tuple[int, Any]]:
        scanner = _Scanner("\n".join(line for _, line in lines))
        self._indent = 2 if re.search(r'\n\s*"[^"\n]*"\s*:', scanner.text) else None
        if self._keys is None:
            while scanner.peek():
                yield scanner.line, scanner.value()
            return

        for key in self._keys:
            scanner.enter(key)
        scanner.expect("[")
        yield 1, Verbatim(scanner.text[: scanner.position])
        while scanner.peek() != "]":
            yield scanner.line, scanner.value()
            if scanner.peek() != "]":
                scanner.expect(",")
        closing = scanner.text[scanner.position :].rstrip()
        if closing != "]" and not self._keys:
            raise BadLine(scanner.line, "more follows the JSON array that ends here; give each array a file of its own")
        yield scanner.line, Verbatim(f"\n{closing}\n")

    def _spell_record(self, record: Any) -> str:
        written = as_json(record, self._indent)
        if self._keys is None:
            return written + "\n"
        comma = "," if self._has_written else ""
        self._has_written = True
        return f"{comma}\n{textwrap.indent(written, '  ')}"


def as_json(value: object, indent: int | None = None) -> str:
    """Return the value as JSON, escaping only the characters that are unsafe in a line of UTF-8."""
    written = json.dumps(value, ensure_ascii=False, indent=indent, default=str)  # Parquet has dates
    return _MUST_ESCAPE.sub(lambda match: f"\\u{ord(match[0]):04x}", written)


class _Scanner:
    """Steps through a JSON text a value at a time, and knows what line it is on."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.position = 0
        self.line = 1
        self._decoder = json.JSONDecoder()

    def peek(self) -> str:
        """Skip spaces, and return the next character without consuming it."""
        spaces = _SPACE.match(self.text, self.position)
        self._move_to(spaces.end() if spaces else self.position)
        return self.text[self.position : self.position + 1]

    def expect(self, mark: str) -> None:
        if self.peek() != mark:
            found = f"found {self.peek()!r}" if self.peek() else "the file ends; was it cut short?"
            raise BadLine(self.line, f"this is not valid JSON: expected {mark!r}, but {found}")
        self._move_to(self.position + 1)

    def value(self) -> Any:
        self.peek()
        try:
            value, end = self._decoder.raw_decode(self.text, self.position)
            check_depth(value, self.text[self.position : end])
        except (ValueError, RecursionError) as error:
            raise BadLine(getattr(error, "lineno", self.line), _describe_json_error(error)) from None
        self._move_to(end)
        return value

    def enter(self, key: str) -> None:
        """Move to the value that the next object has under this key."""
        self.expect("{")
        while self.value() != key:
            self.expect(":")
            self.value()
            self.expect(",")
        self.expect(":")

    def _move_to(self, position: int) -> None:
        self.line += self.text.count("\n", self.position, position)
        self.position = position


def check_depth(value: Any, written: str) -> Any:
    """Return the value, whose JSON is `written`, or raise RecursionError if it nests too deeply."""
    level = [value] if written.count("[") + written.count("{") > MAX_DEPTH else []
    for _ in range(MAX_DEPTH + 1):
        containers = [each for each in level if isinstance(each, list | dict)]
        if not containers:
            return value
        level = [item for each in containers for item in (each.values() if isinstance(each, dict) else each)]
    raise RecursionError


def _describe_json_error(error: Exception) -> str:
    if isinstance(error, RecursionError):
        return f"this JSON is nested too deeply, over {MAX_DEPTH} levels"
    return f"this is not valid JSON ({getattr(error, 'msg', error)})"
