"""Writing files safely, telling them apart, and finding the data files that come with chaintag.

A file is written so that a failure at any moment leaves the earlier one whole. Before any work, `check_outputs` makes
sure that writing it will destroy nothing of the user's.
"""

from __future__ import annotations

import io
import logging
import os
import re
import shutil
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any, BinaryIO

from chaintag.errors import ChaintagError

log = logging.getLogger(__name__)

StrPath = str | os.PathLike[str]

# The small data files that come with chaintag: inside the package in a wheel, and beside it in a checkout
_PACKAGE = Path(__file__).resolve().parent
DATA_FOLDER = _PACKAGE / "data" if (_PACKAGE / "data").is_dir() else _PACKAGE.parent / "data"
SAMPLE_FILES = {
    **{name: DATA_FOLDER / name for name in ("icsup", "icdev", "icraw")},
    **{name: DATA_FOLDER / "sample" / name for name in ("ensup", "endev", "enraw")},
}

HUB_NAME = r"\w[\w.-]*(/\w[\w.-]*)?"  # the pattern of a model's name on the Hugging Face hub

_BYTES_TO_SNIFF = 2**16
_MODEL_START = re.compile(rb"PK\x03\x04|\x80[\x02-\x05]|cchaintag")  # a zip archive or a pickle

# How each kind of output begins, which tells an earlier output from an unrelated file. Any other kind may be any text.
_START_OF_KIND = {
    "model": _MODEL_START,
    "zip": re.compile(rb"PK"),
    "--metrics": re.compile(rb'\{\s*"tokens"'),
    "--report": re.compile(rb"<!doctype html", re.IGNORECASE),
    "--trellis": re.compile(rb"\W*sentence[,\t]table"),
    "--suspects": re.compile(rb'\{"file": '),
}


# Writing


