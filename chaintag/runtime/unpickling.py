"""Reading what `torch.save` wrote, with numpy alone, and without running any code that the file names.

The file is a zip archive. One member is a pickle of the containers, and each tensor's bytes are a member of their own.
"""

from __future__ import annotations

import io
import math
import pickle
import zipfile
from typing import Any, NamedTuple

import numpy as np

from chaintag.runtime.memory import check_fits

_DTYPE_OF_STORAGE = {
    "FloatStorage": "f4",
    "DoubleStorage": "f8",
    "HalfStorage": "f2",
    "LongStorage": "i8",
    "IntStorage": "i4",
    "ShortStorage": "i2",
    "CharStorage": "i1",
    "ByteStorage": "u1",
    "BoolStorage": "?",
}


class SparseMatrix(NamedTuple):
    """A matrix that is zero but for n cells."""

    cells: np.ndarray  # (2, n) their rows and their columns
    values: np.ndarray  # (n,)
    shape: tuple[int, int]


class ForeignClass(Exception):
    """The pickle names something that a model file never holds."""


def unpickle(archive: zipfile.ZipFile) -> Any:
    """The saved object, with an array in place of each tensor."""
    return _Unpickler(archive).load()


class _Unpickler(pickle.Unpickler):
    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive
        self._folder = archive.namelist()[0].partition("/")[0]
        self._is_big_endian = f"{self._folder}/byteorder" in archive.namelist() and self._member("byteorder") == b"big"
        super().__init__(io.BytesIO(self._member("data.pkl")))

    def _member(self, name: str) -> bytes:
        return self._archive.read(f"{self._folder}/{name}")

    def find_class(self, module: str, name: str) -> Any:
        """Our own stand-in for a name in the pickle. Nothing is ever imported."""
        if module == "torch" and name in _DTYPE_OF_STORAGE:
            return _DTYPE_OF_STORAGE[name]
        if (module, name) not in _STAND_INS:
            raise ForeignClass
        return _STAND_INS[module, name]

    def persistent_load(self, reference: Any) -> np.ndarray:
        """The numbers of the storage that a tensor refers to."""
        _, code, key, _, _ = reference
        stored = np.dtype(code).newbyteorder(">" if self._is_big_endian else "<")
        return np.frombuffer(self._member(f"data/{key}"), stored)


def _tensor(storage: np.ndarray, offset: int, shape: tuple[int, ...], strides: tuple[int, ...], *_: Any) -> np.ndarray:
    """A copy of those numbers. numpy checks that they all lie within the storage."""
    size = storage.itemsize
    check_fits(size * math.prod(shape), "loading this model")
    view = np.ndarray(shape, storage.dtype, storage, offset * size, [stride * size for stride in strides])
    return view.astype(storage.dtype.newbyteorder("="), order="C")


def _sparse_tensor(layout: str, parts: tuple[Any, ...]) -> SparseMatrix:
    cells, values, shape, *_ = parts
    np.ravel_multi_index(cells, shape)  # raises if a cell is outside the matrix
    return SparseMatrix(cells, values.reshape(cells.shape[1]), shape)


class _ScalarType:
    """The type of one of numpy's strings or numbers, which format 1 saved as they were given."""

    def __init__(self, code: str, *_: Any) -> None:
        self.code = code

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        _, byte_order, *_ = state
        self.code = byte_order + self.code


def _scalar(kind: _ScalarType, content: bytes) -> object:
    return np.frombuffer(content, kind.code)[0].item() if content else ""


class _OrderedDict(dict[Any, Any]):
    """Unlike a plain dictionary, it takes the attributes that torch gives to one."""


_STAND_INS: dict[tuple[str, str], Any] = {
    ("torch._utils", "_rebuild_tensor_v2"): _tensor,
    ("torch._utils", "_rebuild_parameter"): lambda array, *_: array,
    ("torch._utils", "_rebuild_sparse_tensor"): _sparse_tensor,
    ("torch.serialization", "_get_layout"): str,
    ("torch", "Size"): tuple,
    ("collections", "OrderedDict"): _OrderedDict,
    ("numpy", "dtype"): _ScalarType,
    ("numpy.core.multiarray", "scalar"): _scalar,
    ("numpy._core.multiarray", "scalar"): _scalar,
    ("_codecs", "encode"): lambda text, _: text.encode("latin-1"),  # how a pickle spells bytes
    ("__builtin__", "bytes"): lambda: b"",
}
