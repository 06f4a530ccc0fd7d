"""Detecting files of records, and what their records hold.

`detect_json` and `detect_csv` recognise the kind of file. `format_of_records` then decides whether its records are
lists of tokens with their tags (jsonl.py), or running text with spans (exports.py).
"""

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
    TEXT_KEYS,
    SpanLayer,
    UnreadableSpan,
    find_layers,
    is_done,
    is_pair,
    is_prediction,
    keys_with_numbers,
    places_for_spans,
    text_path,
)
from chaintag.formats.export_spans import (
    AnnotatedText,
    JsonPath,
    format_path,
    get_path,
    keys_in,
    last_key,
    units_from_span_text,
    units_from_word_edges,
)
from chaintag.formats.exports import Exports, TextPaths
from chaintag.formats.jsonl import JsonLines, is_column
from chaintag.formats.options import ModelHints, ReadOptions
from chaintag.formats.record_files import CsvFile, JsonFile, RecordFile, Verbatim
from chaintag.formats.source import Preview

JSON_LINE = re.compile(r'\s*(\{\s*"[^"]*"\s*:|\["(.*)",\s*(\{|\[\s*[\[\]{]))')
_JSON_FILE = re.compile(r'\s*(\[\s*)*\{\s*"[^"\n]*"\s*:|\s*\[\s*\[\s*(\[\s*)?"')
_COMMENT = re.compile(r"\s*(#|//|/\*|```)")

_OPENING_LINES = 16
_RECORDS_TO_JUDGE = 500


# The kind of file


def detect_json(preview: Preview, is_forced: bool) -> RecordFile | None:
    """Return the kind of JSON that the file is, or None if it is not JSON. With `is_forced`, it always is."""
    opening = list(islice((line for line in preview.head if not is_blank(line)), _OPENING_LINES))
    if not opening:
        return RecordFile() if is_forced else None
    after_comments = "\n".join(line[:1000] for line in dropwhile(_COMMENT.match, opening))
    if _COMMENT.match(opening[0]) and _JSON_FILE.match(after_comments):
        raise BadLine(1 + preview.head.index(opening[0]), "this line is not JSON; JSON has no comments, so remove it")
    first = next(_records_in(RecordFile(), [(1, opening[0])]), None)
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
    """If the value is an object that only wraps records, return the keys that lead to its longest list of them."""
    if not isinstance(value, dict) or _is_record(value):
        return None
    lists = []
    stack: list[tuple[list[str], Any]] = [([], value)]
    while stack:
        keys, node = stack.pop()
        if isinstance(node, dict):
            stack += [([*keys, key], child) for key, child in node.items()]
        elif isinstance(node, list) and most(node, _is_record):
            lists.append((len(node), keys))
    return max(lists)[1] if lists else None


def _is_record(value: Any) -> bool:
    """Whether a JSON value has a text or a list of words, under a name that says so."""
    if not isinstance(value, dict):
        return is_pair(value)
    columns = [key for key, item in value.items() if is_column(item)]
    strings = [key for key, item in value.items() if isinstance(item, str)]
    has_inner_text = any(isinstance(item, dict) and isinstance(item.get("text"), str) for item in value.values())
    return (
        column_named_like(WORD_NAMES, columns) is not None or any(key in TEXT_KEYS for key in strings) or has_inner_text
    )


def detect_csv(head: list[str], options: ReadOptions, hints: ModelHints) -> CsvFile | None:
    """Return the file as CSV if it has running text with spans or a place for them, or else None.

    For a model that was trained on an export, running text alone is enough.
    """
    header = next((line for line in head if not is_blank(line)), "")
    for separator in ",\t;":
        with suppress(csv.Error):
            keys = next(csv.reader([header], delimiter=separator), [])
            if len(set(keys)) == len(keys) > 1 and (file := _csv_with_text(separator, keys, head, options, hints)):
                return file
    return None


def _csv_with_text(
    separator: str, keys: list[str], head: list[str], options: ReadOptions, hints: ModelHints
) -> CsvFile | None:
    """Return the file as CSV with this separator and header, if one of its columns is running text to label."""
    if not any(key in TEXT_KEYS or key == options.word_column or key.lower() in ("label", "entities") for key in keys):
        return None
    lines = enumerate((f"{line}\n" for line in head), 1)
    rows = list(islice(_records_in(CsvFile(separator, keys, ""), lines), _RECORDS_TO_JUDGE))
    path = text_path(rows, options.word_column)
    if not path or len(path) > 1:
        return None
    text_key = str(path[0])
    file = CsvFile(separator, keys, text_key)

    has_empty_lists = any(row.get(key) == [] for row in rows for key, *_ in places_for_spans(rows))
    has_tags = any(value and is_column(value) for row in rows for value in row.values())
    if find_layers(rows, path) or ((has_empty_lists or most(rows, is_done)) and not has_tags):
        return file

    # With no sign of spans, it must be unlabelled prose, for a model that was trained on an export.
    if has_tags or not hints.layout.spans_layer:
        return None
    tag_keys = [key for key in keys if column_named_like(TAG_NAMES, [key]) is not None]
    is_unlabelled = not any(row[key] for row in rows for key in tag_keys)
    texts = [str(row[text_key]) for row in rows]
    is_prose = text_key in TEXT_KEYS and most(texts, lambda text: " " in text or not text.isascii())
    return file if is_unlabelled and is_prose and column_named_like(WORD_NAMES, keys) is None else None


def _records_in(file: RecordFile, lines: Lines) -> Iterator[Any]:
    """Yield the records up to the first bad line, which reading will report."""
    with suppress(BadLine):
        yield from (record for _, record in file.entries(lines) if not isinstance(record, Verbatim))


