"""A file's layer of spans: where each record has its list of them, how to read that, and how to write it."""

from __future__ import annotations

import json
from collections.abc import Sequence
from typing import Any, NamedTuple

from chaintag.corpora.exports import status
from chaintag.corpora.exports.offsets import Counting
from chaintag.corpora.exports.paths import ANY, Names, Path, children, get, leaves, put, shown
from chaintag.corpora.exports.span_shape import GivenOffsets, SpanShape

_LINKS = Names("(from|to)id|head(span)?|child(span)?")  # by which a relation names its spans


class UnreadableSpan(Exception):
    """An item of a layer that we can make no span of."""


class Annotation(NamedTuple):
    """What one record has in a layer."""

    items: list[Any] | None  # None if it has not been labelled
    is_done: bool = False  # whether anything says that someone has finished it
    versions: int = 1  # by different people, of which these items are the first's

    @property
    def is_unclear(self) -> bool:
        """Whether it may as well be waiting to be labelled as have no entities."""
        return self.items == [] and not self.is_done


class Layer(NamedTuple):
    path: Path = ("label",)  # of the list; ANY stands for one of several people's versions
    shape: SpanShape = SpanShape()
    example: Any = None  # a span with only what all the file's spans have in common
    counting: Counting = Counting()

    def under(self, key: str) -> Layer:
        """A layer like this one, under another of the record's keys."""
        return self._replace(path=(key, *self.path[1:]))

    @property
    def has_numbered_types(self) -> bool:
        return type(get(self.example, self.shape.type)) is int

    def annotation_of(self, record: Any) -> Annotation:
        nodes, versions = [record], 1
        for step in self.path:
            if step is ANY:
                kept = [version for _, version in children(nodes[-1]) if not status.is_refused(version)]
                if not kept:
                    return Annotation(None)
                nodes.append(kept[0])
                versions = len(kept)
            else:
                nodes.append(get(nodes[-1], (step,)))

        *holders, items = nodes
        if any(map(status.is_refused, holders)):
            return Annotation(None)
        is_done = ANY in self.path or any(map(status.is_done, holders))
        if items or is_done:
            return Annotation(items if isinstance(items, list) else [items] if items else [], is_done, versions)
        return Annotation(None if items in (None, "") or any(map(status.is_waiting, holders)) else [])

    def spans_in(self, items: Sequence[Any]) -> list[GivenOffsets]:
        """The spans among the items. A tool that wraps its spans may keep other answers beside them."""
        spans = []
        for item in items:
            if self.shape.has_several_parts(item):
                raise UnreadableSpan(f"a span in several parts is not read: {item!r:.80}")
            found = self.shape.read(item)
            is_other_answer = isinstance(item, dict) and len(self.shape.type) > 1 and self.shape.start[1:]
            if not (found or is_other_answer):
                if not (shape := SpanShape.of(item)):
                    expected = f"two whole numbers and a label for each span in {shown(self.path)}"
                    raise UnreadableSpan(f"expected {expected}, but found {item!r:.60}")
                found = shape.read(item)
            spans += found
        return spans

    def with_spans(self, record: Any, spans: Sequence[GivenOffsets], confidences: Sequence[float | None]) -> Any:
        """The record with these spans in place of its own, and without any relations between those."""
        items = [self._item(*numbered) for numbered in enumerate(zip(spans, confidences, strict=True), 1)]
        path: Path = ()
        for step in self.path:
            if step is ANY:
                versions = [version for _, version in children(get(record, path))]
                step = next((i for i, each in enumerate(versions) if not status.is_refused(each)), len(versions))
            path = (*path, step)
        others = [item for _, item in children(get(record, path)) if not self.shape.read(item) and _is_answer(item)]
        for key, value in children(record):
            if isinstance(value, list) and value and all(map(_is_relation, value)):
                record = put(record, (key,), [])
        return put(record, path, items + others)

    def _item(self, number: int, scored: tuple[GivenOffsets, float | None]) -> Any:
        span, confidence = scored
        item = self.shape.written(span, self.example)
        if isinstance(item, list):
            return item if confidence is None else [*item, confidence]
        if "id" in item:
            item["id"] = type(item["id"])(number)
        return item if confidence is None else item | {"confidence": confidence}

    def as_json(self) -> str:
        """The layer as a model remembers it."""
        return json.dumps(self)

    @classmethod
    def from_json(cls, saved: str) -> Layer:
        path, shape, example, counting = json.loads(saved)
        places = [tuple(part) if isinstance(part, list) else part for part in shape]
        return cls(tuple(path), SpanShape._make(places), example, Counting(*counting))


def _is_relation(item: Any) -> bool:
    return isinstance(item, dict) and sum(key in _LINKS for key in item) >= 2


def _is_answer(item: Any) -> bool:
    """Whether an item is about the whole text, as a class or a comment is."""
    return isinstance(item, dict) and not (_is_relation(item) or SpanShape.of(item))


def common_part(items: Sequence[Any], shape: SpanShape) -> Any:
    """A span with the strings that all these share, such as the name of a tool's widget, and with blanks to fill."""
    example = None
    for path, value in leaves(items[0]):
        if path in shape or path == ("id",):
            example = put(example, path, type(value)() if isinstance(value, str | int) else "")
        elif isinstance(value, str) and isinstance(path[-1], str) and all(get(item, path) == value for item in items):
            example = put(example, path, value)
    return example
