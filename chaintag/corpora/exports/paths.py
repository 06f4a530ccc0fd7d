"""Places in nested lists and objects."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

Step = str | int | None  # a key, an index, or ANY
Path = tuple[Step, ...]

ANY = None  # of a list's items


def children(node: Any) -> Iterable[tuple[Any, Any]]:
    """Each key or index, with what it holds."""
    if isinstance(node, dict):
        return node.items()
    return enumerate(node) if isinstance(node, list) else ()


def leaves(node: Any, path: Path = ()) -> Iterator[tuple[Path, Any]]:
    """Each string, number, boolean or null, with its place."""
    if isinstance(node, dict | list):
        for step, child in children(node):
            yield from leaves(child, (*path, step))
    else:
        yield path, node


def get(node: Any, path: Path) -> Any:
    """What is at this place, or None."""
    for step in path:
        if isinstance(node, list):
            node = node[step] if isinstance(step, int) and step < len(node) else None
        else:
            node = node.get(step) if isinstance(node, dict) else None
    return node


def put(node: Any, path: Path, value: Any) -> Any:
    """The node with this value at this place. Any list or object that is missing on the way is made."""
    if not path:
        return value
    step, rest = path[0], path[1:]
    if isinstance(step, int):
        items = node if isinstance(node, list) else []
        items = items + [None] * (step + 1 - len(items))
        return [*items[:step], put(items[step], rest, value), *items[step + 1 :]]
    fields = node if isinstance(node, dict) else {}
    return fields | {step: put(fields.get(step), rest, value)}


def keys_in(path: Path) -> list[str]:
    return [step for step in path if isinstance(step, str)]


def last_key(path: Path) -> str:
    return "".join(keys_in(path)[-1:])


def shown(path: Path) -> str:
    """The place, for a message."""
    return f'"{".".join(keys_in(path))}"' if keys_in(path) else f"item {int(path[0] or 0) + 1}"


class Names:
    """Keys that mean one thing, the likeliest first. Case, hyphens and underscores do not count."""

    def __init__(self, *patterns: str) -> None:
        self._patterns = [re.compile(pattern) for pattern in patterns]

    def rank(self, key: str) -> int:
        """The number of the first pattern that fits the key, or else one more than the last's."""
        plain = re.sub(r"[-_ ]", "", key.lower())
        return next((i for i, pattern in enumerate(self._patterns) if pattern.fullmatch(plain)), len(self._patterns))

    def __contains__(self, key: object) -> bool:
        return isinstance(key, str) and self.rank(key) < len(self._patterns)

    def among(self, paths: Iterable[Path]) -> Sequence[Path]:
        """Those of the places that have such a key, the likeliest first."""
        return sorted((path for path in paths if last_key(path) in self), key=lambda path: self.rank(last_key(path)))
