"""Where a feature may look from a token: so many words along, or to the edges of its run of capitalised words.

    BEFORE_RUN   RUN_START          RUN_END   AFTER_RUN
    in           New         York   City      today

A name may be of any length, and the words that tell its type are those around the whole of it.
"""

from __future__ import annotations

from functools import cache

import numpy as np

from chaintag.compiled import Loops, with_twin
from chaintag.corpora.text import Text
from chaintag.runtime.hashing import Anchor

Place = int | tuple[str, int]  # an offset from the token, or from one end of its run

RUN_START, RUN_END = ("run start", 0), ("run end", 0)
BEFORE_RUN, AFTER_RUN = ("run start", -1), ("run end", 1)
TWO_BEFORE_RUN, TWO_AFTER_RUN = ("run start", -2), ("run end", 2)

_ANCHORS = {"run start": Anchor.RUN_START, "run end": Anchor.RUN_END}  # the names are in the features' keys
_NO_RUNS = np.zeros(0, bool)
_REACH = 3  # the greatest offset


def types_at(text: Text, places: tuple[Place, ...], loops: Loops = None) -> np.ndarray:
    """(N, places) the word type at each place. Type T stands for none: outside the sentence, or a token in no run."""
    table, has_runs = _as_table(places)
    is_capitalised = np.array([*(form[:1].isupper() for form in text.forms), False]) if has_runs else _NO_RUNS
    return _values_at(loops, text.words, text.lengths, table, is_capitalised, len(text.types))


def tokens_at(text: Text, offsets: tuple[int, ...], loops: Loops = None) -> np.ndarray:
    """(N, offsets) the token at each offset. Token N stands for none."""
    tokens = np.arange(len(text.words), dtype=np.int32)
    table, _ = _as_table(offsets)
    return _values_at(loops, tokens, text.lengths, table, _NO_RUNS, len(tokens))


@with_twin(lambda loops, *arguments: loops.types_at(*arguments))
def _values_at(
    words: np.ndarray, lengths: np.ndarray, table: np.ndarray, is_capitalised: np.ndarray, nothing: int
) -> np.ndarray:
    # Lay the sentences out with gaps between them, so that no offset reaches from one into the next.
    gaps = _REACH * (len(lengths) + 1)
    slots = np.arange(_REACH, gaps, _REACH).repeat(lengths) + np.arange(len(words))  # (N,)
    laid_out = np.empty(len(words) + gaps, np.int32)
    laid_out.fill(nothing)
    laid_out[slots] = words

    types = laid_out.take(slots[:, None] + table[:, 1])
    if len(is_capitalised):
        in_runs = np.flatnonzero(is_capitalised[words])
        ends = {end: of_slots[slots[in_runs]] for end, of_slots in _ends_of_runs(is_capitalised[laid_out]).items()}
        for i, (anchor, offset) in enumerate(table.tolist()):
            if anchor in ends:
                types[:, i] = nothing
                types[in_runs, i] = laid_out[ends[anchor] + offset]
    return types


@cache
def _as_table(places: tuple[Place, ...]) -> tuple[np.ndarray, bool]:
    """(places, 2) each one's anchor and offset, and whether any is from a run."""
    rows = [(Anchor.TOKEN, place) if isinstance(place, int) else (_ANCHORS[place[0]], place[1]) for place in places]
    return np.array(rows, np.int64), any(anchor != Anchor.TOKEN for anchor, _ in rows)


def _ends_of_runs(is_capitalised: np.ndarray) -> dict[int, np.ndarray]:
    """For each capitalised slot, the first and the last of its run."""
    slots = np.arange(len(is_capitalised))
    last_before = np.maximum.accumulate(np.where(is_capitalised, 0, slots))
    first_after = np.minimum.accumulate(np.where(is_capitalised, len(slots), slots)[::-1])[::-1]
    return {Anchor.RUN_START: last_before + 1, Anchor.RUN_END: first_after - 1}
