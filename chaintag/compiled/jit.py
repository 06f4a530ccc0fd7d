"""The decorators that compile kernels and their steps, their cache, and the notice that compiling has begun."""

from __future__ import annotations

import hashlib
import logging
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core import errors, event

log = logging.getLogger(__name__)

if numba.config.DISABLE_JIT:  # as plain Python, the kernels would not run at all
    raise RuntimeError("NUMBA_DISABLE_JIT is set")


def _digest_of_sources() -> str:
    """Return a digest of this whole folder, so that a change to any file in it makes a new cache."""
    sources = sorted(Path(__file__).parent.glob("*.py"))
    return hashlib.blake2b(b"".join(path.read_bytes() for path in sources), digest_size=6).hexdigest()


_DIGEST = _digest_of_sources()
_cache_folders: set[str] = set()


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function at its first call, and cache it beside this file, or else in the user's cache folder."""
    # numba names its cache after the function, and notices changes only to the function's own file.
    function.__qualname__ += f"_{_DIGEST}"
    try:
        dispatcher = numba.njit(function, cache=True, nogil=True, error_model="numpy")
    except RuntimeError:  # neither folder can be written
        _CompilationNotice.outcome = "they cannot be cached, so set NUMBA_CACHE_DIR to a folder that can be written"
        return numba.njit(function, nogil=True, error_model="numpy")
    _cache_folders.add(dispatcher.stats.cache_path)
    return dispatcher


def discard_damaged_cache(error: Exception) -> None:
    """Delete the cache after a kernel has failed, so the next run compiles afresh, unless compiling is what failed."""
    if isinstance(error, errors.NumbaError):
        return
    for folder in _cache_folders:
        for path in Path(folder).glob(f"*_{_DIGEST}-*.nb[ic]"):
            with suppress(OSError):
                path.unlink()


def step(function: Callable[..., Any]) -> Any:
    """Compile a named part of a kernel. A step may not allocate, so it skips the slow reference counting of arrays."""
    return numba.njit(function, forceinline=True, _nrt=False, error_model="numpy")


@step
def longest(offsets: np.ndarray, low: int, high: int) -> int:
    """The length of the longest of the sentences from `low` to `high`."""
    most = 0
    for sentence in range(low, high):
        most = max(most, offsets[sentence + 1] - offsets[sentence])
    return most


class _CompilationNotice(event.Listener):
    """A listener that says, once, that the run is waiting for the compiler."""

    outcome = "later runs will not have to"
    has_spoken = False

    def on_start(self, event: Any) -> None:
        name = getattr(event.data["dispatcher"].py_func, "__qualname__", "")  # the user's functions come here too
        if name.endswith(_DIGEST) and not self.has_spoken:
            self.has_spoken = True
            log.warning(f"Compiling the fast loops, which takes some seconds; {self.outcome}")

    def on_end(self, event: Any) -> None:
        pass


event.register("numba:compile", _CompilationNotice())
