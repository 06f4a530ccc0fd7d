"""Detecting files of JSON, and what the records of any file hold.

`format_of_records` decides whether they are lists of tokens with their tags (jsonl.py), or running text with spans
(exports.py), and for those, which tool wrote them and where their spans are.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import dropwhile, islice
from typing import Any

from chaintag.corpora.offsets import Passage
from chaintag.formats.base import BadLine, Format, is_blank, most
from chaintag.formats.column_stats import TEXT_NAMES, WORD_NAMES, column_named, column_named_like
from chaintag.formats.export_names import find_names
from chaintag.formats.export_schema import (
    LAYER_KEYS,
    TEXT_KEYS,
    SpanLayer,
    UnreadableSpan,
    find_layers,
    is_pair,
    is_prediction,
    keys_with_numbers,
    other_prose,
    places_for_spans,
    text_path,
)
from chaintag.formats.export_spans import (
    AnnotatedText,
    JsonPath,
    format_path,
    get_path,
    is_column,
    keys_in,
    last_key,
    units_from_span_text,
    units_from_word_edges,
)
from chaintag.formats.exports import Exports, NamesExport, TextPaths
from chaintag.formats.jsonl import JsonLines
from chaintag.formats.options import ModelHints, ReadOptions
from chaintag.formats.record_files import JsonFile, RecordFile, Verbatim
from chaintag.formats.sheet import CsvFile
from chaintag.formats.source import Preview
from chaintag.formats.tools import OBJECTS, TOOLS, FlatArgilla, Tool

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
    first = next(RecordFile().records([(1, opening[0])]), None)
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


# The format of its records


def format_of_records(file: RecordFile, preview: Preview, options: ReadOptions, hints: ModelHints) -> Format:
    """Choose the records' format. Any tokens that they give are kept, whatever labels they have."""
    entries = file.entries(enumerate(preview.head, 1))
    line, first = next(((line, entry) for line, entry in entries if not isinstance(entry, Verbatim)), (0, None))
    if not line:
        return JsonLines(file)
    records = list(islice(file.records(enumerate(preview.head, 1)), _RECORDS_TO_JUDGE))
    objects = [record for record in records if isinstance(record, dict)]
    lists = Counter(key for each in objects for key, value in each.items() if value and is_column(value))
    strings = Counter(key for each in objects for key, value in each.items() if value and isinstance(value, str))
    columns = [key for key in lists if lists[key] >= strings[key] and not FlatArgilla.is_its_key(key)]
    text = (file.text_key,) if isinstance(file, CsvFile) else text_path(records, options.word_column)
    tokens = _key_of_tokens(objects, columns, text, options)
    if text is None and tokens is None:
        kind, found = "JSON" if "json" in file.name else "table", f"; its first record is {first!r:.60}"
        raise BadLine(line, f'this {kind} has neither a list of "tokens" or "words", nor a "text"{found}')

    if tokens is None or len(columns) == 1 or options.column not in (None, *columns):
        layers = find_layers(file.records(preview.ahead()), text)
        if not layers and (names := find_names(records, text, options.column)):
            return NamesExport(file, TextPaths(text, tokens), names)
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
    if requested is None and text and last_key(text) == options.word_column:
        return None
    named = column_named_like([*WORD_NAMES, *TEXT_NAMES], columns) if requested is None else requested
    if named is not None:
        return columns[named]

    def spells_text(key: str) -> bool:
        pairs = [(record.get(key), get_path(record, text or ())) for record in records]
        pairs = [(words, its_text) for words, its_text in pairs if is_column(words) and isinstance(its_text, str)]
        return most(pairs, lambda pair: Passage.locate(list(map(str, pair[0])), pair[1]))

    def has_tokens_and_tags(record: Any) -> bool:
        first, second = (record.get(key) or () for key in columns[:2])
        return isinstance(first, list) and isinstance(second, list) and len(first) == len(second) > 1

    may_be_any = text is None or (len(columns) > 1 and last_key(text) != "text" and most(records, has_tokens_and_tags))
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
    """Set up the format of an export: its tool, its layers of spans, what its offsets count, and any warnings."""
    objects = [record for record in records if isinstance(record, dict)]
    span_keys = {str(layer.path[0]) for layer in layers}
    tool = next(tool for tool in TOOLS if tool.wrote(objects, paths.text or ("",), span_keys))
    if options.as_documents and not options.to_redact:  # the output is for a tool, and need not keep the file's shape
        tool = tool.for_output_format()
    elif isinstance(file, CsvFile) and tool.imports_an_array:
        tool = Tool()

    def with_units(layer: SpanLayer) -> SpanLayer:
        infer_units = units_from_span_text if layer.shape.text else units_from_word_edges
        texts = _annotated_texts(file.records(preview.ahead()), paths, layer) if layers else ()
        return layer._replace(counting=infer_units(texts, tool.units))

    layer = _given_layer(layers, records, options, tool)
    if layer is None:
        layer = _empty_layer(layers, records, paths, hints, tool)
        layer = layer if file.holds_mixed_lists or layer.example else layer._replace(shape=OBJECTS)
    else:
        layer = with_units(layer)
    guess_layer = tool.guess_layer(layer, records, layers)
    if options.is_system_output and any(tool.has_our_guesses(record, guess_layer) for record in records):
        layer = guess_layer

    format = Exports(file, paths, layer, tool, guess_layer)
    other_layers = [other for other in layers if other.path != layer.path and not is_prediction(other.path)]
    if other_layers and not is_prediction(layer.path):
        advice = f"for those in {format_path(other_layers[0].path)}, give --column {_own_key(other_layers[0], layer)}"
        format.remarks.append(f"its spans were read from {format_path(layer.path)}; {advice}")
    if not layers and (keys := keys_with_numbers(records)) and not isinstance(file, CsvFile):
        expected = "a span is [start, end, label], or an object with such keys"
        format.remarks.append(f'no spans were found, though "{keys[0]}" may hold some; {expected}')
    for path in other_prose(records, paths.text) if options.to_redact else ():
        format.remarks.append(f"{format_path(path)} has prose too, and is not redacted; run again with --word_column")
    if isinstance(file, CsvFile):
        format.keys.add(options.word_column or "")
        file.added_keys = [key for key in tool.with_guesses({}, guess_layer, []) if key not in file.keys]
        file.added_keys = [] if options.to_redact else file.added_keys
    return format


