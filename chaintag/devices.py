"""Choosing where to compute."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch

from . import ChaintagError


@contextmanager
def threads(wide: bool) -> Iterator[None]:
    """One thread for the block, unless the work is `wide` or OMP_NUM_THREADS says otherwise.

    Small operations gain nothing from more, and on a busy machine they take twice as long waiting for each other.
    """
    before = torch.get_num_threads()
    torch.set_num_threads(before if wide or "OMP_NUM_THREADS" in os.environ else 1)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def find_device(name: str | torch.device) -> torch.device:
    """The device of that name, which must be here. `gpu` is CUDA or else Apple's MPS."""
    present: dict[str, Callable[[], bool]] = {
        "cpu": lambda: True,
        "cuda": torch.cuda.is_available,
        "mps": torch.backends.mps.is_available,
    }
    kinds = ["cuda", "mps"] if name == "gpu" else [str(name).partition(":")[0]]
    for kind in kinds:
        if kind in present and present[kind]():
            return torch.device(kind if name == "gpu" else name)
    raise ChaintagError(f"no {' or '.join(kinds)} device is available to torch {torch.__version__}; use --device cpu")
