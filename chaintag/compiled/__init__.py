"""Kernels that numba compiles, for the extra `fast`, and the one choice of whether to use them.

A `Job` makes that choice, and hands `kernels` down to whatever does its work. Each kernel does the work of a
vectorized function, which runs instead if `kernels` is None or numba fails.
"""

from __future__ import annotations

import logging
import os
from collections.abc import Callable
from functools import cache, wraps
from importlib import import_module
from importlib.util import find_spec
from typing import Any, Concatenate, ParamSpec, TypeVar

import numpy as np

from chaintag import old_pickles

log = logging.getLogger(__name__)

P = ParamSpec("P")
R = TypeVar("R")

Kernels = Any  # the module kernels.py, or None

# Work is counted in tokens tagged. On this many, the kernels save the half second that numba takes to start.
_WORTH_STARTING = 1_000_000
_WORK_OF_A_POSITION = 30  # the vectorized code's overhead for each step along a sentence, in tokens

choice = os.environ.get("CHAINTAG_FAST")  # "1" always uses the kernels, and "0" never does
_has_failed = False


class Job:
    """A training run, a file to tag, or all that a program asks of one model.

    A job uses the kernels if its `work` pays for starting numba. Unless it `is_training`, it also counts what it goes
    on to tag, and switches to the kernels once that is enough.
    """

    def __init__(self, work: float = 0, is_training: bool = False) -> None:
        self.is_training = is_training
        self._is_large = work >= _WORTH_STARTING
        self._work_done = 0

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        vars(self).update(old_pickles.with_new_names(attributes))

    def count(self, lengths: np.ndarray) -> None:
        """Count sentences of these `lengths`, which are about to be tagged."""
        if not (self._is_large or self.is_training):
            sizes = lengths.tolist()
            self._work_done += sum(sizes) + _WORK_OF_A_POSITION * max(sizes, default=0)
            self._is_large = self._work_done >= _WORTH_STARTING

    @property
    def kernels(self) -> Kernels:
        """The module of kernels, or None if the vectorized code is to run."""
        is_wanted = choice == "1" or (choice != "0" and self._is_large)
        return _import_kernels() if is_wanted and not _has_failed else None


def with_kernel(
    compiled_version: Callable[Concatenate[Kernels, P], R],
) -> Callable[[Callable[P, R]], Callable[Concatenate[Kernels, P], R]]:
    """Give a vectorized function a first argument, `kernels`. Unless that is None, `compiled_version` runs instead."""

    def decorate(vectorized: Callable[P, R]) -> Callable[Concatenate[Kernels, P], R]:
        @wraps(vectorized)
        def either(kernels: Kernels, /, *args: P.args, **kwargs: P.kwargs) -> R:
            if kernels and not _has_failed:
                try:
                    return compiled_version(kernels, *args, **kwargs)
                except MemoryError:
                    raise
                except Exception as error:  # numba compiles or loads a kernel at its first call, which can fail
                    _give_up(error)
                    kernels.discard_damaged_cache(error)
            return vectorized(*args, **kwargs)

        return either

    return decorate


@cache
def _import_kernels() -> Kernels:
    if find_spec("numba") is None:
        return None
    try:
        return import_module("chaintag.compiled.kernels")
    except Exception as error:  # numba may be switched off, or not made for this numpy
        _give_up(error)
        return None


def _give_up(error: Exception) -> None:
    """Use no kernel for the rest of the process, and say why."""
    global _has_failed
    if not _has_failed:
        _has_failed = True
        cause, _, _ = str(error).strip().partition("\n")
        log.warning(f"The fast loops cannot run, so this run will be slower ({type(error).__name__}: {cause:.100})")
