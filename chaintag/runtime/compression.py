"""Making a model file's large tables small, with no loss. Most are mostly zeros, or have been rounded."""

from __future__ import annotations

import math
import zlib
from collections.abc import Callable
from typing import Any

import numpy as np

from chaintag.runtime.memory import check_fits

COARSE, FINE = 32, 256  # weights that are multiples of 1 / either are stored as small integers

_MARK = "deflated"  # the key by which a compressed table is known
_SMALLEST = 2**12  # numbers worth compressing
_SAMPLE = 2**14
_AT_ONCE = 2**20
_WORTHWHILE = 0.8  # of the size
_DTYPES = ("float32", "int32", "int64")


def compressed(table: np.ndarray, advance: Callable[[int], None] = lambda numbers: None) -> dict[str, Any] | None:
    """What to store in place of the table, or None if it would not shrink. `advance` hears of the numbers done."""
    if table.dtype.name not in _DTYPES or table.size < _SMALLEST:
        return None
    numbers = table.ravel()
    sample = numbers[:: 1 + len(numbers) // _SAMPLE]
    if len(_deflated(sample)) > _WORTHWHILE * sample.nbytes:
        return None
    stored, steps_in_one = _narrowest(numbers) if table.dtype.kind == "f" else (numbers, 1)
    return {
        _MARK: np.frombuffer(_deflated(stored, advance), np.uint8),
        "stored": stored.dtype.name,
        "steps_in_one": steps_in_one,
        "dtype": table.dtype.name,
        "shape": list(table.shape),
    }


def is_compressed(value: object) -> bool:
    return isinstance(value, dict) and isinstance(value.get(_MARK), np.ndarray)


def expanded(saved: dict[str, Any]) -> np.ndarray:
    """The table that `compressed` was given."""
    stored, count = np.dtype(saved["stored"]).newbyteorder("<"), math.prod(saved["shape"])
    check_fits(8 * count, "loading this model")
    planes = zlib.decompressobj().decompress(saved[_MARK].data, count * stored.itemsize)
    numbers = np.frombuffer(planes, np.uint8).reshape(stored.itemsize, count).T.copy().view(stored)
    values = numbers.astype(saved["dtype"], copy=False)
    if saved["steps_in_one"] != 1:
        values /= saved["steps_in_one"]
    return values.reshape(saved["shape"])


def _narrowest(numbers: np.ndarray) -> tuple[np.ndarray, int]:
    """Floats in the smallest type that holds them exactly, and what to divide those by."""
    for steps_in_one in (COARSE, FINE):
        if (steps := _as_steps(numbers, steps_in_one)) is not None:
            return steps, steps_in_one
    with np.errstate(over="ignore"):
        halves = numbers.astype(np.float16)
    return halves if np.array_equal(halves, numbers) else numbers, 1


def _as_steps(numbers: np.ndarray, steps_in_one: int) -> np.ndarray | None:
    """The numbers as small whole multiples of 1 / `steps_in_one`, or None if they are not."""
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


def _deflated(numbers: np.ndarray, advance: Callable[[int], None] = lambda numbers: None) -> bytearray:
    """Deflate all the first bytes, then all the second, and so on, since those resemble each other."""
    little_endian = np.ascontiguousarray(numbers, numbers.dtype.newbyteorder("<"))
    planes = little_endian.view(np.uint8).reshape(len(numbers), -1).T
    compressor = zlib.compressobj(strategy=zlib.Z_RLE)
    deflated = bytearray()
    for plane in planes:
        for low in range(0, len(plane), _AT_ONCE):
            some = plane[low : low + _AT_ONCE]
            deflated += compressor.compress(some.tobytes())
            advance(len(some) // len(planes))
    deflated += compressor.flush()
    return deflated
