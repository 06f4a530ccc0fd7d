"""Making a model file's large tensors small, with no loss. Most are mostly zeros, or hold few distinct values."""

from __future__ import annotations

import math
import zlib
from typing import Any

import numpy as np
import torch
from torch import Tensor

from chaintag.runtime.memory import check_fits

MARK = "deflated"  # the key by which a compressed tensor is known
COARSE, FINE = 32, 256  # weights that are multiples of 1 / either are stored as small integers

_SMALLEST = 2**12  # numbers worth compressing
_SAMPLE = 2**14
_AT_ONCE = 2**20
_WORTHWHILE = 0.8  # of the size
_DTYPES = {torch.float32: "float32", torch.int32: "int32", torch.int64: "int64"}


def compressed(tensor: Tensor) -> Tensor | dict[str, Any]:
    """Or the tensor itself, if it would not shrink."""
    if tensor.is_sparse or tensor.dtype not in _DTYPES or tensor.numel() < _SMALLEST:
        return tensor
    numbers = tensor.contiguous().numpy().ravel()
    sample = numbers[:: 1 + len(numbers) // _SAMPLE]
    if len(_deflated(sample)) > _WORTHWHILE * sample.nbytes:
        return tensor
    stored, steps_in_one = numbers, 1
    for grid in (COARSE, FINE) if tensor.is_floating_point() else ():
        if (steps := _as_steps(numbers, grid)) is not None:
            stored, steps_in_one = steps, grid
            break
    return {
        MARK: torch.frombuffer(bytearray(_deflated(stored)), dtype=torch.uint8),
        "stored": stored.dtype.name,
        "steps_in_one": steps_in_one,
        "dtype": _DTYPES[tensor.dtype],
        "shape": list(tensor.shape),
    }


def expanded(saved: dict[str, Any]) -> Tensor:
    stored, count = np.dtype(saved["stored"]).newbyteorder("<"), math.prod(saved["shape"])
    check_fits(8 * count, "loading this model")
    planes = zlib.decompressobj().decompress(saved[MARK].numpy(), count * stored.itemsize)
    numbers = np.frombuffer(planes, np.uint8).reshape(stored.itemsize, count).T.copy().view(stored)
    values = numbers.astype(saved["dtype"], copy=False)
    if saved["steps_in_one"] != 1:
        values /= saved["steps_in_one"]
    return torch.from_numpy(values).view(saved["shape"])


def _as_steps(numbers: np.ndarray, steps_in_one: int) -> np.ndarray | None:
    largest = max(numbers.max(), -numbers.min()) * steps_in_one
    if not largest < 2**15:
        return None
    steps = np.empty(len(numbers), np.int8 if largest < 2**7 else np.int16)
    for low in range(0, len(numbers), _AT_ONCE):
        scaled = numbers[low : low + _AT_ONCE] * steps_in_one
        steps[low : low + _AT_ONCE] = scaled
        if not np.array_equal(steps[low : low + _AT_ONCE], scaled):
            return None
    return steps


def _deflated(numbers: np.ndarray) -> bytes:
    """All the first bytes, then all the second, and so on, since those resemble each other."""
    little_endian = np.ascontiguousarray(numbers, numbers.dtype.newbyteorder("<"))
    planes = little_endian.view(np.uint8).reshape(len(numbers), -1).T
    compressor = zlib.compressobj(strategy=zlib.Z_RLE)
    return compressor.compress(planes.tobytes()) + compressor.flush()
