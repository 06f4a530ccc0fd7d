"""Reading a model file, and compressing the large tables in one. Neither needs torch or the network.

A model file is what `torch.save` writes: a zip archive in which one member is a pickle of plain containers, and each
tensor's bytes are a member of their own. It is read with numpy alone, and no code that it names is ever run.

Most large tables are mostly zeros, or have been rounded, so they are stored compressed, with no loss.
"""

from __future__ import annotations

import io
import math
import pickle
import pickletools
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from chaintag.errors import ChaintagError
from chaintag.files import StrPath
from chaintag.process import check_fits

FORMAT = "chaintag"
VERSION = 4

_ZIP_START = b"PK\x03\x04"
_PICKLE_STARTS = (b"\x80", b"cchaintag")  # the second is a pickled model in protocol 0 or 1

COARSE, FINE = 32, 256  # weights that are multiples of 1 / either are stored as small integers

_DEFLATED = "deflated"  # the key that marks a dictionary as a compressed table
_SMALLEST_TO_COMPRESS = 2**12  # numbers
_SAMPLE_SIZE = 2**14  # numbers that are compressed first, to see whether the rest would shrink
_NUMBERS_AT_ONCE = 2**20
_WORTHWHILE_RATIO = 0.8  # the most that the compressed size may be, as a share of the original
_COMPRESSIBLE_DTYPES = ("float32", "int32", "int64")


class SparseMatrix(NamedTuple):
    """A matrix that is zero except in n cells."""

    cells: np.ndarray  # (2, n) their rows and their columns
    values: np.ndarray  # (n,)
    shape: tuple[int, int]


def load(path: StrPath) -> dict[str, Any]:
    """Return the content of the model file at `path`. For any other file, the error says what is wrong with it."""
    with _opened(path) as stream:
        return read(stream, path)


def load_bytes(path: StrPath) -> bytes:
    """Return the bytes of the model file at `path`, or of the model file inside the pickled model there."""
    with _opened(path) as stream:
        return _unwrapped(stream, path).read()


def read(stream: BinaryIO, name: StrPath) -> dict[str, Any]:
    """Return the content of an open model file, or of a pickled model. Errors call it `name`."""
    content = _unpickled(_intact_archive(_unwrapped(stream, name), name), name)
    has_header = isinstance(content, dict) and isinstance(content.get("format"), str)
    if not (has_header and content["format"] == FORMAT and isinstance(content.get("version"), int)):
        raise ChaintagError(f"{name} is not a chaintag model: it holds some other program's tensors")
    if content["version"] > VERSION:
        raise ChaintagError(
            f"{name} has format version {content['version']}, and this chaintag reads up to {VERSION}; upgrade chaintag"
        )
    try:
        return _with_tables_expanded(content)
    except ChaintagError:
        raise
    except (zlib.error, AttributeError, LookupError, RuntimeError, TypeError, ValueError) as error:
        raise ChaintagError(f"{name} is damaged: one of its tables cannot be expanded") from error


@contextmanager
def _opened(path: StrPath) -> Iterator[BinaryIO]:
    try:
        with open(path, "rb") as stream:
            yield stream
    except OSError as error:
        raise ChaintagError(f"cannot read the model {path}: {error.strerror or error}") from error


def _unwrapped(stream: BinaryIO, name: StrPath) -> BinaryIO:
    """Return the model file inside a pickled model, or else the stream itself. The pickle is searched, never run."""
    pickled = _pickle_of_a_model(stream)
    stream.seek(0)
    if pickled is None:
        return stream
    try:
        values = [value for _, value, _ in pickletools.genops(pickled) if isinstance(value, str | bytes)]
    except ValueError as error:
        raise ChaintagError(f"{name} is damaged: it was cut short or corrupted") from error
    starts = (_ZIP_START, _ZIP_START.decode())  # older protocols spell bytes as text
    inside = [value for value in values if value[:4] in starts]
    if not inside:
        raise ChaintagError(
            f"{name} was pickled by chaintag 0.3, and only running it would open it; "
            "if you trust it, unpickle it in Python and call its save method"
        )
    if len(inside) > 1:
        raise ChaintagError(f"{name} is a pickle of {len(inside)} models; save each to a file of its own")
    (found,) = inside
    return io.BytesIO(found if isinstance(found, bytes) else found.encode("latin-1"))


