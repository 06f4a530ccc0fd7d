"""Sharing a large piece of work among threads. The compiled loops let others run meanwhile."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")

_TOKENS_FOR_A_THREAD = 20_000  # at least
# So that no thread waits long for one that started late. A part's K by K tables cost what a few of its tokens do.
_PARTS_FOR_A_THREAD = 8


def shared_out(work: Callable[..., T], arguments: tuple[Any, ...], items: int, tokens: int) -> list[T]:
    """Call `work(*arguments, low, high)` for ranges of the `items`, on as many threads as their `tokens` pay for."""
    threads = 1 if tokens < 2 * _TOKENS_FOR_A_THREAD else min(allowed_threads(), tokens // _TOKENS_FOR_A_THREAD)
    if threads == 1:
        return [work(*arguments, 0, items)]
    from concurrent.futures import ThreadPoolExecutor  # a short run need not wait for it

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


def allowed_threads() -> int:
    """The number in OMP_NUM_THREADS, or else that of the cores."""
    if (asked := os.environ.get("OMP_NUM_THREADS", "")).isdecimal():
        return max(1, int(asked))
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
