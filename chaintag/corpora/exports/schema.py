"""Finding the text and the spans in a file's records."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from chaintag.corpora.cutting.scripts import UNSPACED
from chaintag.corpora.exports import status
from chaintag.corpora.exports.layer import Layer, common_part
from chaintag.corpora.exports.paths import ANY, Names, Path, children, get, keys_in, last_key, leaves
from chaintag.corpora.exports.span_shape import SpanShape
from chaintag.corpora.shares import most, the_bulk

TEXT = Names("text", "(full|source|raw|input|original)text|text.*|content|data|sentence|document|body|source|input")
LAYERS = Names("label", "labels", "entities", "ents", "spans", "annotations", "annotation|responses|ner")
_GUESSES = Names("pred.*|suggest.*|drafts?")  # a model's, or unfinished
_NOT_LABELS = Names("tokens|words|sents|sentences|relations")
_ENOUGH_SPANS = 500  # to judge a layer by


class Found(NamedTuple):
    """A span as it was found, with its record's text."""

    item: Any
    shape: SpanShape
    text: str


def text_path(records: Sequence[Any], flagged: str | None = None) -> Path | None:
    """Where the records have their text: under the key that is `flagged` or named so, or else the longest prose.

    The spans play no part, so that a file has the same text without them.
    """
    sizes: Counter[Path] = Counter()
    for record in records:
        for path, string in _strings(record):
            if last_key(path) in TEXT or last_key(path) == flagged or " " in string or UNSPACED.search(string):
                sizes[path] += len(string) + 1
    by_size = [path for path, _ in sizes.most_common()]
    named_text = [path for path in by_size if last_key(path).lower() == "text"]
    choices = [*(path for path in by_size if last_key(path) == flagged), *sorted(named_text, key=len), *by_size]
    return choices[0] if choices else None


def _strings(node: Any, path: Path = ()) -> Iterator[tuple[Path, str]]:
    """The strings that are in no list, unless that is the record itself, as spaCy's pair is."""
    for step, child in children(node):
        if isinstance(child, str):
            yield (*path, step), child
        elif isinstance(child, dict):
            yield from _strings(child, (*path, step))


def find_layers(records: Iterable[Any], text: Path | None) -> list[Layer]:
    """The layers that hold any spans, the likeliest to be people's labels first."""
    found: defaultdict[Path, list[Found]] = defaultdict(list)
    for record in records:
        its_text = get(record, text) if text else ""
        for step, child in children(record):
            for path, item, shape in _spans_under(child, (step,)):
                if len(found[path]) < _ENOUGH_SPANS:
                    found[path].append(Found(item, shape, its_text if isinstance(its_text, str) else ""))
        if any(len(spans) == _ENOUGH_SPANS and not is_guess(path) for path, spans in found.items()):
            break

    def unlikeliness(path: Path) -> tuple[bool, int, int]:
        return is_guess(path), min(map(LAYERS.rank, keys_in(path)), default=0), -len(found[path])

    return [_layer_of(path, found[path]) for path in sorted(found, key=unlikeliness)]


def is_guess(path: Path) -> bool:
    return any(key in _GUESSES for key in keys_in(path))


def _spans_under(node: Any, path: Path) -> Iterator[tuple[Path, Any, SpanShape]]:
    """The innermost items of lists that have offsets and a type, each with its list's place."""
    if not isinstance(node, dict | list) or path[-1] in _NOT_LABELS:
        return
    for step, child in children(node):
        if isinstance(node, dict):
            yield from _spans_under(child, (*path, step))
        elif inner := list(_spans_under(child, (*path, ANY))):
            yield from inner
        elif isinstance(child, dict | list) and (shape := SpanShape.of(child)):
            is_bare_numbers = isinstance(child, list) and not isinstance(get(child, shape.type), str)
            if last_key(path) in LAYERS or not is_bare_numbers:
                yield path, child, shape


def _layer_of(path: Path, found: Sequence[Found]) -> Layer:
    """The layer in the commonest shape of these spans. A string that their texts hold is each span's own text."""
    ((shape, _),) = Counter(each.shape for each in found).most_common(1)
    alike = [each for each in found if each.shape == shape]
    first = alike[0].item

    def is_own_text(place: Path) -> bool:
        values = [get(each.item, place) for each in alike]
        is_a_setting = len(alike) > 1 and len(set(map(str, values))) == 1
        in_text = [isinstance(value, str) and value in each.text for value, each in zip(values, alike, strict=True)]
        return (last_key(place) == "text" and place != shape.type) or (the_bulk(in_text, bool) and not is_a_setting)

    strings = [place for place, value in leaves(first) if value and isinstance(value, str) and place != ("id",)]
    for place in sorted(
        filter(is_own_text, strings), key=lambda place: (last_key(place) != "text", place == shape.type)
    ):
        if other := SpanShape.of(first, not_the_type=place):
            shape = other._replace(text=place)
            break
    return Layer(path, shape, common_part([each.item for each in alike], shape))


def places_for_spans(records: Sequence[Any]) -> Sequence[Path]:
    """Where spans would go: under the keys that are named for them and hold no single value, the likeliest first."""
    holders = [((1,), record[1]) if is_pair(record) else ((), record) for record in records]
    values = [((*at, key), value) for at, holder in holders for key, value in children(holder)]
    taken = {path for path, value in values if value and not isinstance(value, dict | list)}
    named = LAYERS.among(dict.fromkeys(path for path, _ in values if path not in taken))
    inner = {path: found for path, value in values if path in named and value and (found := _way_to_empty_list(value))}
    places = [(*path, *inner.get(path, ())) for path in named]
    if not places and most(records, lambda record: isinstance(record, dict) and "answer" in record):
        return [("spans",)] if any(map(status.is_done, records)) else []
    return places


def _way_to_empty_list(node: Any) -> Path | None:
    if node == []:
        return ()
    for step, child in children(node):
        if (rest := _way_to_empty_list(child)) is not None:
            return (step if isinstance(node, dict) else ANY, *rest)
    return None


def keys_with_numbers(records: Sequence[Any]) -> list[str]:
    """The keys of the lists whose items hold several numbers, and so may be spans in a shape that is not known."""

    def may_be_span(item: Any) -> bool:
        return sum(type(value) is int for _, value in leaves(item)) >= 2

    lists = [(key, value) for record in records if isinstance(record, dict) for key, value in record.items()]
    return [
        key for key, value in lists if key not in _NOT_LABELS and any(may_be_span(item) for _, item in children(value))
    ]


def is_pair(record: Any) -> bool:
    """Whether a record is a text and then its labels, as spaCy's training data is."""
    is_list = isinstance(record, list) and len(record) >= 2
    return is_list and isinstance(record[0], str) and isinstance(record[1], dict | list)
