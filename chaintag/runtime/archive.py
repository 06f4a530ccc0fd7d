"""Opening a model file: a zip archive of arrays and plain containers. It needs no torch and no network."""

from __future__ import annotations

import zipfile
import zlib
from typing import Any, BinaryIO

from chaintag.errors import ChaintagError
from chaintag.runtime import compression
from chaintag.runtime.files import StrPath
from chaintag.runtime.unpickling import ForeignClass, unpickle

FORMAT = "chaintag"
VERSION = 3


def load(path: StrPath) -> dict[str, Any]:
    """The content of the model file at `path`. Any other file is refused by cause."""
    try:
        with open(path, "rb") as stream:
            return read(stream, path)
    except OSError as error:
        raise ChaintagError(f"cannot read the model {path}: {error.strerror or error}") from error


def read(stream: BinaryIO, name: StrPath) -> dict[str, Any]:
    """The content of an open model file. Errors call it `name`."""
    content = _unpickled(_intact_archive(stream, name), name)
    if not _is_ours(content):
        raise ChaintagError(f"{name} is not a chaintag model: it holds some other program's tensors")
    if content["version"] > VERSION:
        raise ChaintagError(
            f"{name} has format version {content['version']}, and this chaintag reads up to {VERSION}; upgrade chaintag"
        )
    try:
        return _expanded(content)
    except ChaintagError:
        raise
    except (zlib.error, AttributeError, LookupError, RuntimeError, TypeError, ValueError) as error:
        raise ChaintagError(f"{name} is damaged: one of its tables cannot be expanded") from error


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
    try:
        return unpickle(archive)
    except ForeignClass:
        raise ChaintagError(f"{name} is not a chaintag model: it is a pickle of other classes; none was run") from None
    except ChaintagError:
        raise
    except Exception as error:  # and so can a damaged pickle
        raise ChaintagError(f"{name} is not a chaintag model, or is damaged: its archive cannot be read") from error


def _is_ours(content: Any) -> bool:
    has_header = isinstance(content, dict) and isinstance(content.get("format"), str)
    return has_header and content["format"] == FORMAT and isinstance(content.get("version"), int)


def _expanded(value: Any) -> Any:
    """The value, with each compressed table in it restored."""
    if compression.is_compressed(value):
        return compression.expanded(value)
    if isinstance(value, dict):
        return {key: _expanded(item) for key, item in value.items()}
    if isinstance(value, list) and value and not isinstance(value[0], str):
        return list(map(_expanded, value))
    return value
