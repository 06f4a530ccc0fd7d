"""Names with no offsets, as language models give them. A name labels every place where it stands as whole words.

{"LOC": ["Leeds", "York"]}      {"Leeds": "LOC"}      [{"text": "Leeds", "label": "LOC"}]      [["Leeds", "LOC"]]
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import permutations
from typing import Any, NamedTuple

from chaintag.corpora.characters import is_inside_word
from chaintag.corpora.offsets import Label
from chaintag.formats.base import HALF
from chaintag.formats.export_schema import LAYER_KEYS, is_prediction
from chaintag.formats.export_spans import TYPE_KEYS, JsonPath, KeyPatterns, get_path, last_key, leaves, put_path

_ANSWER_KEYS = KeyPatterns(
    "outputs?|responses?|answers?|results?|completion|target|names|mentions|.*entities|extract.*"
)


class NameLayer(NamedTuple):
    """Where each record has its names, and how they are spelled."""

    path: JsonPath
    name: JsonPath | None = None  # where an item of a list has its name and its type; None for an object
    type: JsonPath | None = None
    names_are_keys: bool = False  # of the object, with their types as values

    def pairs(self, value: Any) -> list[tuple[str, str]] | None:
        """Return the (name, type) pairs that a value spells, or None if it is of another shape."""
        if self.name and self.type and isinstance(value, list):
            pairs = [(get_path(item, self.name), get_path(item, self.type)) for item in value]
        elif not self.name and isinstance(value, dict):
            lists = {key: each if isinstance(each, list) else [each] for key, each in value.items() if each}
            pairs = [(key, one) if self.names_are_keys else (one, key) for key, each in lists.items() for one in each]
        else:
            return None if value else []
        return pairs if all(isinstance(name, str) and isinstance(type, str) for name, type in pairs) else None

    def written(self, pairs: Iterable[tuple[str, str]]) -> Any:
        """Return (name, type) pairs in this layer's shape, without repeats."""
        pairs = list(dict.fromkeys(pairs))
        if self.name and self.type:
            return [put_path(put_path(None, self.name, name), self.type, type) for name, type in pairs]
        if self.names_are_keys:
            return dict(pairs)
        return {type: [name for name, its_type in pairs if its_type == type] for _, type in pairs}


def locate_names(pairs: Iterable[tuple[str, str]], text: str) -> tuple[list[Label], int]:
    """Return a label for each place where a name stands, the longest name first, and how many names stand nowhere."""
    labels, missing = [], 0
    is_taken = bytearray(len(text))
    for name, type in sorted(dict.fromkeys(pairs), key=lambda pair: -len(pair[0])):
        places = list(_places_of(name, text))
        missing += not places
        for start, end in places:
            if not any(is_taken[start:end]):
                is_taken[start:end] = b"\1" * (end - start)
                labels.append(Label(start, end, type))
    return sorted(labels), missing


def _places_of(name: str, text: str) -> Iterator[tuple[int, int]]:
    for match in re.finditer(r"\s+".join(map(re.escape, name.split())), text) if name.strip() else ():
        if not any(is_inside_word(text, edge) for edge in match.span()):
            yield match.span()


def find_names(records: Sequence[Any], text: JsonPath | None, requested: str | None = None) -> NameLayer | None:
    """Return the layer whose names are most often in their records' texts, if over half of them are."""
    texts = [get_path(record, text) if text else None for record in records]
    candidates = dict.fromkeys(layer for record in records for layer in _possible_layers(record, (), requested))

    def found_and_given(layer: NameLayer) -> tuple[int, int]:
        pairs = [layer.pairs(get_path(record, layer.path)) or () for record in records]
        found = [
            isinstance(its, str) and name in its for its, each in zip(texts, pairs, strict=True) for name, _ in each
        ]
        return sum(found), len(found)

    scores = {layer: found_and_given(layer) for layer in candidates}
    fitting = [layer for layer, (found, given) in scores.items() if found > HALF * given]
    return max(fitting, key=lambda layer: scores[layer][0], default=None)


def _possible_layers(node: Any, path: JsonPath, requested: str | None) -> Iterator[NameLayer]:
    """Yield each way to read names from the values under keys that are usual for them, the likeliest first."""
    key = last_key(path)
    if path and (key in LAYER_KEYS or key in _ANSWER_KEYS or key == requested) and not is_prediction(path):
        if isinstance(node, dict):
            yield from (NameLayer(path), NameLayer(path, names_are_keys=True))
        elif isinstance(node, list) and node and isinstance(node[0], dict | list):
            strings = [at for at, value in leaves(node[0]) if isinstance(value, str)]
            ways = sorted(permutations(strings, 2), key=lambda way: TYPE_KEYS.rank(last_key(way[1])))
            is_a_pair = isinstance(node[0], list) and len(node[0]) == 2
            yield from (NameLayer(path, *way) for way in ways if is_a_pair or last_key(way[1]) in TYPE_KEYS)
    if isinstance(node, dict):
        for inner_key, child in node.items():
            yield from _possible_layers(child, (*path, inner_key), requested)
