"""Refusing at the start what would run out of memory later."""

from __future__ import annotations

import math
import os
from contextlib import suppress
from functools import cache
from pathlib import Path

import torch

from chaintag.errors import ChaintagError
from chaintag.runtime.devices import CPU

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


def _capacity(device: torch.device) -> float:
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    if device.type == "mps":
        return torch.mps.recommended_max_memory()
    return _machine_bytes()


def check_fits(size: float, what: str, device: torch.device = CPU) -> None:
    """Raise if `what` takes more than the device has, at `size` bytes."""
    if size > (capacity := _capacity(device)):
        raise ChaintagError(
            f"{what} needs about {size / 2**30:,.1f} GB of memory, and the {device.type} has {capacity / 2**30:.1f}; "
            "use a smaller model, fewer tags or shorter sentences"
        )