@contextmanager
def replacing(path: StrPath) -> Iterator[BinaryIO]:
    """Yield a stream whose bytes replace `path` only if the block finishes. `-` is standard output."""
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
    temporary = _temporary_name(target)
    try:
        with open(temporary, "xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    except OSError as error:
        if error.filename not in (None, str(temporary)):  # about some other file
            raise
        raise ChaintagError(f"cannot write {path}: {error.strerror or error}") from error
    finally:
        if temporary.exists():
            temporary.unlink()


def write(path: StrPath, text: str) -> None:
    """Replace `path` with UTF-8 text."""
    with replacing(path) as stream:
        stream.write(text.encode())


def show(text: str) -> None:
    """Write to standard output, with a question mark for any character that its encoding lacks."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    sys.stdout.write(text.encode(encoding, "replace").decode(encoding))


@contextmanager
def restored_on_failure(path: StrPath) -> Iterator[None]:
    """If the block fails, put the file back as it was, or remove it if it is new.

    An interruption or a closed pipe is not a failure.
    """
    if is_stream(path):
        yield
        return
    target = Path(os.path.realpath(path))
    backup = _temporary_name(target)
    if target.exists():
        duplicate(target, backup)
    try:
        yield
    except BrokenPipeError:
        raise
    except Exception:
        if backup.exists():
            os.replace(backup, target)
        else:
            target.unlink(missing_ok=True)
        raise
    finally:
        backup.unlink(missing_ok=True)


def duplicate(path: StrPath, other: StrPath) -> None:
    """Give a file's present content the name `other` as well, replacing any file of that name."""
    temporary = _temporary_name(Path(other))
    try:
        os.link(os.path.realpath(path), temporary)  # safe, since we replace files and never write into them
    except OSError:  # not every file system has links
        shutil.copy2(path, temporary)
    os.replace(temporary, other)
    temporary.unlink(missing_ok=True)  # it is still there if the two were one file already


@contextmanager
def writing_parts(path: StrPath, is_folder: bool) -> Iterator[Callable[[Iterable[tuple[str, bytes]]], None]]:
    """Yield a function that writes (name, content) parts: as files of a folder, or one after another in a file.

    As with `replacing`, they reach `path` only if the block finishes.
    """
    if is_folder and path != os.devnull:
        with _replacing_in_folder(path) as draft:

            def write_files(parts: Iterable[tuple[str, bytes]]) -> None:
                for name, content in parts:
                    (draft / name).write_bytes(content)

            yield write_files
        return
    with replacing(path) as stream:

        def write_parts(parts: Iterable[tuple[str, bytes]]) -> None:
            stream.write(b"".join(content for _, content in parts))
            stream.flush()

        yield write_parts


@contextmanager
def _replacing_in_folder(path: StrPath) -> Iterator[Path]:
    """Yield an empty folder, whose files are moved to `path` if the block finishes.

    A folder named *.output is last time's, and is replaced. In any other, a file that would change is first set aside.
    """
    import filecmp
    import tempfile

    if is_stream(path) or os.path.isfile(path):
        raise ChaintagError(f"the output is a folder, and {path} is not one; for one file, give --output_format jsonl")
    target = Path(os.path.realpath(path))
    with tempfile.TemporaryDirectory(".tmp", f".{target.name[:64]}.", target.parent) as draft:
        yield Path(draft)
        target.mkdir(exist_ok=True)
        new_files = {file.name: file for file in Path(draft).iterdir()}
        old_files = [file for file in target.iterdir() if file.is_file()]
        if target.suffix == ".output":
            for file in old_files:
                if file.suffix in (".txt", ".ann"):
                    file.unlink()
        elif changing := [
            file for file in old_files if file.name in new_files and not filecmp.cmp(file, new_files[file.name], False)
        ]:
            aside = _numbered_name(target)
            aside.mkdir()
            stems = {file.stem for file in changing}  # so that an .ann keeps its text
            for file in old_files:
                if file.stem in stems:
                    shutil.copy2(file, aside)
            log.warning(f"{len(changing):,} files of {path} may hold corrections, so they are kept in {aside.name}")
        for name, file in new_files.items():
            os.replace(file, target / name)


def set_aside(path: StrPath) -> Path:
    """Copy a file to the first free name of NAME.1.SUFFIX, NAME.2.SUFFIX and so on, and return that name."""
    aside = _numbered_name(Path(path))
    duplicate(path, aside)
    return aside


def _numbered_name(path: Path) -> Path:
    names = (path.with_name(f"{path.stem}.{number}{path.suffix}") for number in count(1))
    return next(name for name in names if not os.path.lexists(name))


def keep_if_learned_from(path: StrPath, runs: Iterable[Mapping[str, Any]]) -> None:
    """Set aside a file that is about to be replaced, if a model learned from it."""
    if was_learned_from(path, runs) and not os.fspath(path).endswith(".output"):
        log.warning(f"The model learned from {path}, so that file is kept as {set_aside(path)}")


def checkpoint_path(save_path: StrPath) -> Path:
    """Return where a run that will save to `save_path` keeps what it needs to resume."""
    return Path(f"{os.fspath(save_path)}.checkpoint")


def previous_path(save_path: StrPath) -> Path:
    """Return where the model that was at `save_path` is kept, once it has been trained further and saved there."""
    return Path(f"{os.fspath(save_path)}.previous")


def _temporary_name(path: Path) -> Path:
    return path.with_name(f".{path.name[:64]}.{os.urandom(4).hex()}.tmp")


class _TextOutput(io.RawIOBase):
    """Standard output where it takes only text, as in a notebook."""

    def write(self, content: bytes) -> int:  # type: ignore[override]
        sys.stdout.write(bytes(content).decode())
        return len(content)


# Checking outputs before any work


def check_outputs(
    outputs: Iterable[tuple[str, StrPath | None]],
    inputs: Iterable[StrPath | None] = (),
    models: Iterable[StrPath | None] = (),
) -> None:
    """Refuse any of the (kind, path) `outputs` that cannot be written, or that would replace a file of another kind.

    Also refuse one that is, under any name, another output, one of the run's `inputs`, or one of the `models` it loads.
    """
    being_read = {_identity(file): "an input file" for path in inputs if path for file in _files_behind(path)}
    being_loaded = {_identity(path): "the model" for path in models if path}
    being_written: dict[object, str] = {}
    for kind, path in outputs:
        if not path or is_stream(path):
            continue
        is_model = kind in ("model", "fresh model")
        taken = being_written | ({} if is_model else being_loaded) | being_read
        if role := taken.get(_identity(path)):
            raise ChaintagError(f"will not write to {path}, which is {role}")
        check_writable(os.path.join(path, "file") if kind == "folder" and os.path.isdir(path) else path)
        _check_kind(path, kind)
        being_written[_identity(path)] = "the model" if is_model else "another output too"


def check_writable(path: StrPath) -> None:
    """Raise if `path` cannot be written, so that a run fails before its work and not after."""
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


def _files_behind(path: StrPath) -> list[StrPath]:
    """Return the files that are read for this path. brat's NAME.ann comes with NAME.txt."""
    if os.path.isdir(path):
        return [path, *(file for file in Path(path).glob("*") if file.suffix.lower() in (".txt", ".ann"))]
    stem, suffix = os.path.splitext(os.fspath(path).removesuffix(".output").removesuffix(".gz"))
    return [path, f"{stem}.txt"] if suffix == ".ann" else [path]


def _check_kind(path: StrPath, kind: str) -> None:
    """Refuse to replace a file of another kind. With --fresh, a model may replace anything."""
    if kind == "fresh model" or not (os.path.isfile(path) and os.access(path, os.R_OK)):
        return
    with open(path, "rb") as stream:
        start = stream.read(_BYTES_TO_SNIFF)
    if kind not in ("model", "zip") and _MODEL_START.match(start):
        raise ChaintagError(f"will not write to {path}, which is a model or an archive")
    if start.strip() and kind in _START_OF_KIND and not _START_OF_KIND[kind].match(start):
        what = f"what {kind} writes" if kind.startswith("--") else f"a {kind}"
        raise ChaintagError(f"will not write to {path}, which is not {what}; remove it, or name another file")


# Telling files apart


def may_name_encoder(name: StrPath) -> bool:
    """Whether this is a folder, or else is no file and has the form of a name on the Hugging Face hub."""
    name = os.fspath(name)
    is_like_a_file = re.search(r"\.[A-Za-z]\w{0,5}$", name) or os.path.isdir(os.path.dirname(name))
    is_like_a_name = re.fullmatch(HUB_NAME, name)
    return os.path.isdir(name) or bool(is_like_a_name and not (is_like_a_file or os.path.exists(name)))


def is_stream(path: StrPath) -> bool:
    """Whether `path` is a pipe, a device or an open descriptor, which can be neither read twice nor replaced."""
    if path == "-" or _descriptor(path) is not None:
        return True
    return os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path)


