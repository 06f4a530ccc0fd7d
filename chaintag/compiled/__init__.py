"""Loops that numba compiles, for the extra `fast`. Each has a vectorized twin, which serves wherever these do not.

numba takes most of a second to start, so the modules here are imported only once that is worth it.
"""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from importlib import import_module
from typing import Any

import torch
from torch import Tensor

_START_UP = 1.0  # seconds that the loops must stand to save

choice = os.environ.get("CHAINTAG_FAST")  # 1 is always, and 0 is never
_settled: ContextVar[bool | None] = ContextVar("settled", default=None)
_small_savings_count = ContextVar("small_savings_count", default=True)
_forgone = 0.0  # seconds that they would have saved so far


def loops(saving: float) -> Any:
    """The compiled loops, or None. They would save about `saving` seconds here, and many small savings add up."""
    global _forgone
    wanted = _settled.get()
    if wanted is None:
        if saving >= _START_UP or _small_savings_count.get():
            _forgone += saving
        wanted = _is_wanted(_forgone)
    return _load() if wanted else None


def loops_on(*tensors: Tensor, saving: float = 0.0) -> Any:
    """The same, if these are all of the one kind that the loops take."""
    are_suitable = all(tensor.device.type == "cpu" and tensor.dtype == torch.float32 for tensor in tensors)
    return loops(saving) if are_suitable else None


@contextmanager
def foreseen(saving: float) -> Iterator[None]:
    """For a block whose whole `saving` is known. Small ones do not add up in it, lest numba start at its very end."""
    token = _small_savings_count.set(False)
    try:
        loops(saving)
        yield
    finally:
        _small_savings_count.reset(token)


@contextmanager
def settled(saving: float) -> Iterator[None]:
    """Decide once for the block, by its own `saving` alone.

    The two paths round their sums differently, and a seed must give one model whatever ran before.
    """
    token = _settled.set(_is_wanted(saving))
    try:
        yield
    finally:
        _settled.reset(token)


def _is_wanted(saving: float) -> bool:
    return choice == "1" or (choice != "0" and saving >= _START_UP)


@cache
def _load() -> Any:
    try:
        import_module("numba")
    except ImportError:  # it is not installed, or not for this numpy
        return None
    return import_module("chaintag.compiled.all_loops")
