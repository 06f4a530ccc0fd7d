"""The one check on every file that we write, made before any work: writing it must destroy nothing of the user's."""

from __future__ import annotations

import logging
import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from chaintag.errors import ChaintagError
from chaintag.runtime import files
from chaintag.runtime.files import StrPath

log = logging.getLogger(__name__)

_START = 2**16  # bytes that a file is known by
_MODEL = re.compile(rb"PK\x03\x04|\x80[\x02-\x05]|cchaintag")  # a zip archive or a pickle

# How each kind of output begins, which tells last time's from some other file. One that is not here may be any text.
_KNOWN_BY = {
    "model": _MODEL,
    "zip": re.compile(rb"PK"),
    "--metrics": re.compile(rb'\{\s*"tokens"'),
    "--report": re.compile(rb"<!doctype html", re.IGNORECASE),
    "--trellis": re.compile(rb"\W*sentence[,\t]table"),
    "--suspects": re.compile(rb'\{"file": '),
}


def check_outputs(
    outputs: Iterable[tuple[str, StrPath | None]],
    inputs: Iterable[StrPath | None] = (),
    models: Iterable[StrPath | None] = (),
) -> None:
    """Refuse any of the (kind, path) `outputs` that cannot be written, or that would replace what is not of its kind.

    Nor may one be another output, one of the run's `inputs`, or one of the `models` that it loads, under any name.
    """
    being_read = {files.identity(file): "an input file" for path in inputs if path for file in _files_behind(path)}
    being_loaded = {files.identity(path): "the model" for path in models if path}
    being_written: dict[object, str] = {}
    for kind, path in outputs:
        if not path or files.is_stream(path):
            continue
        is_model = kind in ("model", "fresh model")
        taken = being_written | ({} if is_model else being_loaded) | being_read
        if role := taken.get(files.identity(path)):
            raise ChaintagError(f"will not write to {path}, which is {role}")
        files.check_writable(path)
        _check_kind(path, kind)
        being_written[files.identity(path)] = "the model" if is_model else "another output too"


def _files_behind(path: StrPath) -> list[StrPath]:
    """The files that reading this path reads. brat's NAME.ann goes with NAME.txt."""
    stem, suffix = os.path.splitext(os.fspath(path).removesuffix(".output").removesuffix(".gz"))
    return [path, f"{stem}.txt"] if suffix == ".ann" else [path]


def _check_kind(path: StrPath, kind: str) -> None:
    """Refuse to replace a file of another kind. With --fresh, a model may replace anything."""
    if kind == "fresh model" or not (os.path.isfile(path) and os.access(path, os.R_OK)):
        return
    with open(path, "rb") as stream:
        start = stream.read(_START)
    if kind not in ("model", "zip") and _MODEL.match(start):
        raise ChaintagError(f"will not write to {path}, which is a model or an archive")
    if start.strip() and kind in _KNOWN_BY and not _KNOWN_BY[kind].match(start):
        what = f"what {kind} writes" if kind.startswith("--") else f"a {kind}"
        raise ChaintagError(f"will not write to {path}, which is not {what}; remove it, or name another file")


def set_aside(path: StrPath) -> Path:
    """Keep a copy of a file under the first free name of NAME.1.SUFFIX, NAME.2.SUFFIX and so on, and return that."""
    path, number = Path(path), 1
    while os.path.lexists(aside := path.with_name(f"{path.stem}.{number}{path.suffix}")):
        number += 1
    files.duplicate(path, aside)
    return aside


def keep_if_learned_from(path: StrPath, runs: Iterable[Mapping[str, Any]]) -> None:
    """Set aside a file that is about to be replaced, if a model learned from it."""
    if was_learned_from(path, runs) and not os.fspath(path).endswith(".output"):
        log.warning(f"The model learned from {path}, so that file is kept as {set_aside(path)}")


def was_learned_from(path: StrPath | None, runs: Iterable[Mapping[str, Any]]) -> bool:
    """Whether one of a model's training `runs` read this file, going by its digest."""
    if not (path and os.path.isfile(path)) or files.is_stream(path):
        return False
    digests = [file["sha256"] for run in runs for file in run["files"] if file["size"] == os.path.getsize(path)]
    return bool(digests) and files.sha256(path) in digests
