"""This process and its machine: signals, its rank under torchrun, the memory that it has, and its threads."""

from __future__ import annotations

import math
import os
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

from chaintag.errors import ChaintagError

T = TypeVar("T")
S = TypeVar("S", bound=Any)  # an array; numpy is not imported before the flags are checked

_rank, _size = 0, 1  # set only by `as_rank`, so a process group of the user's own script is left alone

FLOAT_BYTES = 4
TRAINING_COPIES = 6  # of each parameter: itself, its gradient, two moments, an average and the best so far

_TOKENS_FOR_A_THREAD = 20_000  # at least
# So that no thread waits long for one that started late. A part's K by K tables cost what a few of its tokens do.
_PARTS_FOR_A_THREAD = 8


# Ctrl-C, SIGTERM and SIGHUP. Only the main thread receives signals, so in any other these contexts do nothing.


class Interrupted(KeyboardInterrupt):
    """The exception for SIGINT, SIGTERM or SIGHUP, which holds the signal's number."""

    def __init__(self, number: int) -> None:
        super().__init__()
        self.signal = number


def unwinding_on_sigterm() -> AbstractContextManager[None]:
    """Turn SIGTERM and SIGHUP into exceptions within a block, since unwinding removes half-written files."""

    def interrupt(number: int, frame: object) -> None:
        raise Interrupted(number)

    return _handling([signal.SIGTERM, *_sighup()], interrupt)


@contextmanager
def deferring_signals() -> Iterator[list[int]]:
    """Yield a list that records a first signal, so that the current step can finish. A second stops at once."""
    received: list[int] = []

    def note(number: int, frame: object) -> None:
        if received and number not in _sighup():  # a closing terminal may send that twice
            raise KeyboardInterrupt
        received.append(number)

    with _handling([signal.SIGINT, signal.SIGTERM, *_sighup()], note):
        yield received


def _sighup() -> list[int]:
    """Return [SIGHUP], or [] if the system has no such signal or `nohup` has said to ignore it."""
    number = getattr(signal, "SIGHUP", None)
    return [] if number is None or signal.getsignal(number) == signal.SIG_IGN else [number]


@contextmanager
def _handling(numbers: Sequence[int], handler: Callable[[int, object], None]) -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():
        numbers = []
    previous = {number: signal.signal(number, handler) for number in numbers}
    try:
        yield
    finally:
        for number, earlier in previous.items():
            signal.signal(number, earlier)


# This process's place among those that torchrun started


def rank_under_torchrun() -> int | None:
    """Return the rank that torchrun gave this process, or None in a lone process."""
    # Other launchers set RANK too, for processes that are meant to work apart.
    if "TORCHELASTIC_RUN_ID" in os.environ and int(os.environ.get("WORLD_SIZE", 1)) > 1:
        return int(os.environ["RANK"])
    return None


@contextmanager
def as_rank(size: int, rank: int) -> Iterator[None]:
    """Within the block, make this process number `rank` of the `world_size` that share the work."""
    global _rank, _size
    _rank, _size = rank, size
    try:
        yield
    finally:
        _rank, _size = 0, 1


def world_size() -> int:
    """Return how many processes share the work."""
    return _size


def rank() -> int:
    """Return this process's number among those that share the work."""
    return _rank


def is_first() -> bool:
    """Whether this is process 0, which alone logs and writes files."""
    return _rank == 0


def shard(sentences: S) -> S:
    """Return this process's part of the sentences."""
    return sentences[_rank::_size]


# Refusing at the start what would run out of memory later


def check_fits(size: float, what: str, device: str = "cpu", capacity: float | None = None) -> None:
    """Raise if `what` takes more bytes than the machine has, or than a device of this `capacity` has."""
    capacity = capacity or _machine_bytes()
    if size > capacity:
        raise ChaintagError(
            f"{what} needs about {size / 2**30:,.1f} GB of memory, and the {device} has {capacity / 2**30:.1f}; "
            "use a smaller model, fewer tags or shorter sentences"
        )


@cache
def _machine_bytes() -> float:
    limits = [math.inf]
    with suppress(AttributeError, ValueError, OSError):  # Windows has no sysconf
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(ValueError, OSError):  # a container's share
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)


# Sharing a large piece of work among threads


def run_in_threads(work: Callable[..., T], arguments: tuple[Any, ...], items: int, tokens: int) -> list[T]:
    """Call `work(*arguments, low, high)` for ranges of the `items`, on as many threads as their `tokens` justify.

    Threads help because the kernels release the GIL.
    """
    threads = 1 if tokens < 2 * _TOKENS_FOR_A_THREAD else min(_allowed_threads(), tokens // _TOKENS_FOR_A_THREAD)
    if threads == 1:
        return [work(*arguments, 0, items)]
    from concurrent.futures import ThreadPoolExecutor  # a short run need not wait for it

    parts = threads * _PARTS_FOR_A_THREAD
    waiting = iter(range(parts))

    def take_parts() -> dict[int, T]:
        return {part: work(*arguments, items * part // parts, items * (part + 1) // parts) for part in waiting}

    with ThreadPoolExecutor(threads - 1) as pool:
        futures = [pool.submit(take_parts) for _ in range(threads - 1)]
        results = take_parts()
    for future in futures:
        results |= future.result()
    return [results[part] for part in range(parts)]


def _allowed_threads() -> int:
    """Return the number in OMP_NUM_THREADS, or else the number of cores."""
    if (asked := os.environ.get("OMP_NUM_THREADS", "")).isdecimal():
        return max(1, int(asked))
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
