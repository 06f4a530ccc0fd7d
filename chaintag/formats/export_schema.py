"""Where an export's records have their text and their spans, and whether each has been labelled.

A *layer* is the place in every record that holds one list of spans. `SpanLayer` reads and writes that list, and
`find_layers` and `text_path` discover the layers and the text from a sample of records. exports.py has a diagram.
"""

from __future__ import annotations

import json
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from chaintag.corpora.characters import UNSPACED
from chaintag.formats.base import large_majority, most
from chaintag.formats.export_spans import (
    ANY,
    GivenOffsets,
    JsonPath,
    KeyPatterns,
    OffsetUnits,
    SpanShape,
    children,
    format_path,
    get_path,
    is_column,
    keys_in,
    last_key,
    leaves,
    put_path,
)

TEXT_KEYS = KeyPatterns(
    "text",
    "(full|source|raw|input|original)text|text.*|content|data|sentence|document|body|source|input",
    "message|description|comment|review|tweet|notes?|feedback",
)
LAYER_KEYS = KeyPatterns(
    "label", "labels", "entities", "ents", "spans", "annotations", r"annotation|(.*\.)?responses|ner"
)
_PREDICTIONS = KeyPatterns(r"pred.*|(.*\.)?suggest.*|drafts?")  # a model's, or unfinished
_NOT_LABELS = KeyPatterns("tokens|words|sents|sentences|relations")
_RELATION_ENDS = KeyPatterns("(from|to)id|head(span)?|child(span)?")  # by which a relation names its spans

# The signs that a record has been labelled or has not. An empty list of spans does not say.
_REJECTED = {"answer": ("reject", "ignore"), "was_cancelled": ("true",), "status": ("discarded", "draft", "skipped")}
_WAITING = {"status": ("default", "pending", "new", "unlabeled", "unlabelled")}
_DONE = {"answer": ("accept",), "status": ("validated", "submitted", "completed", "done")}
SIGNATURES = ("annotator", "annotation_id")  # only a finished record has one

_CONTROLS = ("from_name", "to_name", "type")  # what Label Studio needs in every span, besides its own parts

_LONGEST_PHRASE = 4  # words
_ENOUGH_SPANS = 500  # to judge a layer by


class UnreadableSpan(Exception):
    """An item of a layer that cannot be read as a span."""


class Annotation(NamedTuple):
    """What one record has in a layer."""

    items: list[Any] | None  # None if it has not been labelled
    is_done: bool = False  # whether anything says that someone has finished it
    versions: int = 1  # by different people, of which these items are one

    @property
    def is_unclear(self) -> bool:
        """Whether the list is empty, with no sign of whether that means "no entities" or "not yet labelled"."""
        return self.items == [] and not self.is_done


