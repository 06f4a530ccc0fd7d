"""An HMM's generative process: draw a state given the states before it, then a word given that state, until EOS."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import cache
from random import Random
from typing import NamedTuple

import numpy as np

from chaintag.corpora.numbering import BOUNDARY
from chaintag.errors import ChaintagError

_LONGEST = 10**6  # tokens


class Process(NamedTuple):
    """An HMM's two distributions, over S states and V words. State 0 is the boundary."""

    transition: Callable[[int, int], np.ndarray]  # the last two states -> (S,) ∝ p(next state)
    emission: Callable[[int], np.ndarray]  # a state -> (V,) ∝ p(word)
    tags: Sequence[int]  # (S,) the plain number of each state's tag


def sentences_from(process: Process, random: Random) -> Iterator[list[tuple[int, int]]]:
    """Sentences of (word, tag), for ever."""
    draw_state, draw_word = _sampler(process.transition, random), _sampler(process.emission, random)
    while True:
        sentence: list[tuple[int, int]] = []
        earlier, last = BOUNDARY, BOUNDARY
        while (state := draw_state(earlier, last)) != BOUNDARY:  # t_j ~ p(t | t_{j-2}, t_{j-1})
            sentence.append((draw_word(state), process.tags[state]))  # w_j ~ p(w | t_j)
            earlier, last = last, state
            if len(sentence) > _LONGEST:
                raise ChaintagError(f"this HMM has drawn {_LONGEST:,} words without ending the sentence")
        yield sentence


def _sampler(distribution: Callable[..., np.ndarray], random: Random) -> Callable[..., int]:
    """A function that draws from the distribution, given the same arguments."""

    @cache
    def running_totals(*given: int) -> np.ndarray:
        return distribution(*given).cumsum(dtype=np.float64)

    def draw(*given: int) -> int:
        totals = running_totals(*given)
        return int(totals.searchsorted(random.random() * totals[-1], "right"))

    return draw
