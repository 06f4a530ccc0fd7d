"""How the loops are compiled and run."""

from __future__ import annotations

import logging
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core import event

from chaintag.runtime.devices import allowed_threads

log = logging.getLogger(__name__)

T = TypeVar("T")

_TOKENS_FOR_A_THREAD = 20_000  # at least


def loop(function: Callable[..., Any]) -> Any:
    """Compiled at its first call, and cached beside this file, or else in the user's cache folder."""
    try:
        return numba.njit(function, cache=True, nogil=True, error_model="numpy")
    except RuntimeError:  # neither can be written
        _Notice.outcome = "they cannot be cached, so set NUMBA_CACHE_DIR to a folder that can be written"
        return numba.njit(function, nogil=True, error_model="numpy")


def step(function: Callable[..., Any]) -> Any:
    """A named part of a loop."""
    return numba.njit(function, inline="always")


def shared_out(work: Callable[[int, int], T], offsets: np.ndarray) -> list[T]:
    """`work(low, high)` for ranges of the items that start at these token `offsets`, on as many threads as pays."""
    items, tokens = len(offsets) - 1, offsets[-1]
    threads = 1 if tokens < 2 * _TOKENS_FOR_A_THREAD else min(allowed_threads(), tokens // _TOKENS_FOR_A_THREAD)
    if threads == 1:
        return [work(0, items)]
    cuts = np.searchsorted(offsets, np.arange(1, threads) * tokens // threads).tolist()
    first, *rest = pairwise([0, *cuts, items])
    with ThreadPoolExecutor(threads - 1) as pool:
        futures = [pool.submit(work, *part) for part in rest]
        return [work(*first), *(future.result() for future in futures)]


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
