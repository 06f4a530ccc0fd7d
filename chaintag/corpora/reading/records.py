"""The format of a file's records: lists of tokens with their tags, or running text with its spans."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice
from typing import Any

from chaintag.corpora.exports.layer import Layer, UnreadableSpan
from chaintag.corpora.exports.offsets import Marked, counting_by_text, counting_by_words
from chaintag.corpora.exports.paths import Path, get, keys_in, last_key, shown
from chaintag.corpora.exports.schema import (
    find_layers,
    is_guess,
    is_pair,
    keys_with_numbers,
    places_for_spans,
    text_path,
)
from chaintag.corpora.formats.base import BadLine, Format
from chaintag.corpora.formats.exports import Exports, TextPlaces
from chaintag.corpora.formats.jsonl import JsonLines, is_column
from chaintag.corpora.formats.record_files import CsvFile, RecordFile, Verbatim
from chaintag.corpora.formats.source import Preview
from chaintag.corpora.passage import Passage
from chaintag.corpora.reading import names
from chaintag.corpora.reading.options import Known, Reading
from chaintag.corpora.reading.record_files import RECORDS_TO_JUDGE, records_in
from chaintag.corpora.shares import most


def format_of_records(file: RecordFile, preview: Preview, reading: Reading, known: Known) -> Format:
    """Records that give their tokens keep those, whatever answers they have. Any others are cut from their text."""
    entries = file.entries(enumerate(preview.head, 1))
    line, first = next(((line, entry) for line, entry in entries if not isinstance(entry, Verbatim)), (0, None))
    if not line:
        return JsonLines(file)
    records = list(islice(records_in(file, enumerate(preview.head, 1)), RECORDS_TO_JUDGE))
    objects = [record for record in records if isinstance(record, dict)]
    columns = list(dict.fromkeys(key for each in objects for key, value in each.items() if value and is_column(value)))
    text = text_path(records, reading.word_column)
    tokens = _key_of_tokens(objects, columns, text, reading)
    if text is None and tokens is None:
        found = f"; its first record is {first!r:.60}"
        raise BadLine(line, f'this JSON has neither a list of "tokens" or "words", nor a "text"{found}')

    if tokens is None or len(columns) == 1 or reading.column not in (None, *columns):
        layers = find_layers(records_in(file, preview.ahead()), text)
        if tokens is None or layers or (text and any(each != ("labels",) for each in places_for_spans(records))):
            return _exports(file, preview, TextPlaces(text, tokens), layers, records, reading, known)
    return JsonLines(file, [str(tokens), *(key for key in columns if key != tokens)], reading.to_tag)


def _key_of_tokens(records: Sequence[Any], columns: list[str], text: Path | None, reading: Reading) -> str | None:
    """The list that is flagged or named as the words, or that spells the text. With no text, any list will do."""
    flagged = names.column_named(reading.word_column, columns) if reading.word_column else None
    named = names.column_named_like([*names.WORD_NAMES, *names.TEXT_NAMES], columns) if flagged is None else flagged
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
    layers: Sequence[Layer],
    records: Sequence[Any],
    reading: Reading,
    known: Known,
) -> Exports:
    layer = _chosen_layer(layers, records, places, reading.column, known)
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
    layers: Sequence[Layer], records: Sequence[Any], places: TextPlaces, flagged: str | None, known: Known
) -> Layer:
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
    if known.layout.spans_layer:  # the training data's, if this file is from the same tool
        trained_on = Layer.from_json(known.layout.spans_layer)
        has_its_key = any(trained_on.path[: len(path)] == path for path in empty)
        if has_its_key or (not empty and len(keys_in(places.text or ())) > 1):
            return trained_on
    if empty:
        return Layer(empty[0])
    if most(records, is_pair):
        return Layer((1, "entities") if isinstance(get(records[0], (1,)), dict) else (1,))
    return Layer(("spans",) if "label" in keys else ("label",))


def _own_key(path: Path, other: Path) -> str:
    return next((key for key in keys_in(path) if key not in other), last_key(path))


def _marked_texts(records: Iterator[Any], places: TextPlaces, layer: Layer) -> Iterator[Marked]:
    for record in records:
        if items := layer.annotation_of(record).items:
            text, tokens = places.of(record)
            with suppress(UnreadableSpan):  # reading will report it
                yield Marked(text or "", tokens and tokens.bounds, layer.spans_in(items))
