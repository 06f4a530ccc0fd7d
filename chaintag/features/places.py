"""Where a feature may look from a token: so many words along, to the edges of its run, or at a note on it.

    BEFORE_RUN   RUN_START          RUN_END   AFTER_RUN
    in           New         York   City      today

A name may be of any length, and the words that tell its type are those around the whole of it.
"""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np

from chaintag.compiled import Loops, with_twin
from chaintag.corpora.text import Text
from chaintag.features import notes
from chaintag.features.runs import RunRule
from chaintag.runtime.hashing import Anchor

Place = int | tuple[str, int] | str  # an offset from the token, or from one end of its run, or a note's name

RUN_START, RUN_END = ("run start", 0), ("run end", 0)
BEFORE_RUN, AFTER_RUN = ("run start", -1), ("run end", 1)
TWO_BEFORE_RUN, TWO_AFTER_RUN = ("run start", -2), ("run end", 2)
NEXT_TO_RUN_END = ("run end", -1)

OUTSIDE = ""  # the word that stands outside the sentence

_ANCHORS = {"run start": Anchor.RUN_START, "run end": Anchor.RUN_END}  # the names are in the features' keys
_NO_RUNS = np.zeros((2, 0), np.int32)
_REACH = 3  # the greatest offset


class Surroundings(NamedTuple):
    """The word at each place from each token."""

    words: list[str]  # the text's T types, then OUTSIDE, then the values of any notes
    types: np.ndarray  # (N, places) indices into those


def look_around(text: Text, places: tuple[Place, ...], runs: RunRule | None, loops: Loops = None) -> Surroundings:
    """What is at these places from each token. One that is in no run finds OUTSIDE at a run's places."""
    table, note_names = _as_table(places)
    joints = runs(text.forms) if runs else _NO_RUNS
    words = [*text.forms, OUTSIDE]
    types = [_values_at(loops, text.words, text.lengths, table, joints, len(text.types))]
    for name in note_names:
        values, cells = notes.column_of(name, text)
        types.append(len(words) + cells.astype(np.int32))
        words += values
    return Surroundings(words, np.column_stack(types) if note_names else types[0])


def tokens_at(text: Text, offsets: tuple[int, ...], loops: Loops = None) -> np.ndarray:
    """(N, offsets) the token at each offset. Token N stands for none."""
    tokens = np.arange(len(text.words), dtype=np.int32)
    table, _ = _as_table(offsets)
    return _values_at(loops, tokens, text.lengths, table, _NO_RUNS, len(tokens))


@with_twin(lambda loops, *arguments: loops.types_at(*arguments))
def _values_at(
    words: np.ndarray, lengths: np.ndarray, table: np.ndarray, joints: np.ndarray, nothing: int
) -> np.ndarray:
    # Lay the sentences out with gaps between them, so that no offset reaches from one into the next.
    gaps = _REACH * (len(lengths) + 1)
    slots = np.arange(_REACH, gaps, _REACH).repeat(lengths) + np.arange(len(words))  # (N,)
    laid_out = np.empty(len(words) + gaps, np.int32)
    laid_out.fill(nothing)
    laid_out[slots] = words

    types = laid_out.take(slots[:, None] + table[:, 1])
    if joints.size:
        left, right = joints.take(words, 1)  # (N,) each
        in_runs = np.flatnonzero(left)
        ends = {end: of_tokens[in_runs] for end, of_tokens in _ends_of_runs(slots, left, right).items()}
        for i, (anchor, offset) in enumerate(table.tolist()):
            if anchor in ends:
                types[:, i] = nothing
                types[in_runs, i] = laid_out[ends[anchor] + offset]
    return types


@cache
def _as_table(places: tuple[Place, ...]) -> tuple[np.ndarray, list[str]]:
    """The anchor and offset of each word's place (places, 2), and the names of the notes, which come last."""
    of_words = [place for place in places if not isinstance(place, str)]
    rows = [(Anchor.TOKEN, place) if isinstance(place, int) else (_ANCHORS[place[0]], place[1]) for place in of_words]
    return np.array(rows, np.int64), [place for place in places if isinstance(place, str)]


def _ends_of_runs(slots: np.ndarray, left: np.ndarray, right: np.ndarray) -> dict[int, np.ndarray]:
    """(N,) the first and the last slot of each token's run, given its joints."""
    starts_run = np.ones(len(slots) + 1, bool)
    starts_run[1:-1] = (right[:-1] != left[1:]) | (slots[:-1] + 1 != slots[1:])
    run = starts_run[:-1].cumsum() - 1
    return {Anchor.RUN_START: slots[starts_run[:-1]][run], Anchor.RUN_END: slots[starts_run[1:]][run]}