# The format of its records


def format_of_records(file: RecordFile, preview: Preview, options: ReadOptions, hints: ModelHints) -> Format:
    """Choose the records' format. Any tokens that they give are kept, whatever labels they have."""
    entries = file.entries(enumerate(preview.head, 1))
    line, first = next(((line, entry) for line, entry in entries if not isinstance(entry, Verbatim)), (0, None))
    if not line:
        return JsonLines(file)
    records = list(islice(_records_in(file, enumerate(preview.head, 1)), _RECORDS_TO_JUDGE))
    objects = [record for record in records if isinstance(record, dict)]
    columns = list(dict.fromkeys(key for each in objects for key, value in each.items() if value and is_column(value)))
    text = text_path(records, options.word_column)
    tokens = _key_of_tokens(objects, columns, text, options)
    if text is None and tokens is None:
        found = f"; its first record is {first!r:.60}"
        raise BadLine(line, f'this JSON has neither a list of "tokens" or "words", nor a "text"{found}')

    if tokens is None or len(columns) == 1 or options.column not in (None, *columns):
        layers = find_layers(_records_in(file, preview.ahead()), text)
        if tokens is None or layers or (text and any(each != ("labels",) for each in places_for_spans(records))):
            return _export_format(file, preview, TextPaths(text, tokens), layers, records, options, hints)
    return JsonLines(file, [str(tokens), *(key for key in columns if key != tokens)], options.to_tag)


def _key_of_tokens(
    records: Sequence[Any], columns: list[str], text: JsonPath | None, options: ReadOptions
) -> str | None:
    """Return the key of the list of words: the one that --word_column or its name picks, or that spells the text.

    If the records have no text, any list will do.
    """
    requested = column_named(options.word_column, columns) if options.word_column else None
    named = column_named_like([*WORD_NAMES, *TEXT_NAMES], columns) if requested is None else requested
    if named is not None:
        return columns[named]

    def spells_text(key: str) -> bool:
        pairs = [(record.get(key), get_path(record, text or ())) for record in records]
        pairs = [(words, its_text) for words, its_text in pairs if is_column(words) and isinstance(its_text, str)]
        return most(pairs, lambda pair: Passage.locate(list(map(str, pair[0])), pair[1]))

    may_be_any = text is None or (len(columns) > 1 and last_key(text) != "text")
    return next(filter(spells_text, columns), columns[0] if columns and may_be_any else None)


def _export_format(
    file: RecordFile,
    preview: Preview,
    paths: TextPaths,
    layers: Sequence[SpanLayer],
    records: Sequence[Any],
    options: ReadOptions,
    hints: ModelHints,
) -> Exports:
    """Set up the format of an export: its layer of spans, what its offsets count, and any warnings."""
    layer = _chosen_layer(layers, records, paths, options.column, hints)
    if layer in layers:
        infer_units = units_from_span_text if layer.shape.text else units_from_word_edges
        layer = layer._replace(counting=infer_units(_annotated_texts(_records_in(file, preview.ahead()), paths, layer)))

    format = Exports(file, paths, layer)
    if other_layers := [other for other in layers if other.path != layer.path and not is_prediction(other.path)]:
        other_path = other_layers[0].path
        own_key = next((key for key in keys_in(other_path) if key not in layer.path), last_key(other_path))
        advice = f"for those in {format_path(other_path)}, give --column {own_key}"
        format.remarks.append(f"its spans were read from {format_path(layer.path)}; {advice}")
    if not layers and (keys := keys_with_numbers(records)):
        expected = "a span is [start, end, label], or an object with such keys"
        format.remarks.append(f'no spans were found, though "{keys[0]}" may hold some; {expected}')
    if isinstance(file, CsvFile):
        file.added_key = str(layer.path[0])
    return format


def _chosen_layer(
    layers: Sequence[SpanLayer], records: Sequence[Any], paths: TextPaths, requested: str | None, hints: ModelHints
) -> SpanLayer:
    """Choose the layer that --column requests, or else the one that holds people's labels.

    If that layer has no spans to show their shape, a layer of predictions lends its own.
    """
    keys = {key for record in records if isinstance(record, dict) for key in record}
    if chosen := [layer for layer in layers if requested in layer.path and requested]:
        return chosen[0]
    if layers and requested and requested in keys:
        return layers[0].under(requested)
    if layers and not is_prediction(layers[0].path):
        return layers[0]

    empty = places_for_spans(records)
    if layers and empty:
        return layers[0]._replace(path=empty[0]) if empty[0][1:] else layers[0].under(last_key(empty[0]))
    if hints.layout.spans_layer:  # the training data's, if this file is from the same tool
        trained_on = SpanLayer.from_json(hints.layout.spans_layer)
        has_its_key = any(trained_on.path[: len(path)] == path for path in empty)
        if has_its_key or (not empty and len(keys_in(paths.text or ())) > 1):
            return trained_on
    if empty:
        return SpanLayer(empty[0])
    if most(records, is_pair):
        return SpanLayer((1, "entities") if isinstance(get_path(records[0], (1,)), dict) else (1,))
    return SpanLayer(("spans",) if "label" in keys else ("label",))


def _annotated_texts(records: Iterator[Any], paths: TextPaths, layer: SpanLayer) -> Iterator[AnnotatedText]:
    for record in records:
        if items := layer.annotation_of(record).items:
            text, tokens = paths.of(record)
            with suppress(UnreadableSpan):  # reading will report it
                yield AnnotatedText(text or "", tokens and tokens.bounds, layer.spans_in(items))