def _given_layer(
    layers: Sequence[SpanLayer], records: Sequence[Any], options: ReadOptions, tool: Tool
) -> SpanLayer | None:
    """Return the layer that --column requests, or else the one that has people's spans, if there is one."""
    requested = options.column
    if chosen := [layer for layer in layers if requested and requested in layer.path]:
        return chosen[0]
    if layers and requested and any(isinstance(record, dict) and requested in record for record in records):
        return layers[0].under(requested)
    of_people = [layer for layer in layers if not is_prediction(layer.path)]
    if len(of_people) < 2 or tool.choose_layer(of_people):
        return tool.choose_layer(of_people) or next(iter(of_people), None)

    first, second = of_people[:2]
    is_named = [any(key in LAYER_KEYS for key in keys_in(layer.path)) for layer in (first, second)]
    if is_named[0] == is_named[1] and not options.to_redact and not _agree(first, second, records):
        keys = f"{format_path(first.path)} and {format_path(second.path)}"
        flags = f"--column {_own_key(first, second)} or --column {_own_key(second, first)}"
        raise BadLine(1, f"there are spans in both {keys}; say which are the labels, with {flags}")
    return first


def _agree(first: SpanLayer, second: SpanLayer, records: Sequence[Any]) -> bool:
    """Whether two layers are copies, with the same types in the same order, and are both in these records."""
    with suppress(UnreadableSpan):
        types = [
            [[span.type for span in layer.spans_in(layer.annotation_of(record).items or [])] for record in records]
            for layer in (first, second)
        ]
        return types[0] == types[1] and any(types[0])
    return False


def _own_key(layer: SpanLayer, other: SpanLayer) -> str:
    """Return a key that tells a layer from another."""
    return next((key for key in keys_in(layer.path) if key not in other.path), last_key(layer.path))


def _empty_layer(
    layers: Sequence[SpanLayer], records: Sequence[Any], paths: TextPaths, hints: ModelHints, tool: Tool
) -> SpanLayer:
    """Return where people's spans would be, in records that have none. Any `layers` of guesses lend their shape."""
    if tool.layer.path != SpanLayer().path:
        return tool.usual_layer(hints)._replace(example=layers[0].example) if layers else tool.usual_layer(hints)
    empty = places_for_spans(records)
    if layers and empty:
        return layers[0]._replace(path=empty[0]) if empty[0][1:] else layers[0].under(last_key(empty[0]))
    if hints.layout.spans_layer:  # the training data's, if this file is from the same tool
        trained_on = SpanLayer.from_json(hints.layout.spans_layer)
        has_its_key = any(trained_on.path[: len(path)] == path for path in empty)
        if has_its_key or (not empty and len(keys_in(paths.text or ())) > 1):
            return trained_on
    if empty:
        return SpanLayer(empty[0], counting=tool.units)
    if most(records, is_pair):
        return SpanLayer((1, "entities") if isinstance(get_path(records[0], (1,)), dict) else (1,))
    keys = {key for record in records if isinstance(record, dict) for key in record}
    free_key = next((key for key in ("label", "spans", "entities") if key not in keys), "found_spans")
    return SpanLayer((free_key,), counting=tool.units)


def _annotated_texts(records: Iterator[Any], paths: TextPaths, layer: SpanLayer) -> Iterator[AnnotatedText]:
    for record in records:
        if items := layer.annotation_of(record).items:
            text, tokens = paths.of(record)
            with suppress(UnreadableSpan):  # reading will report it
                yield AnnotatedText(text or "", tokens and tokens.bounds, layer.spans_in(items))
