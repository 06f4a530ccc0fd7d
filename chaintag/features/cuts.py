"""The keys of parts of words, such as their suffixes, for many words at once."""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np

from chaintag.compiled import with_twin
from chaintag.features.keys import Strings
from chaintag.runtime.hashing import Cut

_ALL = 2**40  # characters


@with_twin(lambda loops, codes, lengths, cuts: loops.cut_words(codes, lengths, cuts))
def cut_words(codes: np.ndarray, lengths: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    """(A, T) keys. T words' spellings lie end to end, with `lengths` (spellings, T). A cut is (spelling, Cut, n)."""
    strings = Strings(codes, lengths.ravel())
    spelling, from_end, dropped, from_start, others = _as_slices(cuts.tobytes())
    start = strings.start.reshape(lengths.shape).take(spelling, 0)  # (A, T)
    stop = strings.stop.reshape(lengths.shape).take(spelling, 0)

    # Most cuts are a slice of the spelling.
    first = np.maximum(start, stop - from_end)
    last = np.maximum(start, np.minimum(stop - dropped, start + from_start))
    keys = strings.between(first, last)

    for row, how, n in others:
        if how == Cut.LENGTH:
            keys[row] = np.minimum(lengths[spelling[row]], n)
        elif how == Cut.AFTER_LAST:
            keys[row] = _after_last(n, strings, start[row], stop[row])
        elif lengths.size:
            keys[row] = Strings(codes[start[row, 0] : stop[row, -1]], lengths[spelling[row]]).collapsed().whole()
    return keys


class _Slices(NamedTuple):
    """What each of A cuts keeps of a spelling."""

    spelling: np.ndarray  # (A,)
    from_end: np.ndarray  # (A, 1) at most so many of its last characters
    dropped: np.ndarray  # (A, 1) but not so many of the very last
    from_start: np.ndarray  # (A, 1) at most so many of its first characters
    others: list[list[int]]  # the row, Cut and n of each that is not a slice


@cache
def _as_slices(cuts: bytes) -> _Slices:
    spelling, how, n = np.frombuffer(cuts, np.int64).reshape(-1, 3).T
    is_slice = np.isin(how, [Cut.PREFIX, Cut.SUFFIX, Cut.STEM])
    return _Slices(
        spelling.copy(),
        from_end=np.where(how == Cut.SUFFIX, n, _ALL)[:, None],
        dropped=np.where(how == Cut.STEM, n, 0)[:, None],
        from_start=np.where(how == Cut.PREFIX, n, _ALL)[:, None],
        others=np.column_stack([np.arange(len(how)), how, n])[~is_slice].tolist(),
    )


def _after_last(mark: int, strings: Strings, start: np.ndarray, stop: np.ndarray) -> np.ndarray | int:
    """The key of what follows the last `mark` in each string, or 0 if it has none."""
    (marks,) = (strings.codes == mark).nonzero()
    if not len(marks):
        return 0
    last = marks.take(marks.searchsorted(stop) - 1)  # may be in another string
    return strings.between(np.where((start <= last) & (last < stop), last + 1, stop), stop)
