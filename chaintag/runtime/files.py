"""Writing a file so that a failure at any moment leaves the earlier one whole."""

from __future__ import annotations

import io
import os
import re
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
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
    draft = _temporary_name(target)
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


def _temporary_name(path: Path) -> Path:
    return path.with_name(f".{path.name[:64]}.{os.urandom(4).hex()}.tmp")


def duplicate(path: StrPath, other: StrPath) -> None:
    """Give a file's present content another name too, in place of any file of that name."""
    draft = _temporary_name(Path(other))
    try:
        os.link(os.path.realpath(path), draft)  # safe, since we replace files and never write into them
    except OSError:  # not every file system has links
        shutil.copy2(path, draft)
    os.replace(draft, other)
    draft.unlink(missing_ok=True)  # it is still there if the two were one file already


@contextmanager
def restored_on_failure(path: StrPath) -> Iterator[None]:
    """If the block fails, put the file back as it was, or remove it again. An interruption is no failure."""
    if is_stream(path):
        yield
        return
    target = Path(os.path.realpath(path))
    backup = _temporary_name(target)
    if target.exists():
        duplicate(target, backup)
    try:
        yield
    except Exception as error:
        if not isinstance(error, BrokenPipeError):
            _put_back(backup, target)
        raise
    finally:
        backup.unlink(missing_ok=True)


def _put_back(backup: Path, target: Path) -> None:
    if backup.exists():
        os.replace(backup, target)
    else:
        target.unlink(missing_ok=True)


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


def same(path: StrPath, other: StrPath) -> bool:
    """Whether two paths lead to one file."""
    return identity(path) == identity(other)


def identity(path: StrPath) -> object:
    """What is the same for every name of one file. For `-`, that is the file behind standard input."""
    if path == "-":
        with suppress(OSError, ValueError, AttributeError):  # there may be none
            status = os.fstat(sys.stdin.fileno())
            return status.st_dev, status.st_ino
    if os.path.exists(path):
        status = os.stat(path)
        return status.st_dev, status.st_ino
    return os.path.realpath(path)


def version(path: StrPath) -> tuple[int, int, int] | None:
    """What changes whenever a file is written, or None if there is no such file."""
    if not os.path.isfile(path):
        return None
    status = os.stat(path)
    return status.st_ino, status.st_size, status.st_mtime_ns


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


def previous_path(save_path: StrPath) -> Path:
    """Where the model that was at `save_path` is kept, once it has been trained further and saved there."""
    return Path(f"{os.fspath(save_path)}.previous")
