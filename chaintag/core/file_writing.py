"""Writing a model file's content with `torch.save`. runtime/archive.py reads it back."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, BinaryIO, cast

import numpy as np
import torch
from torch import Tensor

from chaintag import progress
from chaintag.errors import ChaintagError
from chaintag.runtime import compression
from chaintag.runtime.archive import FORMAT, VERSION


def write_content(content: dict[str, Any], stream: BinaryIO, compress: bool = True) -> None:
    """Write the content, with no second copy in memory. A short-lived file is not worth the time to `compress`."""
    if compress:
        weights = sum(tensor.numel() for tensor in content.get("parameters", {}).values())
        with progress.stage("Compressing the model", weights, "weight") as stage:
            storable = _storable(content, lambda table: compression.compressed(table, stage.advance))
    else:
        storable = _storable(content)
    writer = _ErrorKeeper(stream)
    torch.save({"format": FORMAT, "version": VERSION, **storable}, cast(BinaryIO, writer))
    if writer.error:
        raise writer.error


class _ErrorKeeper:
    """A stream that holds back a full disk or an interruption, which torch would hide behind an error of its own."""

    def __init__(self, stream: BinaryIO) -> None:
        self._stream = stream
        self.error: BaseException | None = None

    def write(self, data: bytes) -> int:
        if not self.error:
            try:
                self._stream.write(data)
            except (OSError, KeyboardInterrupt) as error:
                self.error = error
        return len(data)

    def flush(self) -> None:
        """Leave flushing to the stream's owner."""


def _storable(value: Any, compress: Callable[[np.ndarray], dict[str, Any] | None] | None = None) -> Any:
    """The value in the few types that the reader accepts, so that whatever is saved will open."""
    if isinstance(value, np.ndarray):
        value = torch.from_numpy(value)
    if isinstance(value, Tensor):
        tensor = value.detach().cpu()
        smaller = compress(tensor.numpy()) if compress and not tensor.is_sparse else None
        return _storable(smaller) if smaller else tensor
    if isinstance(value, dict):
        return {key: _storable(item, compress) for key, item in value.items()}
    if isinstance(value, list):
        return [_storable(item, compress) for item in value]
    if isinstance(value, tuple):
        return tuple(_storable(item, compress) for item in value)
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, str):
        return str.__str__(value)
    if value is None or type(value) in (bool, int, float):
        return value
    raise ChaintagError(f"a model file cannot hold {value!r:.60}, which is a {type(value).__name__}")
