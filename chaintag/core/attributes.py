"""Saving the attributes that a user's own code has set on a model, so that a subclass comes back as it was.

Plain data is pickled, and read back by an unpickler that knows only containers and arrays.
"""

from __future__ import annotations

import collections
import inspect
import io
import pickle
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from chaintag.core.model import Model

_PLAIN_TYPES = (bool, int, float, str, list, tuple, dict, set, frozenset)
_COLLECTIONS = (collections.Counter, collections.defaultdict, collections.OrderedDict)
_ALLOWED = {(each.__module__, each.__name__): each for each in (*_PLAIN_TYPES, *_COLLECTIONS)}


def packed_attributes(model: Model) -> dict[str, np.ndarray]:
    """The bytes of each of the user's attributes that is plain data."""
    packed = {name: _packed(value) for name, value in _users_attributes(model).items()}
    return {name: content for name, content in packed.items() if content is not None}


def unpacked_attributes(packed: dict[str, np.ndarray]) -> dict[str, Any]:
    return {name: _unpacked(content) for name, content in packed.items()}


def unsaved_attributes(model: Model) -> dict[str, Any]:
    """The user's attributes that a file cannot hold, and that `build_layers` would not make again."""
    not_built = {name: value for name, value in _users_attributes(model).items() if name not in model.built}
    return {name: value for name, value in not_built.items() if _packed(value) is None}


def _users_attributes(model: Model) -> dict[str, Any]:
    """All but the network's layers, and the attributes that this package's classes declare."""
    our_classes = [cls for cls in type(model).__mro__ if cls.__module__.startswith("chaintag.")]
    declared = {name for cls in our_classes for name in inspect.get_annotations(cls)}
    return {name: value for name, value in vars(model).items() if name not in declared and not model.has_layer(name)}


def _packed(value: object) -> np.ndarray | None:
    stream = io.BytesIO()
    try:
        _Pickler(stream, protocol=4).dump(value)
        content = np.frombuffer(stream.getbuffer(), np.uint8)
        _unpacked(content)
    except (pickle.PickleError, AttributeError, TypeError, ValueError):
        return None
    return content


def _unpacked(content: np.ndarray) -> Any:
    return _Unpickler(io.BytesIO(content.tobytes())).load()


class _Pickler(pickle.Pickler):
    def persistent_id(self, value: object) -> tuple[str, bytes] | None:
        """A tensor, an array or one of numpy's numbers, in numpy's own format. Anything else is pickled as usual."""
        if isinstance(value, nn.Module | nn.Parameter):
            raise TypeError("a layer belongs in the network")
        if not isinstance(value, Tensor | np.ndarray | np.generic):
            return None
        stream = io.BytesIO()
        np.save(stream, value.numpy(force=True) if isinstance(value, Tensor) else value, allow_pickle=False)
        return "tensor" if isinstance(value, Tensor) else "array", stream.getvalue()


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if (module, name) not in _ALLOWED:
            raise TypeError(f"{module}.{name} is not plain data")
        return _ALLOWED[module, name]

    def persistent_load(self, saved: tuple[str, bytes]) -> Any:
        kind, content = saved
        array = np.load(io.BytesIO(content), allow_pickle=False)
        return torch.from_numpy(array) if kind == "tensor" else array[()]
