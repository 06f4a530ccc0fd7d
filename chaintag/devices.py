"""Choosing where to compute."""

from __future__ import annotations

from collections.abc import Callable

import torch

from . import ChaintagError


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
