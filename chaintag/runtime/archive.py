"""The model file's container: `torch.save` of tensors and plain containers, read in a way that runs no code."""

from __future__ import annotations

import io
import pickle
import warnings
import zipfile
import zlib
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, BinaryIO, cast

import numpy as np
import torch
from torch import Tensor

from chaintag.errors import ChaintagError
from chaintag.runtime import compression
from chaintag.runtime.files import StrPath

FORMAT = "chaintag"
VERSION = 2


def serialised(content: dict[str, Any]) -> io.BytesIO:
    buffer = io.BytesIO()  # torch would hide a full disk behind an error of its own
    torch.save({"format": FORMAT, "version": VERSION, **_plain(content, compression.compressed)}, buffer)
    return buffer


def write_whole(content: dict[str, Any], stream: BinaryIO) -> None:
    """With no compression and no second copy in memory, for content that is large and short-lived."""
    writer = _ErrorKeeper(stream)
    torch.save({"format": FORMAT, "version": VERSION, **_plain(content, lambda tensor: tensor)}, cast(BinaryIO, writer))
    if writer.error:
        raise writer.error


class _ErrorKeeper:
    """Holds back the error of a full disk until torch has finished."""

    def __init__(self, stream: BinaryIO) -> None:
        self._stream = stream
        self.error: OSError | None = None

    def write(self, data: bytes) -> int:
        if not self.error:
            try:
                self._stream.write(data)
            except OSError as error:
                self.error = error
        return len(data)

    def flush(self) -> None:
        """The stream's owner does that."""


def load(path: StrPath) -> dict[str, Any]:
    """The saved content, on the CPU. Any other file is refused by cause."""
    try:
        with open(path, "rb") as stream:
            return read(stream, path)
    except OSError as error:
        raise ChaintagError(f"cannot read the model {path}: {error.strerror or error}") from error


def read(stream: BinaryIO, path: StrPath) -> dict[str, Any]:
    _check_archive(stream, path)
    stream.seek(0)
    content = _unpickle(stream, path)
    if not _is_ours(content):
        raise ChaintagError(f"{path} is not a chaintag model: it holds some other program's tensors")
    if content["version"] > VERSION:
        raise ChaintagError(
            f"{path} has format version {content['version']}, and this chaintag reads up to {VERSION}; upgrade chaintag"
        )
    try:
        return _expanded(content)
    except (zlib.error, AttributeError, LookupError, RuntimeError, TypeError, ValueError) as error:
        if isinstance(error, ChaintagError):
            raise
        raise ChaintagError(f"{path} is damaged: one of its tables cannot be expanded") from error


def _expanded(value: Any) -> Any:
    if isinstance(value, dict):
        is_compressed = isinstance(value.get(compression.MARK), Tensor)
        return compression.expanded(value) if is_compressed else {key: _expanded(item) for key, item in value.items()}
    if isinstance(value, list) and value and not isinstance(value[0], str):
        return list(map(_expanded, value))
    return value


def _is_ours(content: Any) -> bool:
    return isinstance(content, dict) and content.get("format") == FORMAT and isinstance(content.get("version"), int)


def _check_archive(stream: BinaryIO, path: StrPath) -> None:
    start = stream.read(2)
    if start != b"PK":
        causes = {b"": "it is empty", b"\x80": "it is some other program's pickle"}
        cause = causes.get(start[:1], "it is another kind of file")
        raise ChaintagError(f"{path} is not a chaintag model: {cause}")
    try:
        intact = zipfile.ZipFile(stream).testzip() is None  # torch itself checks no checksums
    except Exception:  # a damaged archive can fail in many ways
        intact = False
    if not intact:
        raise ChaintagError(f"{path} is damaged: it was cut short or corrupted")


def _unpickle(stream: BinaryIO, path: StrPath) -> Any:
    try:
        with warnings.catch_warnings(), torch.sparse.check_sparse_tensor_invariants(), _reading_numpy_scalars():
            warnings.simplefilter("ignore")
            return torch.load(stream, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError as error:
        raise ChaintagError(f"{path} is not a chaintag model: it is a pickle of other classes; none was run") from error
    except Exception as error:
        raise ChaintagError(f"{path} is not a chaintag model, or is damaged: torch cannot read the archive") from error


def _reading_numpy_scalars() -> AbstractContextManager[None]:
    """Version 1 saved numpy's strings and numbers as they were given. Read them as Python's own."""

    def scalar(dtype: np.dtype, content: bytes) -> object:
        return np.frombuffer(content, dtype)[0].item() if content else ""

    names = [(scalar, f"numpy.{core}.multiarray.scalar") for core in ("core", "_core")]
    dtypes = {type(np.dtype(code)) for code in "U?bhilqBHILQefd"}
    wanted: list[Any] = [*names, np.dtype, *dtypes]
    already = torch.serialization.get_safe_globals()  # leaving the block would take those from the caller
    return torch.serialization.safe_globals([item for item in wanted if item not in already])


def _plain(value: Any, stored: Callable[[Tensor], Any]) -> Any:
    """As the types that `load` accepts, so that whatever is saved will open."""
    if isinstance(value, Tensor):
        return stored(value.detach().cpu())
    if isinstance(value, dict):
        return {key: _plain(item, stored) for key, item in value.items()}
    if isinstance(value, list):
        return [_plain(item, stored) for item in value]
    if isinstance(value, tuple):
        return tuple(_plain(item, stored) for item in value)
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, str):
        return str.__str__(value)
    if value is None or type(value) in (bool, int, float):
        return value
    raise ChaintagError(f"a model file cannot hold {value!r:.60}, which is a {type(value).__name__}")
