"""Where and how torch computes: the device, threads, precision, random state, and torchrun's processes."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from chaintag import process
from chaintag.compiled import Kernels
from chaintag.errors import ChaintagError

T = TypeVar("T")

CPU = torch.device("cpu")

# torch's threads do not survive a fork, and a child would wait for them for ever.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: torch.set_num_threads(1))

# torch 2.11 gives this warning even for a sparse tensor made with `check_invariants`, as all of ours are.
warnings.filterwarnings("ignore", "Sparse invariant checks are implicitly disabled", module=r"chaintag\.|lexicon$")


def find_device(name: str | torch.device) -> torch.device:
    """Return the device of that name, or raise if it is not available. `gpu` means CUDA, or else Apple's MPS."""
    wanted = ["cuda", "mps"] if name == "gpu" else [str(name)]
    for candidate in wanted:
        kind, _, number = candidate.partition(":")
        if kind not in ("cpu", "cuda", "mps") or (":" in candidate and not number.isdecimal()):
            raise ChaintagError(f"the --device is cpu, cuda, cuda:N or mps, not {candidate!r}")
        if not _is_available(kind):
            continue
        count = torch.cuda.device_count() if kind == "cuda" else 1
        if kind != "cpu" and number and int(number) >= count:
            raise ChaintagError(f"there is no device {candidate}; this machine has {count}, numbered from 0")
        if kind == "mps":
            _check_mps_kernels()
        return CPU if kind == "cpu" else torch.device(candidate)
    raise ChaintagError(f"no {' or '.join(wanted)} device is available to torch {torch.__version__}; use --device cpu")


def check_fits_on(device: torch.device, size: float, what: str) -> None:
    """Raise if `what` takes more bytes than the device has."""
    capacity = None
    if device.type == "cuda":
        capacity = torch.cuda.get_device_properties(device).total_memory
    elif device.type == "mps":
        capacity = torch.mps.recommended_max_memory()
    process.check_fits(size, what, device.type, capacity)


@contextmanager
def threads(use_all: bool) -> Iterator[None]:
    """Give torch one thread for the block, unless `use_all` is true or OMP_NUM_THREADS is set.

    Small operations gain nothing from more, and on a busy machine they take twice as long waiting for each other.
    """
    before = torch.get_num_threads()
    if not use_all and "OMP_NUM_THREADS" not in os.environ:
        torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def usable_kernels(kernels: Kernels, *tensors: Tensor) -> Kernels:
    """Return the kernels if all the tensors are float32 and on the CPU, as the kernels require, or else None."""
    are_suitable = kernels and all(tensor.device.type == "cpu" and tensor.dtype == torch.float32 for tensor in tensors)
    return kernels if are_suitable else None


def _is_available(kind: str) -> bool:
    if kind == "cuda":
        return torch.cuda.is_available()
    if kind == "mps":
        return torch.backends.mps.is_available()
    return kind == "cpu"


def _check_mps_kernels() -> None:
    """Refuse an older torch, whose MPS lacks two operators that nearly every model uses."""
    table = torch.zeros(1, 1, device="mps")
    rows = torch.zeros(1, 1, dtype=torch.int64, device="mps")
    try:
        torch.nn.functional.embedding_bag(rows, table, mode="sum")
        table.index_copy(0, rows[0], table)
    except NotImplementedError as error:
        raise ChaintagError(
            f"torch {torch.__version__} lacks embedding_bag or index_copy on mps; upgrade torch, or use --device cpu"
        ) from error


# Precision


def bfloat16_matmuls(device: torch.device, worthwhile: bool) -> AbstractContextManager[object]:
    """Return a context whose matrix products are in bfloat16, if that is `worthwhile` and the hardware has it."""
    return torch.autocast(device.type, torch.bfloat16) if worthwhile and _has_fast_bfloat16(device) else nullcontext()


def without_autocast(device: torch.device) -> AbstractContextManager[object]:
    """Return a context whose matrix products keep their inputs' precision, even inside a caller's autocast."""
    return torch.autocast(device.type, enabled=False) if torch.is_autocast_enabled(device.type) else nullcontext()


def _has_fast_bfloat16(device: torch.device) -> bool:
    """Whether the hardware multiplies bfloat16 natively. Elsewhere it is emulated, and slower than float32."""
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    checks = ("_is_avx512_bf16_supported", "_is_amx_tile_supported")  # torch has no public way to ask
    return device.type == "cpu" and any(getattr(torch.cpu, check, bool)() for check in checks)


# Random numbers


@contextmanager
def seeded(seed: int, device: torch.device) -> Iterator[None]:
    """Draw random numbers from `seed` within the block, and leave the caller's own sequence as it was."""
    before = {each: random_state(each) for each in (CPU, device)}
    try:
        torch.default_generator.manual_seed(seed)
        if device.type != "cpu":
            set_random_state(device, torch.Generator(device).manual_seed(seed).get_state())
        yield
    finally:
        for each, state in before.items():
            set_random_state(each, state)


def random_state(device: torch.device) -> Tensor:
    """Return the state of the generator that draws on `device`, as for dropout."""
    return torch.get_rng_state() if device.type == "cpu" else getattr(torch, device.type).get_rng_state(device)


def set_random_state(device: torch.device, state: Tensor) -> None:
    if device.type == "cpu":
        torch.set_rng_state(state)
    else:
        getattr(torch, device.type).set_rng_state(state, device)


# Sharing work among the processes that torchrun starts. In a lone process, these functions change nothing.


@contextmanager
def process_group(command: object) -> Iterator[None]:
    """Share the block's work with torchrun's other processes, if they all run this same `command`."""
    if process.rank_under_torchrun() is None or dist.is_initialized():
        yield
        return
    if torch.cuda.is_available():
        torch.cuda.set_device(int(os.environ["LOCAL_RANK"]) % torch.cuda.device_count())
    dist.init_process_group("gloo")  # it sums sparse gradients too, which NCCL does not
    try:
        commands: list[object] = [None] * dist.get_world_size()
        dist.all_gather_object(commands, command)
        is_one_job = all(other == command for other in commands)
        with process.as_rank(dist.get_world_size(), dist.get_rank()) if is_one_job else nullcontext():
            yield
    finally:
        dist.destroy_process_group()


def all_reduce(tensor: Tensor) -> Tensor:
    """Return the sum of the tensor over all processes."""
    if process.world_size() == 1:
        return tensor
    total = tensor.cpu().coalesce() if tensor.is_sparse else tensor.cpu().contiguous()
    dist.all_reduce(total)
    return total.to(tensor.device)


def all_gather(value: T) -> list[T]:
    """Return every process's value, in order of rank."""
    values: list[Any] = [value] * process.world_size()
    if process.world_size() > 1:
        dist.all_gather_object(values, value)
    return values
