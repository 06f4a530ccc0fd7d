"""Sending a model to another process."""

from __future__ import annotations

import pickle
from multiprocessing.reduction import ForkingPickler
from typing import Any


class SentAsCopy:
    """A base for classes that hold tensors, which makes `multiprocessing` send a copy of them.

    Left to itself, torch moves each tensor to shared memory. That frees the memory under any thread that is
    tagging, and lets the other process change this one's weights.
    """

    def __init_subclass__(cls) -> None:
        ForkingPickler.register(cls, _as_copy)


def _as_copy(model: SentAsCopy) -> tuple[Any, ...]:
    return pickle.loads, (pickle.dumps(model),)
