"""Opening a model file: a zip archive of arrays and plain containers. It needs no torch and no network."""

from __future__ import annotations

import io
import pickle
import pickletools
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, BinaryIO

from chaintag.errors import ChaintagError
from chaintag.runtime import compression
from chaintag.runtime.files import StrPath
from chaintag.runtime.unpickling import ForeignClass, unpickle

FORMAT = "chaintag"
VERSION = 4

_ZIP = b"PK\x03\x04"
_PICKLES = (b"\x80", b"cchaintag")  # how one starts; the second is one of ours in protocol 0 or 1


def load(path: StrPath) -> dict[str, Any]:
    """The content of the model file at `path`. Any other file is refused by cause."""
    with _opened(path) as stream:
        return read(stream, path)


def load_bytes(path: StrPath) -> bytes:
    """The bytes of the model file at `path`, or of the one inside it, if that is a pickled model."""
    with _opened(path) as stream:
        return _unwrapped(stream, path).read()


@contextmanager
def _opened(path: StrPath) -> Iterator[BinaryIO]:
    try:
        with open(path, "rb") as stream:
            yield stream
    except OSError as error:
        raise ChaintagError(f"cannot read the model {path}: {error.strerror or error}") from error


def read(stream: BinaryIO, name: StrPath) -> dict[str, Any]:
    """The content of an open model file, or of a pickled model. Errors call it `name`."""
    content = _unpickled(_intact_archive(_unwrapped(stream, name), name), name)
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


def _unwrapped(stream: BinaryIO, name: StrPath) -> BinaryIO:
    """The model file inside a pickled model, or else the stream itself. The pickle is searched, and never run."""
    pickled = _pickle_of_a_model(stream)
    stream.seek(0)
    if pickled is None:
        return stream
    try:
        values = [value for _, value, _ in pickletools.genops(pickled) if isinstance(value, str | bytes)]
    except ValueError as error:
        raise ChaintagError(f"{name} is damaged: it was cut short or corrupted") from error
    inside = [value for value in values if value[:4] in (_ZIP, _ZIP.decode())]  # older protocols spell bytes as text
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
    """What `pickle.dump` or `torch.save` wrote of an object of ours, or None if the file is anything else."""
    start = stream.read(16)
    pickled = start + stream.read() if start.startswith(_PICKLES) else b""
    if start.startswith(_ZIP):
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
