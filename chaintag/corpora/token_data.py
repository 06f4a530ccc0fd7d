"""What a user may know of each token besides its word: other columns, or a dictionary of features."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import chain, compress, islice, repeat
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from chaintag.corpora.strings import number_items
from chaintag.errors import ChaintagError

Features = Mapping[Any, Any] | list[str]  # of one token. A list names the features that are present
_Entry = tuple[Any, Any]  # a key and its value; a name from a list has the key None

WORD_KEY = "word"
_SINGLE_VALUES = (str, Real, np.bool_, type(None))


class Column(NamedTuple):
    """A column of N cells, as indices into its distinct values."""

    values: list[str]  # the distinct ones
    cells: np.ndarray  # (N,) indices into them

    @classmethod
    def of(cls, cells: Iterable[str]) -> Column:
        return cls(*number_items(cells))

    @classmethod
    def blank(cls, tokens: int) -> Column:
        return cls([""], np.zeros(tokens, np.int32))

    def select(self, tokens: np.ndarray | slice) -> Column:
        return self._replace(cells=self.cells[tokens])


class Dictionaries(NamedTuple):
    """The M entries of N tokens' dictionaries, laid end to end. P of them are distinct."""

    names: list[str]  # (P,) a string value is part of the name
    amounts: np.ndarray  # (P,) 1 for a string or True; 0 means that the feature is absent
    entries: np.ndarray  # (M,) indices into those two
    sizes: np.ndarray  # (N,) entries of each token

    @classmethod
    def of(cls, tokens: Sequence[Features], leave_out: Sequence[str]) -> Dictionaries:
        pairs, entries, sizes = _numbered_entries(tokens)
        features = [("", 0.0) if str(key) in leave_out else _feature(key, value) for key, value in pairs]
        amounts = np.array([amount for _, amount in features], np.float64)
        return cls([name for name, _ in features], amounts, entries, sizes)

    def as_strings(self) -> list[str]:
        """(N,) each token's entries, spelled out."""
        spelled = [f"{name}={amount}" for name, amount in zip(self.names, self.amounts.tolist(), strict=True)]
        entries = map(spelled.__getitem__, self.entries.tolist())
        return [" ".join(islice(entries, size)) for size in self.sizes.tolist()]

    def select(self, tokens: np.ndarray) -> Dictionaries:
        """Return the dictionaries of the tokens marked in `tokens` (N,), with only the entries that they use."""
        entries = self.entries[np.repeat(tokens, self.sizes)]
        is_used = np.bincount(entries, minlength=len(self.names)) > 0  # (P,) the others need never be hashed
        renumbered = (is_used.cumsum(dtype=np.int32) - 1)[entries]
        return Dictionaries(list(compress(self.names, is_used)), self.amounts[is_used], renumbered, self.sizes[tokens])


def _numbered_entries(tokens: Sequence[Features]) -> tuple[list[_Entry], np.ndarray, np.ndarray]:
    """Return the distinct entries, the index of each entry among them, and how many entries each token has."""
    with suppress(TypeError):  # a list or an inner dictionary cannot be hashed
        pairs, entries = number_items(chain.from_iterable(map(_entries, tokens)))
        if all(issubclass(kind, _SINGLE_VALUES) for kind in {type(value) for _, value in pairs}):
            return pairs, entries, np.fromiter(map(len, tokens), np.int64)
    flat = [[each for key, value in _entries(token) for each in _flattened(key, value)] for token in tokens]
    return *number_items(chain.from_iterable(flat)), np.fromiter(map(len, flat), np.int64)


def _entries(token: Features) -> Iterable[_Entry]:
    return zip(repeat(None), token) if isinstance(token, list) else token.items()


def _flattened(key: Any, value: Any) -> Iterator[_Entry]:
    """Expand an entry whose value is a collection into entries with single values."""
    if hasattr(value, "tolist"):  # an array or a tensor
        value = value.tolist()
    is_collection = key is not None and isinstance(value, list | tuple | set)
    if isinstance(value, Mapping):
        for inner_key, inner_value in value.items():
            yield from _flattened(f"{key}:{inner_key}", inner_value)
    elif is_collection and all(isinstance(item, str) for item in value):
        yield from ((f"{key}:{item}", True) for item in sorted(set(value)))
    elif is_collection and not isinstance(value, set) and all(isinstance(item, Real) for item in value):
        yield from ((f"{key}:{i}", item) for i, item in enumerate(value))
    else:
        _feature(key, value)  # raises an error that names any unusable value
        yield key, value


def _feature(key: object, value: object) -> tuple[str, float]:
    """Return the name and the amount of one entry of a dictionary."""
    if isinstance(value, str):
        return value if key is None else f"{key}:{value}", 1.0
    if key is None:
        raise ChaintagError(f"a token's list of features must hold strings, not {value!r:.60}")
    if value is None:
        return str(key), 0.0
    if isinstance(value, Real | np.bool_) and math.isfinite(value):
        return str(key), float(value)
    raise ChaintagError(
        f"the feature {key!r} is {value!r:.60}, but must be a string, a boolean, a finite number, "
        "or a list of strings or of numbers"
    )