class SpanLayer(NamedTuple):
    """Where each record has its list of spans, and how they are spelled."""

    path: JsonPath = ("label",)  # of the list; ANY stands for one of several people's versions
    shape: SpanShape = SpanShape()
    example: Any = None  # a span with only what all the file's spans have in common
    counting: OffsetUnits = OffsetUnits()

    def under(self, key: str) -> SpanLayer:
        """Return a layer like this one, under another of the record's keys."""
        return self._replace(path=(key, *self.path[1:]))

    @property
    def has_numbered_types(self) -> bool:
        return type(get_path(self.example, self.shape.type)) is int

    def annotation_of(self, record: Any) -> Annotation:
        """Return the record's items in this layer. Of several versions, the ground truth counts, or else the first."""
        nodes, versions = [record], 1
        for step in self.path:
            if step is ANY:
                kept = [version for _, version in children(nodes[-1]) if not _is_rejected(version)]
                if not kept:
                    return Annotation(None)
                nodes.append(max(kept, key=lambda version: get_path(version, ("ground_truth",)) is True))
                versions = len(kept)
            else:
                nodes.append(get_path(nodes[-1], (step,)))

        *holders, items = nodes
        if any(map(_is_rejected, holders)):
            return Annotation(None)
        is_finished = ANY in self.path or any(map(is_done, holders))
        if items or is_finished:
            return Annotation(items if isinstance(items, list) else [items] if items else [], is_finished, versions)
        is_waiting = any(_has_sign(holder, _WAITING) for holder in holders)
        return Annotation(None if items in (None, "") or is_waiting else [])

    def spans_in(self, items: Sequence[Any]) -> list[GivenOffsets]:
        """Return the spans among the items. A tool that wraps its spans may keep other annotations beside them."""
        spans = []
        for item in items:
            if self.shape.has_several_parts(item):
                raise UnreadableSpan(f"a span in several parts is not read: {item!r:.80}")
            found = self.shape.read(item)
            is_other_annotation = isinstance(item, dict) and len(self.shape.type) > 1 and self.shape.start[1:]
            if not (found or is_other_annotation):
                if not (shape := SpanShape.of(item)):
                    expected = f"two whole numbers and a label for each span in {format_path(self.path)}"
                    raise UnreadableSpan(f"expected {expected}, but found {item!r:.60}")
                found = shape.read(item)
            spans += found
        return spans

    def with_spans(self, record: Any, spans: Sequence[GivenOffsets]) -> Any:
        """Return the record with these spans in place of its own, and without any relations between the old ones."""
        items = [self._item(number, span) for number, span in enumerate(spans, 1)]
        path: JsonPath = ()
        for step in self.path:
            if step is ANY:
                versions = [version for _, version in children(get_path(record, path))]
                step = next((i for i, each in enumerate(versions) if not _is_rejected(each)), len(versions))
            path = (*path, step)
        others = [
            item
            for _, item in children(get_path(record, path))
            if not self.shape.read(item) and _is_about_whole_text(item)
        ]
        for key, value in () if is_prediction(path) else children(record):
            if isinstance(value, list) and value and all(map(_is_relation, value)):
                record = put_path(record, (key,), [])
        return put_path(record, path, items + others)

    def _item(self, number: int, span: GivenOffsets) -> Any:
        item = self.shape.written(span, self.example)
        if isinstance(item, list):
            return item if span.confidence is None else [*item, span.confidence]
        if "id" in item:
            item["id"] = type(item["id"])(number)
        return item if span.confidence is None else item | {"confidence": span.confidence}

    def as_json(self) -> str:
        """Return the layer as a model file stores it."""
        return json.dumps(self)

    @classmethod
    def from_json(cls, saved: str) -> SpanLayer:
        path, shape, example, counting = json.loads(saved)
        parts = [tuple(part) if isinstance(part, list) else part for part in shape]
        shape = SpanShape._make(parts)
        return cls(tuple(path), shape, _example_span([example], shape), OffsetUnits(*counting))


def _is_relation(item: Any) -> bool:
    return isinstance(item, dict) and sum(key in _RELATION_ENDS for key in item) >= 2


def _is_about_whole_text(item: Any) -> bool:
    """Whether an item is about the whole text, as a class or a comment is."""
    return isinstance(item, dict) and not (_is_relation(item) or SpanShape.of(item))


def is_done(node: Any) -> bool:
    """Whether someone has finished this record or annotation, so that no spans means no entities."""
    is_signed = isinstance(node, dict) and any(node.get(key) not in (None, "") for key in SIGNATURES)
    return is_signed or _has_sign(node, _DONE)


def _is_rejected(node: Any) -> bool:
    """Whether someone has set this record or annotation aside, so that its spans mean nothing."""
    return _has_sign(node, _REJECTED)


def _has_sign(node: Any, signs: Mapping[str, tuple[str, ...]]) -> bool:
    return isinstance(node, dict) and any(str(node.get(key)).lower() in values for key, values in signs.items())


# Finding the text


