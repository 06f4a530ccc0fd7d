"""Sharing work among the processes that `torchrun` starts. In a lone process, each function does nothing."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from chaintag.runtime.launch import rank_under_torchrun

T = TypeVar("T")

_joined = False  # a group that the user's own script set up is not ours to share work in


@contextmanager
def joined(command: object) -> Iterator[None]:
    """For the length of the block, share work with torchrun's other processes if they all run this `command`."""
    global _joined
    if rank_under_torchrun() is None or dist.is_initialized():
        yield
        return
    if torch.cuda.is_available():
        torch.cuda.set_device(int(os.environ["LOCAL_RANK"]) % torch.cuda.device_count())
    dist.init_process_group("gloo")  # it sums sparse gradients too, which NCCL does not
    try:
        commands: list[object] = [None] * dist.get_world_size()
        dist.all_gather_object(commands, command)
        _joined = all(other == command for other in commands)
        yield
    finally:
        _joined = False
        dist.destroy_process_group()


def size() -> int:
    return dist.get_world_size() if _joined else 1


def rank() -> int:
    return dist.get_rank() if size() > 1 else 0


def is_first() -> bool:
    """Process 0 alone logs and writes files."""
    return rank() == 0


def share(sentences: np.ndarray) -> np.ndarray:
    """This process's part of them."""
    return sentences[rank() :: size()]


def add_up(tensor: Tensor) -> Tensor:
    """The sum over all processes."""
    if size() == 1:
        return tensor
    total = tensor.cpu().coalesce() if tensor.is_sparse else tensor.cpu().contiguous()
    dist.all_reduce(total)
    return total.to(tensor.device)


def gather(value: T) -> list[T]:
    """Every process's value, in order of rank."""
    values: list[Any] = [value] * size()
    if size() > 1:
        dist.all_gather_object(values, value)
    return values