def same(path: StrPath, other: StrPath) -> bool:
    """Whether two paths lead to one file."""
    return _identity(path) == _identity(other)


def version(path: StrPath) -> tuple[int, int, int] | None:
    """Return a value that changes whenever the file is written, or None if there is no such file."""
    if not os.path.isfile(path):
        return None
    status = os.stat(path)
    return status.st_ino, status.st_size, status.st_mtime_ns


def sha256(path: StrPath) -> str:
    """Return a file's digest, as `sha256sum` prints it."""
    import hashlib  # it loads OpenSSL, which a model that only tags can do without

    hashed = hashlib.sha256()
    with open(path, "rb") as stream:
        while block := stream.read(2**20):
            hashed.update(block)
    return hashed.hexdigest()


def was_learned_from(path: StrPath | None, runs: Iterable[Mapping[str, Any]]) -> bool:
    """Whether one of a model's training `runs` read this file, going by its digest."""
    if not (path and os.path.isfile(path)) or is_stream(path):
        return False
    digests = [file["sha256"] for run in runs for file in run["files"] if file["size"] == os.path.getsize(path)]
    return bool(digests) and sha256(path) in digests


def _descriptor(path: StrPath) -> int | None:
    """Return the file descriptor that a name such as /dev/stdout leads to, or None."""
    name = os.path.abspath(path)
    for _ in range(8):  # follow a few links
        if match := re.fullmatch(r"/(?:dev|proc/self)/fd/(\d+)", name):
            return int(match[1])
        if not os.path.islink(name):
            break
        name = os.path.abspath(os.path.join(os.path.dirname(name), os.readlink(name)))
    return None


def _identity(path: StrPath) -> object:
    """Return a key that all the names of one file share. For `-`, that is the file behind standard input."""
    if path == "-":
        with suppress(OSError, ValueError, AttributeError):  # there may be none
            status = os.fstat(sys.stdin.fileno())
            return status.st_dev, status.st_ino
    if os.path.exists(path):
        status = os.stat(path)
        return status.st_dev, status.st_ino
    return os.path.realpath(path)
