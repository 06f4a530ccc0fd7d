"""Telling whether a file holds records, as JSON or as CSV, and where."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import dropwhile, islice
from typing import Any

from chaintag.corpora.offsets import Passage
from chaintag.formats.base import BadLine, Format, Lines, is_blank, most
from chaintag.formats.column_stats import TAG_NAMES, TEXT_NAMES, WORD_NAMES, column_named, column_named_like
from chaintag.formats.export_schema import (
    TEXT,
    SpanLayer,
    UnreadableSpan,
    find_layers,
    is_done,
    is_guess,
    is_pair,
    keys_with_numbers,
    places_for_spans,
    text_path,
)
from chaintag.formats.export_spans import (
    AnnotatedText,
    Path,
    counting_by_text,
    counting_by_words,
    get,
    keys_in,
    last_key,
    shown,
)
from chaintag.formats.exports import Exports, TextPlaces
from chaintag.formats.jsonl import JsonLines, is_column
from chaintag.formats.options import ModelHints, ReadOptions
from chaintag.formats.record_files import CsvFile, JsonFile, RecordFile, Verbatim
from chaintag.formats.source import Preview

# Telling whether a file holds records, as JSON or as CSV, and where.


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
    return column_named_like(WORD_NAMES, columns) is not None or any(key in TEXT for key in strings) or has_inner_text


def csv_file(head: list[str], read_options: ReadOptions, hints: ModelHints) -> CsvFile | None:
    """The file as CSV if it has running text, with spans or a place for them, or for a model that learned from such."""
    header = next((line for line in head if not is_blank(line)), "")
    for separator in ",\t;":
        with suppress(csv.Error):
            keys = next(csv.reader([header], delimiter=separator), [])
            if len(set(keys)) == len(keys) > 1 and (file := _with_text(separator, keys, head, read_options, hints)):
                return file
    return None


def _with_text(
    separator: str, keys: list[str], head: list[str], read_options: ReadOptions, hints: ModelHints
) -> CsvFile | None:
    if not any(key in TEXT or key == read_options.word_column or key.lower() in ("label", "entities") for key in keys):
        return None
    lines = enumerate((f"{line}\n" for line in head), 1)
    rows = list(islice(records_in(CsvFile(separator, keys, ""), lines), RECORDS_TO_JUDGE))
    if not (path := text_path(rows, read_options.word_column)) or path[1:]:
        return None
    file = CsvFile(separator, keys, str(path[0]))
    has_empty_lists = any(row.get(key) == [] for row in rows for key, *_ in places_for_spans(rows))
    has_tags = any(value and is_column(value) for row in rows for value in row.values())
    is_export = find_layers(rows, path) or ((has_empty_lists or most(rows, is_done)) and not has_tags)
    is_bare = hints.layout.spans_layer and not has_tags and not any(row[key] for row in rows for key in _tag_keys(keys))
    is_prose = path[0] in TEXT and most(rows, lambda row: " " in str(row[path[0]]) or not str(row[path[0]]).isascii())
    return file if is_export or (is_bare and is_prose and column_named_like(WORD_NAMES, keys) is None) else None


def _tag_keys(keys: list[str]) -> list[str]:
    return [key for key in keys if column_named_like(TAG_NAMES, [key]) is not None]


# The format of a file's records: lists of tokens with their tags, or running text with its spans.


def format_of_records(file: RecordFile, preview: Preview, read_options: ReadOptions, hints: ModelHints) -> Format:
    """Records that give their tokens keep those, whatever answers they have. Any others are cut from their text."""
    entries = file.entries(enumerate(preview.head, 1))
    line, first = next(((line, entry) for line, entry in entries if not isinstance(entry, Verbatim)), (0, None))
    if not line:
        return JsonLines(file)
    records = list(islice(records_in(file, enumerate(preview.head, 1)), RECORDS_TO_JUDGE))
    objects = [record for record in records if isinstance(record, dict)]
    columns = list(dict.fromkeys(key for each in objects for key, value in each.items() if value and is_column(value)))
    text = text_path(records, read_options.word_column)
    tokens = _key_of_tokens(objects, columns, text, read_options)
    if text is None and tokens is None:
        found = f"; its first record is {first!r:.60}"
        raise BadLine(line, f'this JSON has neither a list of "tokens" or "words", nor a "text"{found}')

    if tokens is None or len(columns) == 1 or read_options.column not in (None, *columns):
        layers = find_layers(records_in(file, preview.ahead()), text)
        if tokens is None or layers or (text and any(each != ("labels",) for each in places_for_spans(records))):
            return _exports(file, preview, TextPlaces(text, tokens), layers, records, read_options, hints)
    return JsonLines(file, [str(tokens), *(key for key in columns if key != tokens)], read_options.to_tag)


def _key_of_tokens(
    records: Sequence[Any], columns: list[str], text: Path | None, read_options: ReadOptions
) -> str | None:
    """The list that is flagged or named as the words, or that spells the text. With no text, any list will do."""
    flagged = column_named(read_options.word_column, columns) if read_options.word_column else None
    named = column_named_like([*WORD_NAMES, *TEXT_NAMES], columns) if flagged is None else flagged
    if named is not None:
        return columns[named]

    def spells_text(key: str) -> bool:
        pairs = [(record.get(key), get(record, text or ())) for record in records]
        pairs = [(words, its_text) for words, its_text in pairs if is_column(words) and isinstance(its_text, str)]
        return most(pairs, lambda pair: Passage.locate(list(map(str, pair[0])), pair[1]))

    may_be_any = text is None or (len(columns) > 1 and last_key(text) != "text")
    return next(filter(spells_text, columns), columns[0] if columns and may_be_any else None)


def _exports(
    file: RecordFile,
    preview: Preview,
    places: TextPlaces,
    layers: Sequence[SpanLayer],
    records: Sequence[Any],
    read_options: ReadOptions,
    hints: ModelHints,
) -> Exports:
    layer = _chosen_layer(layers, records, places, read_options.column, hints)
    if layer in layers:
        judge = counting_by_text if layer.shape.text else counting_by_words
        layer = layer._replace(counting=judge(_marked_texts(records_in(file, preview.ahead()), places, layer)))

    format = Exports(file, places, layer)
    if rivals := [other for other in layers if other.path != layer.path and not is_guess(other.path)]:
        advice = f"for those in {shown(rivals[0].path)}, give --column {_own_key(rivals[0].path, layer.path)}"
        format.remarks.append(f"its spans were read from {shown(layer.path)}; {advice}")
    if not layers and (keys := keys_with_numbers(records)):
        expected = "a span is [start, end, label], or an object with such keys"
        format.remarks.append(f'no spans were found, though "{keys[0]}" may hold some; {expected}')
    if isinstance(file, CsvFile):
        file.added_key = str(layer.path[0])
    return format


def _chosen_layer(
    layers: Sequence[SpanLayer], records: Sequence[Any], places: TextPlaces, flagged: str | None, hints: ModelHints
) -> SpanLayer:
    """The layer that is flagged, or else people's. If that has no spans to copy, a model's guesses lend their shape."""
    keys = {key for record in records if isinstance(record, dict) for key in record}
    if chosen := [layer for layer in layers if flagged in layer.path and flagged]:
        return chosen[0]
    if layers and flagged and flagged in keys:
        return layers[0].under(flagged)
    if layers and not is_guess(layers[0].path):
        return layers[0]

    empty = places_for_spans(records)
    if layers and empty:
        return layers[0]._replace(path=empty[0]) if empty[0][1:] else layers[0].under(last_key(empty[0]))
    if hints.layout.spans_layer:  # the training data's, if this file is from the same tool
        trained_on = SpanLayer.from_json(hints.layout.spans_layer)
        has_its_key = any(trained_on.path[: len(path)] == path for path in empty)
        if has_its_key or (not empty and len(keys_in(places.text or ())) > 1):
            return trained_on
    if empty:
        return SpanLayer(empty[0])
    if most(records, is_pair):
        return SpanLayer((1, "entities") if isinstance(get(records[0], (1,)), dict) else (1,))
    return SpanLayer(("spans",) if "label" in keys else ("label",))


def _own_key(path: Path, other: Path) -> str:
    return next((key for key in keys_in(path) if key not in other), last_key(path))


def _marked_texts(records: Iterator[Any], places: TextPlaces, layer: SpanLayer) -> Iterator[AnnotatedText]:
    for record in records:
        if items := layer.annotation_of(record).items:
            text, tokens = places.of(record)
            with suppress(UnreadableSpan):  # reading will report it
                yield AnnotatedText(text or "", tokens and tokens.bounds, layer.spans_in(items))