def _pickle_of_a_model(stream: BinaryIO) -> bytes | None:
    """Return the pickle, if `pickle.dump` or `torch.save` wrote this file of a chaintag object, or else None."""
    start = stream.read(16)
    pickled = start + stream.read() if start.startswith(_PICKLE_STARTS) else b""
    if start.startswith(_ZIP_START):
        with suppress(Exception):  # `_intact_archive` will say what is wrong
            archive = zipfile.ZipFile(stream)
            pickled = archive.read(archive.namelist()[0])
        if pickled[2:3] != pickle.GLOBAL:  # a model file holds a dictionary, and not an object of some class
            return None
    return pickled if b"chaintag" in pickled else None


def _intact_archive(stream: BinaryIO, name: StrPath) -> zipfile.ZipFile:
    start = stream.read(2)
    if start != b"PK":
        causes = {b"": "it is empty", b"\x80": "it is some other program's pickle"}
        cause = causes.get(start[:1], "it is another kind of file")
        raise ChaintagError(f"{name} is not a chaintag model: {cause}")
    try:
        archive = zipfile.ZipFile(stream)
        is_intact = archive.testzip() is None
    except Exception:  # a damaged archive can fail in many ways
        is_intact = False
    if not is_intact:
        raise ChaintagError(f"{name} is damaged: it was cut short or corrupted")
    return archive


def _unpickled(archive: zipfile.ZipFile, name: StrPath) -> Any:
    """Return the saved object, with an array in place of each tensor."""
    try:
        return _Unpickler(archive).load()
    except _ForeignClass:
        raise ChaintagError(f"{name} is not a chaintag model: it is a pickle of other classes; none was run") from None
    except ChaintagError:
        raise
    except Exception as error:  # a damaged pickle can fail in many ways
        raise ChaintagError(f"{name} is not a chaintag model, or is damaged: its archive cannot be read") from error


def _with_tables_expanded(value: Any) -> Any:
    """Return the value, with every compressed table in it expanded."""
    if isinstance(value, dict) and isinstance(value.get(_DEFLATED), np.ndarray):
        return expand_table(value)
    if isinstance(value, dict):
        return {key: _with_tables_expanded(item) for key, item in value.items()}
    if isinstance(value, list) and value and not isinstance(value[0], str):
        return list(map(_with_tables_expanded, value))
    return value


# Unpickling without torch


class _Unpickler(pickle.Unpickler):
    """An unpickler that knows only containers and tensors, and makes the tensors numpy arrays."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive
        self._folder = archive.namelist()[0].partition("/")[0]
        self._is_big_endian = f"{self._folder}/byteorder" in archive.namelist() and self._member("byteorder") == b"big"
        super().__init__(io.BytesIO(self._member("data.pkl")))

    def _member(self, name: str) -> bytes:
        return self._archive.read(f"{self._folder}/{name}")

    def find_class(self, module: str, name: str) -> Any:
        """Return the stand-in for a name in the pickle. Nothing is ever imported."""
        if module == "torch" and name in _DTYPE_OF_STORAGE:
            return _DTYPE_OF_STORAGE[name]
        if (module, name) not in _STAND_INS:
            raise _ForeignClass
        return _STAND_INS[module, name]

    def persistent_load(self, reference: Any) -> np.ndarray:
        """Return the numbers of the storage that a tensor refers to."""
        _, code, key, _, _ = reference
        stored = np.dtype(code).newbyteorder(">" if self._is_big_endian else "<")
        return np.frombuffer(self._member(f"data/{key}"), stored)


class _ForeignClass(Exception):
    """The pickle names something that a model file never holds."""


def _tensor(storage: np.ndarray, offset: int, shape: tuple[int, ...], strides: tuple[int, ...], *_: Any) -> np.ndarray:
    """Copy a tensor's numbers out of its storage. numpy checks that they all lie within it."""
    size = storage.itemsize
    check_fits(size * math.prod(shape), "loading this model")
    view = np.ndarray(shape, storage.dtype, storage, offset * size, [stride * size for stride in strides])
    return view.astype(storage.dtype.newbyteorder("="), order="C")


def _sparse_tensor(layout: str, parts: tuple[Any, ...]) -> SparseMatrix:
    cells, values, shape, *_ = parts
    np.ravel_multi_index(cells, shape)  # raises if a cell is outside the matrix
    return SparseMatrix(cells, values.reshape(cells.shape[1]), shape)


