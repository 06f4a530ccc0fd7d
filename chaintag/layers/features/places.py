"""Where a feature may look from a token: so many words along, or to the edges of its run of capitalised words.

    BEFORE_RUN   RUN_START          RUN_END   AFTER_RUN
    in           New         York   City      today

A name may be of any length, and the words that tell its type are those around the whole of it.
"""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from chaintag.corpora.text import Text

Place = int | tuple[str, int]  # an offset from the token, or from one end of its run

RUN_START, RUN_END = ("run start", 0), ("run end", 0)
BEFORE_RUN, AFTER_RUN = ("run start", -1), ("run end", 1)
TWO_BEFORE_RUN, TWO_AFTER_RUN = ("run start", -2), ("run end", 2)


def types_at(text: Text, places: Collection[Place]) -> np.ndarray:
    """(N, places) the word type at each. Type T stands for none: outside the sentence, or a token in no run."""
    nothing = len(text.types)
    if not all(isinstance(place, int) for place in places):
        is_capitalised = np.array([form[:1].isupper() for form in text.forms], bool)[text.words]
        ends = _ends_of_runs(text, is_capitalised)

    def at(place: Place) -> np.ndarray:
        if isinstance(place, int):
            return text.neighbours(text.words, place, nothing)
        end, offset = place
        return np.where(is_capitalised, at(offset)[ends[end]], np.int32(nothing))

    return np.stack(list(map(at, places)), 1)


def _ends_of_runs(text: Text, is_capitalised: np.ndarray) -> dict[str, np.ndarray]:
    """(N,) the first and the last token of each capitalised token's run."""
    tokens = np.arange(len(text.words))
    starts = np.where(text.neighbours(is_capitalised, -1, False), 0, tokens)
    ends = np.where(text.neighbours(is_capitalised, 1, False), len(tokens) - 1, tokens)
    return {"run start": np.maximum.accumulate(starts), "run end": np.minimum.accumulate(ends[::-1])[::-1]}
