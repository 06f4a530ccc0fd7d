"""Notes on a token, which features read as if they were words beside it.

A *tally* says how far along its record the token is. Fields come in an order, so that tells which it is in.
A *mention* is what its document has said of it.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from chaintag.corpora.mentions import Mention
from chaintag.corpora.text import Text
from chaintag.corpora.token_data import Column

_NUMERALS = list("0123456789")  # a tally stops at the last


def column_of(note: str, text: Text) -> Column:
    """One of the TALLIES or MENTIONS, for each token."""
    if note in TALLIES:
        return Column(_NUMERALS, TALLIES[note](text).clip(max=len(_NUMERALS) - 1))
    values, cells = text.mentions or Column.blank(len(text.words))
    return Column([getattr(Mention.from_cell(value), note) for value in values], cells)


def _tenths_gone(text: Text) -> np.ndarray:
    return len(_NUMERALS) * _so_far(text, np.ones_like(text.words)) // text.per_token(text.lengths)


def _stops_before(text: Text) -> np.ndarray:
    return _so_far(text, _of_each_word(text, lambda word: word.endswith(".") and not _is_initial(word)))


def _brackets_before(text: Text) -> np.ndarray:
    """It is odd within brackets."""
    return _so_far(text, _of_each_word(text, lambda word: sum(map(word.count, "()[]"))))


TALLIES: dict[str, Callable[[Text], np.ndarray]] = {
    "tenths gone": _tenths_gone,
    "stops before": _stops_before,
    "brackets before": _brackets_before,
}
MENTIONS = Mention._fields


def _is_initial(word: str) -> bool:
    return word[-2:-1].isupper() and not word[-3:-2].isalpha()


def _of_each_word(text: Text, count: Callable[[str], int]) -> np.ndarray:
    return np.fromiter(map(count, text.types), np.int64, len(text.types))[text.words]


def _so_far(text: Text, counts: np.ndarray) -> np.ndarray:
    """(N,) the sum of the `counts` (N,) of the tokens before each, in its sentence."""
    sums = np.append(0, counts.cumsum())
    return sums[:-1] - text.per_token(sums[text.offsets[:-1]])