class _ScalarType:
    """A stand-in for the dtype of a numpy string or number, which format version 1 saved as it was given."""

    def __init__(self, code: str, *_: Any) -> None:
        self.code = code

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        _, byte_order, *_ = state
        self.code = byte_order + self.code


def _scalar(kind: _ScalarType, content: bytes) -> object:
    return np.frombuffer(content, kind.code)[0].item() if content else ""


class _OrderedDict(dict[Any, Any]):
    """A dictionary that can take the attributes that torch sets on a state dict, as a plain one cannot."""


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


# Compressing tables


def compress_table(table: np.ndarray, advance: Callable[[int], None] = lambda numbers: None) -> dict[str, Any] | None:
    """Return what to store in place of the table, or None if it would not shrink.

    `advance` is called with the count of numbers in each block that is done.
    """
    if table.dtype.name not in _COMPRESSIBLE_DTYPES or table.size < _SMALLEST_TO_COMPRESS:
        return None
    numbers = table.ravel()
    sample = numbers[:: 1 + len(numbers) // _SAMPLE_SIZE]
    if len(_deflated(sample)) > _WORTHWHILE_RATIO * sample.nbytes:
        return None
    stored, steps_in_one = _narrowest(numbers) if table.dtype.kind == "f" else (numbers, 1)
    return {
        _DEFLATED: np.frombuffer(_deflated(stored, advance), np.uint8),
        "stored": stored.dtype.name,
        "steps_in_one": steps_in_one,
        "dtype": table.dtype.name,
        "shape": list(table.shape),
    }


def expand_table(saved: dict[str, Any]) -> np.ndarray:
    """Return the table that `compress_table` was given."""
    stored, count = np.dtype(saved["stored"]).newbyteorder("<"), math.prod(saved["shape"])
    check_fits(8 * count, "loading this model")
    planes = zlib.decompressobj().decompress(saved[_DEFLATED].data, count * stored.itemsize)
    numbers = np.frombuffer(planes, np.uint8).reshape(stored.itemsize, count).T.copy().view(stored)
    values = numbers.astype(saved["dtype"], copy=False)
    if saved["steps_in_one"] != 1:
        values /= saved["steps_in_one"]
    return values.reshape(saved["shape"])


def _narrowest(numbers: np.ndarray) -> tuple[np.ndarray, int]:
    """Return the floats in the smallest type that holds them exactly, and the divisor that restores them."""
    for steps_in_one in (COARSE, FINE):
        if (steps := _as_steps(numbers, steps_in_one)) is not None:
            return steps, steps_in_one
    with np.errstate(over="ignore"):
        halves = numbers.astype(np.float16)
    return halves if np.array_equal(halves, numbers) else numbers, 1


def _as_steps(numbers: np.ndarray, steps_in_one: int) -> np.ndarray | None:
    """Return the numbers as small whole multiples of 1 / `steps_in_one`, or None if they are not such multiples."""
    largest = max(numbers.max(), -numbers.min()) * steps_in_one
    if not largest < 2**15:
        return None
    steps = np.empty(len(numbers), np.int8 if largest < 2**7 else np.int16)
    for low in range(0, len(numbers), _NUMBERS_AT_ONCE):
        scaled = numbers[low : low + _NUMBERS_AT_ONCE] * steps_in_one
        steps[low : low + _NUMBERS_AT_ONCE] = scaled
        if not np.array_equal(steps[low : low + _NUMBERS_AT_ONCE], scaled):
            return None
    return steps


def _deflated(numbers: np.ndarray, advance: Callable[[int], None] = lambda numbers: None) -> bytearray:
    """Deflate every number's first byte, then every second byte, and so on, since those resemble each other."""
    little_endian = np.ascontiguousarray(numbers, numbers.dtype.newbyteorder("<"))
    planes = little_endian.view(np.uint8).reshape(len(numbers), -1).T
    compressor = zlib.compressobj(strategy=zlib.Z_RLE)
    deflated = bytearray()
    for plane in planes:
        for low in range(0, len(plane), _NUMBERS_AT_ONCE):
            block = plane[low : low + _NUMBERS_AT_ONCE]
            deflated += compressor.compress(block.tobytes())
            advance(len(block) // len(planes))
    deflated += compressor.flush()
    return deflated