def text_path(records: Sequence[Any], requested: str | None = None) -> JsonPath | None:
    """Return where the records have their text: under the `requested` key, under `text`, or else the longest prose.

    The spans play no part, so that a file has the same text without them.
    """
    sizes: Counter[JsonPath] = Counter()
    distinct: defaultdict[JsonPath, set[str]] = defaultdict(set)
    for record in records:
        for path, string in _strings(record):
            if last_key(path) in TEXT_KEYS or last_key(path) == requested or " " in string or UNSPACED.search(string):
                sizes[path] += len(string) + 1
                distinct[path].add(string)
    # A string that every record repeats is an instruction or the like.
    by_size = sorted(
        sizes, key=lambda path: (len(distinct[path]) == 1 and last_key(path) not in TEXT_KEYS, -sizes[path])
    )
    named_text = [path for path in by_size if last_key(path).lower() == "text"]
    choices = [*(path for path in by_size if last_key(path) == requested), *sorted(named_text, key=len), *by_size]
    return choices[0] if choices else None


def other_prose(records: Sequence[Any], text: JsonPath | None) -> list[JsonPath]:
    """Return the places besides the text's where most records have a sentence or more."""
    strings = (pair for record in records for pair in _strings(record))
    counts = Counter(path for path, string in strings if len(string.split()) > _LONGEST_PHRASE)
    return [path for path, count in counts.items() if path != text and 2 * count >= len(records)]


def _strings(node: Any, path: JsonPath = ()) -> Iterator[tuple[JsonPath, str]]:
    """Yield the strings that are in no list, with their paths. The record itself may be a list, as spaCy's pair is."""
    for step, child in children(node):
        if isinstance(child, str):
            yield (*path, step), child
        elif isinstance(child, dict):
            yield from _strings(child, (*path, step))


def is_pair(record: Any) -> bool:
    """Whether a record is a text and then its labels, as spaCy's training data is."""
    is_list = isinstance(record, list) and len(record) >= 2
    return is_list and isinstance(record[0], str) and isinstance(record[1], dict | list)


# Finding the spans


class _SpanItem(NamedTuple):
    """A span as a record spells it, with that record's text."""

    item: Any
    shape: SpanShape
    text: str


def find_layers(records: Iterable[Any], text: JsonPath | None) -> list[SpanLayer]:
    """Return the layers that hold any spans, the likeliest to be people's labels first."""
    found: defaultdict[JsonPath, list[_SpanItem]] = defaultdict(list)
    known_keys: set[object] = set()  # that have shown enough spans. Another may yet come, if files were joined
    for record in records:
        its_text = get_path(record, text) if text else ""
        for step, child in children(record):
            for path, item, shape in () if step in known_keys else _spans_under(child, (step,)):
                found[path].append(_SpanItem(item, shape, its_text if isinstance(its_text, str) else ""))
        known_keys.update(path[0] for path, spans in found.items() if len(spans) >= _ENOUGH_SPANS)

    def unlikeliness(path: JsonPath) -> tuple[bool, int, int]:
        return is_prediction(path), min(map(LAYER_KEYS.rank, keys_in(path)), default=0), -len(found[path])

    return [_layer_of(path, found[path]) for path in sorted(found, key=unlikeliness)]


def is_prediction(path: JsonPath) -> bool:
    """Whether the path leads to a model's predictions or to drafts, rather than to finished labels."""
    return any(key in _PREDICTIONS for key in keys_in(path))


def _spans_under(node: Any, path: JsonPath) -> Iterator[tuple[JsonPath, Any, SpanShape]]:
    """Yield the innermost list items that have offsets and a type, each with its list's path and its shape."""
    if not isinstance(node, dict | list) or path[-1] in _NOT_LABELS:
        return
    for step, child in children(node):
        if isinstance(node, dict):
            yield from _spans_under(child, (*path, step))
        elif inner := list(_spans_under(child, (*path, ANY))):
            yield from inner
        elif isinstance(child, dict | list) and (shape := SpanShape.of(child)):
            is_bare_numbers = isinstance(child, list) and not isinstance(get_path(child, shape.type), str)
            if last_key(path) in LAYER_KEYS or not is_bare_numbers:
                yield path, child, shape


