"""Where a feature may look from a token: so many words along, or to the edges of its run of capitalised words.

    BEFORE_RUN   RUN_START          RUN_END   AFTER_RUN
    in           New         York   City      today

A name may be of any length, and the words that tell its type are those around the whole of it.
"""

from __future__ import annotations

from functools import cache

import numpy as np

from chaintag.corpora.text import Text

Place = int | tuple[str, int]  # an offset from the token, or from one end of its run

RUN_START, RUN_END = ("run start", 0), ("run end", 0)
BEFORE_RUN, AFTER_RUN = ("run start", -1), ("run end", 1)
TWO_BEFORE_RUN, TWO_AFTER_RUN = ("run start", -2), ("run end", 2)

_REACH = 3  # the greatest offset


def types_at(text: Text, places: tuple[Place, ...]) -> np.ndarray:
    """(N, places) the word type at each. Type T stands for none: outside the sentence, or a token in no run."""
    # Lay the sentences out with gaps between them, so that no offset reaches from one into the next.
    nothing = len(text.types)
    gaps = _REACH * (len(text.lengths) + 1)
    slots = np.arange(_REACH, gaps, _REACH).repeat(text.lengths) + np.arange(len(text.words))  # (N,)
    laid_out = np.empty(len(text.words) + gaps, np.int32)
    laid_out.fill(nothing)
    laid_out[slots] = text.words

    offsets, from_runs = _offsets_and_runs(places)
    types = laid_out.take(slots[:, None] + offsets)
    if from_runs:
        is_capitalised = np.array([*(form[:1].isupper() for form in text.forms), False])[laid_out]
        in_runs = np.flatnonzero(is_capitalised[slots])
        ends = {name: of_slots[slots[in_runs]] for name, of_slots in _ends_of_runs(is_capitalised).items()}
        for i, (end, offset) in from_runs:
            types[:, i] = nothing
            types[in_runs, i] = laid_out[ends[end] + offset]
    return types


@cache
def _offsets_and_runs(places: tuple[Place, ...]) -> tuple[np.ndarray, list[tuple[int, tuple[str, int]]]]:
    offsets = np.array([place if isinstance(place, int) else 0 for place in places])
    return offsets, [(i, place) for i, place in enumerate(places) if not isinstance(place, int)]


def _ends_of_runs(is_capitalised: np.ndarray) -> dict[str, np.ndarray]:
    """For each capitalised slot, the first and the last of its run."""
    slots = np.arange(len(is_capitalised))
    last_before = np.maximum.accumulate(np.where(is_capitalised, 0, slots))
    first_after = np.minimum.accumulate(np.where(is_capitalised, len(slots), slots)[::-1])[::-1]
    return {"run start": last_before + 1, "run end": first_after - 1}
