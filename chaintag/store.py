"""The model file: `torch.save` of tensors and plain containers, read in a way that runs no code."""

from __future__ import annotations

import io
import pickle
import warnings
import zipfile
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from . import ChaintagError, files
from .files import StrPath

FORMAT, VERSION = "chaintag", 2


def save(path: StrPath, content: dict[str, Any]) -> None:
    files.write(path, serialised(content))


def serialised(content: dict[str, Any]) -> io.BytesIO:
    buffer = io.BytesIO()  # torch would hide a full disk behind an error of its own
    torch.save({"format": FORMAT, "version": VERSION, **_plain(content)}, buffer)
    return buffer


def load(path: StrPath) -> dict[str, Any]:
    """The saved content, on the CPU. Any other file is refused by cause."""
    try:
        with open(path, "rb") as stream:
            _check_archive(stream, path)
            stream.seek(0)
            content = _unpickle(stream, path)
    except OSError as error:
        raise ChaintagError(f"cannot read the model {path}: {error.strerror or error}") from error
    if not isinstance(content, dict) or content.get("format") != FORMAT or not isinstance(content.get("version"), int):
        raise ChaintagError(f"{path} is not a chaintag model: it holds some other program's tensors")
    if content["version"] > VERSION:
        raise ChaintagError(
            f"{path} has format version {content['version']}, and this chaintag reads up to {VERSION}; upgrade chaintag"
        )
    return content


def _check_archive(stream: io.BufferedReader, path: StrPath) -> None:
    start = stream.read(2)
    if start != b"PK":
        cause = {b"": "it is empty", b"\x80": "it is some other program's pickle"}.get(
            start[:1], "it is another kind of file"
        )
        raise ChaintagError(f"{path} is not a chaintag model: {cause}")
    try:
        intact = zipfile.ZipFile(stream).testzip() is None  # torch itself checks no checksums
    except Exception:  # a damaged archive can fail in many ways
        intact = False
    if not intact:
        raise ChaintagError(f"{path} is damaged: it was cut short or corrupted")


def _unpickle(stream: io.BufferedReader, path: StrPath) -> object:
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


def _plain(value: Any) -> Any:
    """As the types that `load` accepts, so that whatever is saved will open."""
    if isinstance(value, Tensor):
        return value.detach().cpu()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_plain, value))
    if isinstance(value, tuple):
        return tuple(map(_plain, value))
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, str):
        return str.__str__(value)
    if value is None or type(value) in (bool, int, float):
        return value
    raise ChaintagError(f"a model file cannot hold {value!r:.60}, which is a {type(value).__name__}")


def adopt(network: nn.Module, state: dict[str, Tensor]) -> None:
    """Like `load_state_dict`, but the shapes may differ: feature tables take their size from the data."""
    if state.keys() != network.state_dict().keys():
        raise KeyError("the parameters are not this model's")
    for name, value in state.items():
        path, _, leaf = name.rpartition(".")
        owner = network.get_submodule(path)
        current = getattr(owner, leaf)
        if current.shape == value.shape and isinstance(current, nn.Parameter):
            current.data.copy_(value)
        else:
            value = value.to(current.device, copy=True)
            setattr(owner, leaf, nn.Parameter(value) if isinstance(current, nn.Parameter) else value)


def grow(network: nn.Module, old: dict[str, Tensor]) -> None:
    """Carry `old` values into a network built for more words or tags. New entries keep their initial values."""
    state = {}
    for name, fresh in network.state_dict().items():
        state[name] = fresh.new_zeros(tuple(map(max, fresh.shape, old[name].shape)))
        for part in (fresh, old[name]):
            state[name][tuple(map(slice, part.shape))] = part
    adopt(network, state)
