"""Remembering what has been worked out for each word, since most words of a text have been met before."""

from __future__ import annotations

import threading
from collections.abc import Callable
from typing import Any

import numpy as np

Tables = tuple[np.ndarray, ...]  # each with a row for each word

_MOST_BYTES = 2**25
_MOST_WORDS = 512  # in one look-up. More are described as quickly as they could be stored


class WordMemo:
    """The tables that `describe` gives for some words. No result ever depends on what it holds.

    A row is written only once, so threads may read it freely. A memo that grows too large starts again.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._forget()

    def _forget(self) -> None:
        self._row_of_word: dict[str, int] = {}
        self._tables: Tables = ()
        self._is_full = False

    def look_up(self, words: list[str], describe: Callable[[list[str]], Tables]) -> tuple[np.ndarray, Tables]:
        """The row of each word, and the tables that have those rows."""
        if len(words) > _MOST_WORDS:
            return np.arange(len(words), dtype=np.int32), describe(words)
        with self._lock:
            if new := list(set(words).difference(self._row_of_word)):
                self._add(new, describe(new))
            found = np.fromiter(map(self._row_of_word.__getitem__, words), np.int32, len(words)), self._tables
            if self._is_full:
                self._forget()
            return found

    def _add(self, words: list[str], described: Tables) -> None:
        start = len(self._row_of_word)
        stop = start + len(words)
        if not self._tables or stop > len(self._tables[0]):
            self._tables = tuple(np.resize(table, (2 * stop, *table.shape[1:])) for table in self._tables or described)
            self._is_full = sum(table.nbytes for table in self._tables) > _MOST_BYTES
        for table, rows in zip(self._tables, described, strict=True):
            table[start:stop] = rows
        self._row_of_word.update(zip(words, range(start, stop), strict=True))

    def __reduce__(self) -> tuple[Any, ...]:
        return WordMemo, ()
