"""Sharing work among the processes that `torchrun` starts. In a lone process, each function does nothing."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from chaintag.runtime import processes

T = TypeVar("T")


@contextmanager
def joined(command: object) -> Iterator[None]:
    """For the length of the block, share work with torchrun's other processes if they all run this `command`."""
    if processes.rank_under_torchrun() is None or dist.is_initialized():
        yield
        return
    if torch.cuda.is_available():
        torch.cuda.set_device(int(os.environ["LOCAL_RANK"]) % torch.cuda.device_count())
    dist.init_process_group("gloo")  # it sums sparse gradients too, which NCCL does not
    try:
        commands: list[object] = [None] * dist.get_world_size()
        dist.all_gather_object(commands, command)
        is_one_job = all(other == command for other in commands)
        with processes.one_of(dist.get_world_size(), dist.get_rank()) if is_one_job else nullcontext():
            yield
    finally:
        dist.destroy_process_group()


def add_up(tensor: Tensor) -> Tensor:
    """The sum over all processes."""
    if processes.size() == 1:
        return tensor
    total = tensor.cpu().coalesce() if tensor.is_sparse else tensor.cpu().contiguous()
    dist.all_reduce(total)
    return total.to(tensor.device)


def gather(value: T) -> list[T]:
    """Every process's value, in order of rank."""
    values: list[Any] = [value] * processes.size()
    if processes.size() > 1:
        dist.all_gather_object(values, value)
    return values
