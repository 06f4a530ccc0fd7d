"""Telling whether a file holds records, as JSON or as CSV, and where."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import dropwhile, islice
from typing import Any

from chaintag.corpora.exports import status
from chaintag.corpora.exports.schema import TEXT, find_layers, is_pair, places_for_spans, text_path
from chaintag.corpora.formats.base import BadLine, Lines, is_blank
from chaintag.corpora.formats.jsonl import is_column
from chaintag.corpora.formats.record_files import CsvFile, JsonFile, RecordFile, Verbatim
from chaintag.corpora.formats.source import Preview
from chaintag.corpora.reading import names
from chaintag.corpora.reading.options import Known, Reading
from chaintag.corpora.shares import most

JSON_LINE = re.compile(r'\s*(\{\s*"[^"]*"\s*:|\["(.*)",\s*(\{|\[\s*[\[\]{]))')
RECORDS_TO_JUDGE = 500

_JSON_FILE = re.compile(r'\s*(\[\s*)*\{\s*"[^"\n]*"\s*:|\s*\[\s*\[\s*(\[\s*)?"')
_COMMENT = re.compile(r"\s*(#|//|/\*|```)")
_OPENING = 16  # lines


def records_in(file: RecordFile, lines: Lines) -> Iterator[Any]:
    """The records up to any bad line, which reading will report."""
    with suppress(BadLine):
        yield from (record for _, record in file.entries(lines) if not isinstance(record, Verbatim))


def json_file(preview: Preview, is_forced: bool) -> RecordFile | None:
    """The kind of JSON that the file is, or None if it is none."""
    opening = list(islice((line for line in preview.head if not is_blank(line)), _OPENING))
    if not opening:
        return RecordFile() if is_forced else None
    after_comments = "\n".join(line[:1000] for line in dropwhile(_COMMENT.match, opening))
    if _COMMENT.match(opening[0]) and _JSON_FILE.match(after_comments):
        raise BadLine(1 + preview.head.index(opening[0]), "this line is not JSON; JSON has no comments, so remove it")
    first = next(records_in(RecordFile(), [(1, opening[0])]), None)
    is_whole_line = JSON_LINE.match(opening[0]) and first is not None
    if is_whole_line and (opening[1:] or not _keys_to_records(first)):
        return RecordFile()
    if not _JSON_FILE.match(after_comments):
        return RecordFile() if is_forced or JSON_LINE.match(opening[0]) else None

    lines = list(enumerate(preview.whole(remedy="convert it to JSON Lines, which may have any size"), 1))
    if opening[0].lstrip().startswith("["):
        return JsonFile(keys=[])
    values = [value for _, value in islice(JsonFile(keys=None).entries(lines), 2)]
    return JsonFile(keys=_keys_to_records(values[0]) if len(values) == 1 else None)


def _keys_to_records(value: Any) -> list[str] | None:
    """The keys that lead to the longest list of records in an object that only wraps them, or else None."""
    if not isinstance(value, dict) or _is_record(value):
        return None
    lists = []
    waiting: list[tuple[list[str], Any]] = [([], value)]
    while waiting:
        keys, node = waiting.pop()
        if isinstance(node, dict):
            waiting += [([*keys, key], child) for key, child in node.items()]
        elif isinstance(node, list) and most(node, _is_record):
            lists.append((len(node), keys))
    return max(lists)[1] if lists else None


def _is_record(value: Any) -> bool:
    """Whether it has a text or a list of words under a name that says so."""
    if not isinstance(value, dict):
        return is_pair(value)
    columns = [key for key, item in value.items() if is_column(item)]
    strings = [key for key, item in value.items() if isinstance(item, str)]
    has_inner_text = any(isinstance(item, dict) and isinstance(item.get("text"), str) for item in value.values())
    return (
        names.column_named_like(names.WORD_NAMES, columns) is not None
        or any(key in TEXT for key in strings)
        or has_inner_text
    )


def csv_file(head: list[str], reading: Reading, known: Known) -> CsvFile | None:
    """The file as CSV if it has running text, with spans or a place for them, or for a model that learned from such."""
    header = next((line for line in head if not is_blank(line)), "")
    for separator in ",\t;":
        with suppress(csv.Error):
            keys = next(csv.reader([header], delimiter=separator), [])
            if len(set(keys)) == len(keys) > 1 and (file := _with_text(separator, keys, head, reading, known)):
                return file
    return None


def _with_text(separator: str, keys: list[str], head: list[str], reading: Reading, known: Known) -> CsvFile | None:
    if not any(key in TEXT or key == reading.word_column or key.lower() in ("label", "entities") for key in keys):
        return None
    lines = enumerate((f"{line}\n" for line in head), 1)
    rows = list(islice(records_in(CsvFile(separator, keys, ""), lines), RECORDS_TO_JUDGE))
    if not (path := text_path(rows, reading.word_column)) or path[1:]:
        return None
    file = CsvFile(separator, keys, str(path[0]))
    has_empty_lists = any(row.get(key) == [] for row in rows for key, *_ in places_for_spans(rows))
    has_tags = any(value and is_column(value) for row in rows for value in row.values())
    is_export = find_layers(rows, path) or ((has_empty_lists or most(rows, status.is_done)) and not has_tags)
    is_bare = known.layout.spans_layer and not has_tags and not any(row[key] for row in rows for key in _tag_keys(keys))
    is_prose = path[0] in TEXT and most(rows, lambda row: " " in str(row[path[0]]) or not str(row[path[0]]).isascii())
    return (
        file
        if is_export or (is_bare and is_prose and names.column_named_like(names.WORD_NAMES, keys) is None)
        else None
    )


def _tag_keys(keys: list[str]) -> list[str]:
    return [key for key in keys if names.column_named_like(names.TAG_NAMES, [key]) is not None]
