"""How the loops are compiled and run."""

from __future__ import annotations

import hashlib
import logging
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core import errors, event

from chaintag.runtime import hashing
from chaintag.runtime.processes import allowed_threads

log = logging.getLogger(__name__)

T = TypeVar("T")

_TOKENS_FOR_A_THREAD = 20_000  # at least
# So that no thread waits long for one that started late. A part's K by K tables cost what a few of its tokens do.
_PARTS_FOR_A_THREAD = 8

if numba.config.DISABLE_JIT:  # as plain Python, these loops would not run at all
    raise RuntimeError("NUMBA_DISABLE_JIT is set")


def _digest_of_sources() -> str:
    sources = [*sorted(Path(__file__).parent.glob("*.py")), Path(hashing.__file__)]
    return hashlib.blake2b(b"".join(path.read_bytes() for path in sources), digest_size=6).hexdigest()


_DIGEST = _digest_of_sources()
_cache_folders: set[str] = set()


def loop(function: Callable[..., Any]) -> Any:
    """Compile a function at its first call, and cache it beside this file, or else in the user's cache folder."""
    # numba names its cache after the function, and notices changes only to the function's own file.
    function.__qualname__ += f"_{_DIGEST}"
    try:
        dispatcher = numba.njit(function, cache=True, nogil=True, error_model="numpy")
    except RuntimeError:  # neither can be written
        _Notice.outcome = "they cannot be cached, so set NUMBA_CACHE_DIR to a folder that can be written"
        return numba.njit(function, nogil=True, error_model="numpy")
    _cache_folders.add(dispatcher.stats.cache_path)
    return dispatcher


def discard_damaged_cache(error: Exception) -> None:
    """After a loop has failed, let the next run compile afresh, unless it was compiling that failed."""
    if isinstance(error, errors.NumbaError):
        return
    for folder in _cache_folders:
        for path in Path(folder).glob(f"*_{_DIGEST}-*.nb[ic]"):
            with suppress(OSError):
                path.unlink()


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
        name = getattr(event.data["dispatcher"].py_func, "__qualname__", "")  # it hears of the user's functions too
        if name.endswith(_DIGEST) and not self.has_spoken:
            self.has_spoken = True
            log.warning(f"Compiling the fast loops, which takes some seconds; {self.outcome}")

    def on_end(self, event: Any) -> None:
        pass


event.register("numba:compile", _Notice())
