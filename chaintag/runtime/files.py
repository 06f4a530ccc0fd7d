"""Writing a file so that a failure at any moment leaves the earlier one whole."""

from __future__ import annotations

import io
import os
import re
import shutil
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from chaintag.errors import ChaintagError

StrPath = str | os.PathLike[str]


class _TextOutput(io.RawIOBase):
    """Standard output where it takes only text, as in a notebook."""

    def write(self, content: bytes) -> int:  # type: ignore[override]
        sys.stdout.write(bytes(content).decode())
        return len(content)


@contextmanager
def replacing(path: StrPath) -> Iterator[BinaryIO]:
    """A stream whose bytes become `path` only if the block finishes. `-` is standard output."""
    if path == "-":
        sys.stdout.flush()
        yield getattr(sys.stdout, "buffer", None) or _TextOutput()  # type: ignore[misc]
        return
    if is_stream(path):
        descriptor = _descriptor(path)  # opening its name afresh would empty the file behind a `>>`
        with open(path if descriptor is None else os.dup(descriptor), "wb") as stream:
            yield stream
        return
    target = Path(os.path.realpath(path))  # write through a link, rather than over it
    draft = target.with_name(f".{target.name[:64]}.{os.urandom(4).hex()}.tmp")
    try:
        with open(draft, "xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    except OSError as error:
        if error.filename not in (None, str(draft)):  # about some other file
            raise
        raise ChaintagError(f"cannot write {path}: {error.strerror or error}") from error
    finally:
        if draft.exists():
            draft.unlink()


def write(path: StrPath, text: str) -> None:
    """Replace `path` with UTF-8 text."""
    with replacing(path) as stream:
        stream.write(text.encode())


def show(text: str) -> None:
    """Write to standard output, with a stand-in for any character that its encoding lacks."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    sys.stdout.write(text.encode(encoding, "replace").decode(encoding))


def is_stream(path: StrPath) -> bool:
    """Whether `path` is a pipe, a device or an open descriptor, which can be neither read twice nor replaced."""
    if path == "-" or _descriptor(path) is not None:
        return True
    return os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path)


def _descriptor(path: StrPath) -> int | None:
    """The number of the open file that a name such as /dev/stdout leads to."""
    name = os.path.abspath(path)
    for _ in range(8):  # links
        if match := re.fullmatch(r"/(?:dev|proc/self)/fd/(\d+)", name):
            return int(match[1])
        if not os.path.islink(name):
            break
        name = os.path.abspath(os.path.join(os.path.dirname(name), os.readlink(name)))
    return None


def check_writable(path: StrPath) -> None:
    """Fail now, rather than after the work whose result is to go to `path`."""
    if is_stream(path):
        return
    target = Path(os.path.realpath(path))
    if target.is_dir():
        raise ChaintagError(f"cannot write {path}: it is a folder")
    if target.exists() and not os.access(target, os.W_OK):
        raise ChaintagError(f"cannot write {path}: it is read-only")
    probe = target.with_name(f".{os.urandom(4).hex()}.tmp")
    try:
        probe.touch(exist_ok=False)
        probe.unlink()
    except OSError as error:
        cause = error.strerror if target.parent.is_dir() else f"there is no folder {Path(path).parent}"
        raise ChaintagError(f"cannot write {path}: {cause}") from error


def check_outputs(outputs: Iterable[StrPath], inputs: Iterable[StrPath], models: Iterable[StrPath] = ()) -> None:
    """Refuse an output that cannot be written, or that is another of the files under any name."""
    taken = {_identity(path): "the model" for path in models}
    taken |= {_identity(path): "an input file" for path in inputs}
    for path in outputs:
        if is_stream(path):
            continue
        if role := taken.get(_identity(path)):
            raise ChaintagError(f"will not write to {path}, which is {role}")
        check_writable(path)
        taken[_identity(path)] = "another output too"


def same(path: StrPath, other: StrPath) -> bool:
    """Whether two paths lead to one file."""
    return _identity(path) == _identity(other)


def _identity(path: StrPath) -> object:
    if os.path.exists(path):
        status = os.stat(path)
        return status.st_dev, status.st_ino
    return os.path.realpath(path)


def sha256(path: StrPath) -> str:
    """The digest of a file, as `sha256sum` prints it."""
    import hashlib  # it loads OpenSSL, which a model that only tags can do without

    hashed = hashlib.sha256()
    with open(path, "rb") as stream:
        while block := stream.read(2**20):
            hashed.update(block)
    return hashed.hexdigest()


def checkpoint_path(save_path: StrPath) -> Path:
    """Where a run that will save to `save_path` keeps what it needs to resume."""
    return Path(f"{os.fspath(save_path)}.checkpoint")
