"""How the loops are compiled and run."""

from __future__ import annotations

import logging
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core import event

from chaintag.runtime.devices import allowed_threads

log = logging.getLogger(__name__)

T = TypeVar("T")

_TOKENS_FOR_A_THREAD = 20_000  # at least
_PARTS_FOR_A_THREAD = 8  # so that none waits long for one that started late


def loop(function: Callable[..., Any]) -> Any:
    """Compiled at its first call, and cached beside this file, or else in the user's cache folder."""
    try:
        return numba.njit(function, cache=True, nogil=True, error_model="numpy")
    except RuntimeError:  # neither can be written
        _Notice.outcome = "they cannot be cached, so set NUMBA_CACHE_DIR to a folder that can be written"
        return numba.njit(function, nogil=True, error_model="numpy")


def step(function: Callable[..., Any]) -> Any:
    """A named part of a loop. It may not allocate, and so need not count its references to arrays, which is slow."""
    return numba.njit(function, forceinline=True, _nrt=False, error_model="numpy")


@step
def longest(offsets: np.ndarray, low: int, high: int) -> int:
    """Of the sentences from `low` to `high`."""
    most = 0
    for sentence in range(low, high):
        most = max(most, offsets[sentence + 1] - offsets[sentence])
    return most


def shared_out(work: Callable[..., T], arguments: tuple[Any, ...], items: int, tokens: int) -> list[T]:
    """`work(*arguments, low, high)` for ranges of the `items`, on as many threads as their `tokens` pay for."""
    threads = 1 if tokens < 2 * _TOKENS_FOR_A_THREAD else min(allowed_threads(), tokens // _TOKENS_FOR_A_THREAD)
    if threads == 1:
        return [work(*arguments, 0, items)]
    parts = threads * _PARTS_FOR_A_THREAD
    waiting = iter(range(parts))

    def take_parts() -> dict[int, T]:
        return {part: work(*arguments, items * part // parts, items * (part + 1) // parts) for part in waiting}

    with ThreadPoolExecutor(threads - 1) as pool:
        helpers = [pool.submit(take_parts) for _ in range(threads - 1)]
        results = take_parts()
    for helper in helpers:
        results |= helper.result()
    return [results[part] for part in range(parts)]


class _Notice(event.Listener):
    """Says, once, why the run is waiting."""

    outcome = "later runs will not have to"
    has_spoken = False

    def on_start(self, event: Any) -> None:
        if not self.has_spoken and event.data["dispatcher"].py_func.__module__.startswith(__package__):
            self.has_spoken = True
            log.warning(f"Compiling the fast loops, which takes some seconds; {self.outcome}")

    def on_end(self, event: Any) -> None:
        pass


event.register("numba:compile", _Notice())
