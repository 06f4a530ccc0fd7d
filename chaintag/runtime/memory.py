"""Refusing at the start what would run out of memory later."""

from __future__ import annotations

import math
import os
from contextlib import suppress
from functools import cache
from pathlib import Path

from chaintag.errors import ChaintagError

FLOAT_BYTES = 4
TRAINING_COPIES = 6  # of each parameter: itself, its gradient, two moments, an average and the best so far


@cache
def _machine_bytes() -> float:
    limits = [math.inf]
    with suppress(AttributeError, ValueError, OSError):  # Windows has no sysconf
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(ValueError, OSError):  # a container's share
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)


def check_fits(size: float, what: str, device: str = "cpu", capacity: float | None = None) -> None:
    """Raise if `what` takes more bytes than the machine has, or than a device of this `capacity` has."""
    capacity = capacity or _machine_bytes()
    if size > capacity:
        raise ChaintagError(
            f"{what} needs about {size / 2**30:,.1f} GB of memory, and the {device} has {capacity / 2**30:.1f}; "
            "use a smaller model, fewer tags or shorter sentences"
        )
