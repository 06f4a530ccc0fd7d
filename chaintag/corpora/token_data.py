"""What a user may know of each token besides its word: other columns, or a dictionary of features."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from itertools import chain, count
from numbers import Real
from typing import Any, NamedTuple, TypeVar

import numpy as np

from chaintag.errors import ChaintagError

H = TypeVar("H", bound=Hashable)

WORD_KEY = "word"


class Column(NamedTuple):
    """A column of N cells, as indices into its distinct values."""

    values: list[str]  # the distinct ones
    cells: np.ndarray  # (N,) indices into them

    @classmethod
    def of(cls, cells: Iterable[str]) -> Column:
        return cls(*_numbered(cells))

    def select(self, tokens: np.ndarray | slice) -> Column:
        return self._replace(cells=self.cells[tokens])


class Dictionaries(NamedTuple):
    """The M entries of N tokens' dictionaries, laid end to end. P of them are distinct."""

    names: list[str]  # (P,) a string value is part of the name
    amounts: np.ndarray  # (P,) 1 for a string or True; 0 means that the feature is absent
    entries: np.ndarray  # (M,) indices into those two
    sizes: np.ndarray  # (N,) entries of each token

    @classmethod
    def of(cls, tokens: Sequence[Mapping[Any, Any]], leave_out: Sequence[str]) -> Dictionaries:
        try:
            pairs, entries = _numbered(chain.from_iterable(token.items() for token in tokens))
        except TypeError:  # lists and inner dictionaries cannot be hashed
            tokens = [dict(_flattened(token)) for token in tokens]
            pairs, entries = _numbered(chain.from_iterable(token.items() for token in tokens))
        features = [("", 0.0) if str(key) in leave_out else _feature(key, value) for key, value in pairs]
        amounts = np.array([amount for _, amount in features], np.float64)
        return cls([name for name, _ in features], amounts, entries, np.fromiter(map(len, tokens), np.int64))

    def select(self, tokens: np.ndarray) -> Dictionaries:
        """The dictionaries of the tokens marked in `tokens` (N,)."""
        return self._replace(entries=self.entries[np.repeat(tokens, self.sizes)], sizes=self.sizes[tokens])


def _numbered(items: Iterable[H]) -> tuple[list[H], np.ndarray]:
    """The distinct items, and the index of each item among those."""
    numbers: defaultdict[H, int] = defaultdict(count().__next__)
    indices = np.fromiter(map(numbers.__getitem__, items), np.int32)
    return list(numbers), indices


def _flattened(token: Mapping[Any, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in token.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{key}:")
        elif isinstance(value, list | set) and all(isinstance(item, str) for item in value):
            yield from ((f"{prefix}{key}:{item}", True) for item in sorted(value))
        else:
            _feature(key, value)  # to refuse anything else by name
            yield f"{prefix}{key}", value


def _feature(key: object, value: object) -> tuple[str, float]:
    """The name and the amount of one entry of a dictionary."""
    if isinstance(value, str):
        return f"{key}:{value}", 1.0
    if value is None:
        return str(key), 0.0
    if isinstance(value, Real | np.bool_) and math.isfinite(value):
        return str(key), float(value)
    raise ChaintagError(
        f"the feature {key!r} is {value!r:.60}, but must be a string, a boolean, a finite number or a list of strings"
    )
