"""This process's place among those that `torchrun` started."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

S = TypeVar("S", bound=Any)  # an array; numpy is not imported before the flags are checked

_rank, _size = 0, 1  # a group that the user's own script set up is not ours to share work in


def rank_under_torchrun() -> int | None:
    """The rank that torchrun gave this process, or None in a lone one."""
    # Other launchers set RANK too, for processes that are meant to work apart.
    if "TORCHELASTIC_RUN_ID" in os.environ and int(os.environ.get("WORLD_SIZE", 1)) > 1:
        return int(os.environ["RANK"])
    return None


@contextmanager
def one_of(size: int, rank: int) -> Iterator[None]:
    """Within the block, this is process `rank` of `size` that share the work."""
    global _rank, _size
    _rank, _size = rank, size
    try:
        yield
    finally:
        _rank, _size = 0, 1


def size() -> int:
    return _size


def rank() -> int:
    return _rank


def is_first() -> bool:
    """Whether this is process 0, which alone logs and writes files."""
    return _rank == 0


def share(sentences: S) -> S:
    """This process's part of the sentences."""
    return sentences[_rank::_size]