def _layer_of(path: JsonPath, found: Sequence[_SpanItem]) -> SpanLayer:
    """Make a layer in the commonest shape of these spans. A string found in the record's text is the span's own."""
    ((shape, _),) = Counter(each.shape for each in found).most_common(1)
    alike = [each for each in found if each.shape == shape]
    first = alike[0].item

    def is_own_text(text_at: JsonPath) -> bool:
        values = [get_path(each.item, text_at) for each in alike]
        is_a_setting = len(alike) > 1 and len(set(map(str, values))) == 1
        in_text = [isinstance(value, str) and value in each.text for value, each in zip(values, alike, strict=True)]
        is_named_text = last_key(text_at) == "text" and text_at != shape.type
        return is_named_text or (large_majority(in_text, bool) and not is_a_setting)

    strings = [text_at for text_at, value in leaves(first) if value and isinstance(value, str) and text_at != ("id",)]
    candidates = filter(is_own_text, strings)
    for text_at in sorted(candidates, key=lambda text_at: (last_key(text_at) != "text", text_at == shape.type)):
        if other := SpanShape.of(first, not_the_type=text_at):
            shape = other._replace(text=text_at)
            break
    return SpanLayer(path, shape, _example_span([each.item for each in alike], shape))


def _example_span(items: Sequence[Any], shape: SpanShape) -> Any:
    """Return a span with blanks to fill. It has none of a given span's other keys, such as its annotator."""
    example = None
    for path, value in leaves(items[0]):
        if path in shape or path == ("id",):
            example = put_path(example, path, type(value)() if isinstance(value, str | int) else "")
        elif path[0] in _CONTROLS and get_path(items[0], ("from_name",)):
            example = put_path(example, path, Counter(str(get_path(item, path)) for item in items).most_common(1)[0][0])
    return example


def places_for_spans(records: Sequence[Any]) -> Sequence[JsonPath]:
    """Return where spans would go, the likeliest first: the keys that are named for them and hold no class."""
    holders = [((1,), record[1]) if is_pair(record) else ((), record) for record in records]
    values = [((*at, key), value) for at, holder in holders for key, value in children(holder)]
    taken = {path for path, value in values if value and is_class(value)}
    named = LAYER_KEYS.among(dict.fromkeys(path for path, _ in values if path not in taken))
    inner = {path: found for path, value in values if path in named and value and (found := _path_to_empty_list(value))}
    paths = [(*path, *inner.get(path, ())) for path in named]
    if not paths and most(records, lambda record: isinstance(record, dict) and "answer" in record):
        return [("spans",)] if any(map(is_done, records)) else []
    return paths


def is_class(value: Any) -> bool:
    """Whether a value is a scalar or a flat list of them, as a whole document's class or topics are."""
    return is_column(value) or not isinstance(value, dict | list)


def _path_to_empty_list(node: Any) -> JsonPath | None:
    if node == []:
        return ()
    for step, child in children(node):
        if (rest := _path_to_empty_list(child)) is not None:
            return (step if isinstance(node, dict) else ANY, *rest)
    return None


def keys_with_numbers(records: Sequence[Any]) -> list[str]:
    """Return the keys of the lists whose items hold several numbers, and so may be spans in an unknown shape."""

    def may_be_span(item: Any) -> bool:
        return sum(type(value) is int for _, value in leaves(item)) >= 2

    lists = [(key, value) for record in records if isinstance(record, dict) for key, value in record.items()]
    return [
        key for key, value in lists if key not in _NOT_LABELS and any(may_be_span(item) for _, item in children(value))
    ]


def holds_labels(key: Any, value: Any) -> bool:
    """Whether a value of a record has spans or tokens, and so has offsets into the text or copies of its words."""
    if not isinstance(value, dict | list):
        return False
    if key in _NOT_LABELS or key in _PREDICTIONS:
        return True
    return not is_class(value) and (key in LAYER_KEYS or any(_spans_under(value, (key,))))


def without_labels(record: Any, keep: Collection[Any] = ()) -> Any:
    """Return the record with every value that `holds_labels` made empty, but for those under the keys in `keep`."""
    for key, value in children(record):
        if key not in keep and holds_labels(key, value):
            record = put_path(record, (key,), [] if isinstance(value, list) else {})
    return record
