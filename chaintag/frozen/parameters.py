"""A model's parameters as arrays. Compiled loops check no bounds, so every shape is checked here."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from chaintag.features.lookup import KeyedRows, KeyIndex


class Parameters:
    """The arrays whose names start with `prefix`. They have the names of the trainable model's layers."""

    def __init__(self, arrays: Mapping[str, np.ndarray], prefix: str = "") -> None:
        self._arrays = arrays
        self._prefix = prefix

    def __contains__(self, name: str) -> bool:
        return self._prefix + name in self._arrays

    def within(self, layer: str) -> Parameters:
        return Parameters(self._arrays, f"{self._prefix}{layer}.")

    def array(self, name: str, *shape: int | None, dtype: type = np.float32) -> np.ndarray:
        """The array of this name. It must have this `shape`, in which None is any size."""
        array = self._arrays[self._prefix + name]
        if any(size not in (None, found) for size, found in zip(shape, array.shape, strict=True)):
            raise ValueError(f"{self._prefix}{name} has the wrong shape")
        return np.asarray(array, dtype, order="C")

    def optional(self, name: str, *shape: int | None) -> np.ndarray | None:
        return self.array(name, *shape) if name in self else None

    def table(self, name: str, *row_shape: int, dtype: type = np.float32) -> KeyedRows:
        """The table of this name, which has a row for each of some keys."""
        keys = self.array(f"{name}.keys", None, dtype=np.int64)
        return KeyedRows(KeyIndex(keys), self.array(f"{name}.values", 1 + len(keys), *row_shape, dtype=dtype))


def product(rows: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """rows @ matrix, summed in float64 so that a row's result does not depend on how many others there are."""
    return (rows.astype(np.float64) @ matrix.astype(np.float64)).astype(np.float32)
