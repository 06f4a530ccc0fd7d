"""Keeping what a transformer has made of each window, for a text that is read again."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from chaintag.layers.pretrained.subwords import Padded

_MOST_FLOATS = 2**27  # 512 MB, or 170,000 subwords of a base-size encoder


class Memo:
    """The states of as many windows as fit, from one `version` of the weights."""

    def __init__(self, version: int | None = None) -> None:
        self.version = version
        self._states: dict[bytes, Tensor] = {}  # each (its subwords, dim)
        self._floats = 0

    def states(self, windows: Padded, read: Callable[[Padded], Tensor]) -> Tensor:
        """(W, longest, dim) the result of `read(windows)`, which is not called if all of them are known."""
        keys = [ids[real].tobytes() + shapes[real].tobytes() for ids, shapes, real in zip(*windows, strict=True)]
        if all(key in self._states for key in keys):
            known, longest = [self._states[key] for key in keys], windows.ids.shape[1]
            return torch.stack([pad(each, (0, 0, 0, longest - len(each))) for each in known])

        states = read(windows)
        for key, its_states, length in zip(keys, states, windows.is_real.sum(1).tolist(), strict=True):
            if key not in self._states and self._floats < _MOST_FLOATS:
                self._states[key] = its_states[:length].clone()
                self._floats += self._states[key].numel()
        return states
