"""Where a feature may look from a token: so many words along, to the edges of its run, or at a note on it.

A *run* is words that belong together. A name may be of any length, and the words that tell its type are those around
the whole of it:

    BEFORE_RUN   RUN_START          RUN_END   AFTER_RUN
    in           New         York   City      today

A *note* is read as if it were a word beside the token. It is a *tally*, which says how far along its record the token
is, or a *mention*, which is what its document has said of it.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from chaintag.compiled import Kernels, with_kernel
from chaintag.compiled.constants import Anchor
from chaintag.corpora.metadata import Mention
from chaintag.corpora.text import TokenTable
from chaintag.corpora.token_data import Column
from chaintag.features.tokenizer import shape_of

Place = int | tuple[str, int] | str  # an offset from the token, or from one end of its run, or a note's name
RunRule = Callable[[Sequence[str]], np.ndarray]  # (T,) words -> (2, T) their left and right joints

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
    types: np.ndarray  # (N, places) indices into `words`


def surroundings_of(
    text: TokenTable, places: tuple[Place, ...], runs: RunRule | None, kernels: Kernels = None
) -> Surroundings:
    """Find the words at these places from each token. A token that is in no run finds OUTSIDE at a run's places."""
    table, note_names = _as_table(places)
    joints = runs(text.forms) if runs else _NO_RUNS
    words = [*text.forms, OUTSIDE]
    types = [_values_at(kernels, text.words, text.lengths, table, joints, len(text.types))]
    for name in note_names:
        values, cells = _note_column(name, text)
        types.append(len(words) + cells.astype(np.int32))
        words += values
    return Surroundings(words, np.column_stack(types) if note_names else types[0])


def tokens_at(text: TokenTable, offsets: tuple[int, ...], kernels: Kernels = None) -> np.ndarray:
    """(N, offsets) the token at each offset. Token N stands for none."""
    tokens = np.arange(len(text.words), dtype=np.int32)
    table, _ = _as_table(offsets)
    return _values_at(kernels, tokens, text.lengths, table, _NO_RUNS, len(tokens))


@cache
def _as_table(places: tuple[Place, ...]) -> tuple[np.ndarray, list[str]]:
    """The anchor and offset of each word's place (places, 2), and the names of the notes, which come last."""
    of_words = [place for place in places if not isinstance(place, str)]
    rows = [(Anchor.TOKEN, place) if isinstance(place, int) else (_ANCHORS[place[0]], place[1]) for place in of_words]
    return np.array(rows, np.int64), [place for place in places if isinstance(place, str)]


@with_kernel(lambda kernels, *arguments: kernels.types_at(*arguments))
def _values_at(
    words: np.ndarray, lengths: np.ndarray, table: np.ndarray, joints: np.ndarray, nothing: int
) -> np.ndarray:
    """(N, places) the value in `words` (N,) at each place in the `table`, or `nothing` where there is no token."""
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


def _ends_of_runs(slots: np.ndarray, left: np.ndarray, right: np.ndarray) -> dict[int, np.ndarray]:
    """(N,) the first and the last slot of each token's run, given its joints."""
    starts_run = np.ones(len(slots) + 1, bool)
    starts_run[1:-1] = (right[:-1] != left[1:]) | (slots[:-1] + 1 != slots[1:])
    run = starts_run[:-1].cumsum() - 1
    return {Anchor.RUN_START: slots[starts_run[:-1]][run], Anchor.RUN_END: slots[starts_run[1:]][run]}


# Runs. A rule gives each word a *joint* on its left and one on its right, as numbers. Two neighbours are in one run
# if the joints that meet are the same. A word whose left joint is 0 is in no run.


_GOES_ON, _OPENS, _CLOSES = 1, 2, 3
_OPENERS = tuple('([{"“‘`«<')
_CLOSERS = tuple(".,;:!?)]}\"”’'»>")


def capitalised(forms: Sequence[str]) -> np.ndarray:
    """A run is capitalised words, as in `New York City`."""
    joints = [form[:1].isupper() for form in forms]
    return np.array([joints, joints], np.int32)


def of_one_script(forms: Sequence[str]) -> np.ndarray:
    """A run is characters of one kind, such as katakana."""
    joints = [ord(shape_of(form[:1].lower()[:1] or " ")) for form in forms]
    return np.array([joints, joints], np.int32)


def between_marks(forms: Sequence[str]) -> np.ndarray:
    """A run is a phrase that punctuation sets off, as in `In Proceedings of the Workshop,`."""
    left = [_OPENS if form.startswith(_OPENERS) else _GOES_ON for form in forms]
    right = [_CLOSES if form.endswith(_CLOSERS) else _GOES_ON for form in forms]
    return np.array([left, right], np.int32)


# Notes. Fields come in an order, so a tally tells which field a token is in.


_NUMERALS = list("0123456789")  # a tally stops at the last


def _note_column(note: str, text: TokenTable) -> Column:
    """The value at each token of one of the TALLIES or MENTIONS."""
    if note in TALLIES:
        return Column(_NUMERALS, TALLIES[note](text).clip(max=len(_NUMERALS) - 1))
    values, cells = text.mentions or Column.blank(len(text.words))
    return Column([getattr(Mention.from_cell(value), note) for value in values], cells)


def _tenths_gone(text: TokenTable) -> np.ndarray:
    """(N,) how many tenths of its sentence lie before each token."""
    return len(_NUMERALS) * _sum_before(text, np.ones_like(text.words)) // text.per_token(text.lengths)


def _stops_before(text: TokenTable) -> np.ndarray:
    """(N,) how many earlier words of the sentence end in a full stop, not counting initials."""
    return _sum_before(text, _count_in_words(text, lambda word: word.endswith(".") and not _is_initial(word)))


def _brackets_before(text: TokenTable) -> np.ndarray:
    """(N,) how many brackets come earlier in the sentence. The count is odd within brackets."""
    return _sum_before(text, _count_in_words(text, lambda word: sum(map(word.count, "()[]"))))


TALLIES: dict[str, Callable[[TokenTable], np.ndarray]] = {
    "tenths gone": _tenths_gone,
    "stops before": _stops_before,
    "brackets before": _brackets_before,
}
MENTIONS = Mention._fields


def _is_initial(word: str) -> bool:
    return word[-2:-1].isupper() and not word[-3:-2].isalpha()


def _count_in_words(text: TokenTable, count: Callable[[str], int]) -> np.ndarray:
    return np.fromiter(map(count, text.types), np.int64, len(text.types))[text.words]


def _sum_before(text: TokenTable, counts: np.ndarray) -> np.ndarray:
    """(N,) the sum of the `counts` (N,) of the tokens before each, in its sentence."""
    sums = np.append(0, counts.cumsum())
    return sums[:-1] - text.per_token(sums[text.offsets[:-1]])
