"""Making a network's parameters, filling them from saved values, and a quick dropout."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from chaintag.process import FLOAT_BYTES, TRAINING_COPIES, check_fits


def parameter(*shape: int, std: float = 0.0) -> nn.Parameter:
    """A parameter of zeros, or of normal noise. It is an error if there is not the memory to train it."""
    sides = " by ".join(f"{side:,}" for side in shape)
    check_fits(FLOAT_BYTES * TRAINING_COPIES * math.prod(shape), f"a table of {sides} parameters")
    return nn.Parameter(torch.randn(shape) * std if std else torch.zeros(shape))


def load_any_shape(network: nn.Module, state: dict[str, Tensor]) -> None:
    """Load saved values even where their shapes differ, since feature tables take their size from the data."""
    if state.keys() != network.state_dict().keys():
        raise KeyError("the parameters are not this model's")
    for name, saved in state.items():
        path, _, attribute = name.rpartition(".")
        layer = network.get_submodule(path)
        current = getattr(layer, attribute)
        if not isinstance(current, nn.Parameter):
            setattr(layer, attribute, saved.to(current.device, copy=True))
        elif current.shape == saved.shape:
            current.data.copy_(saved)
        else:
            setattr(layer, attribute, nn.Parameter(saved.to(current.device, copy=True)))


def load_into_larger(network: nn.Module, old_state: dict[str, Tensor]) -> None:
    """Carry old values into a network built for more words or tags. New entries keep their initial values."""
    state = {}
    for name, fresh in network.state_dict().items():
        old = old_state[name]
        merged = fresh.new_zeros(tuple(map(max, fresh.shape, old.shape)))
        merged[leading_block(fresh.shape)] = fresh
        merged[leading_block(old.shape)] = old
        state[name] = merged
    load_any_shape(network, state)


def leading_block(shape: tuple[int, ...]) -> tuple[slice, ...]:
    """The index of a block of this shape at the start of every axis."""
    return tuple(slice(size) for size in shape)


def dropout(values: Tensor, rate: float) -> Tensor:
    """Dropout. torch's own draws a number for each unit, which on a CPU costs more than the layer that it feeds."""
    if not values.is_cpu:
        return torch.nn.functional.dropout(values, rate)
    return values * dropout_mask(values.shape, rate).view(torch.uint8).to(values.dtype).div_(1 - rate)


def dropout_mask(shape: Sequence[int], rate: float) -> Tensor:
    """A random mask on the CPU that is False with probability `rate`. Each draw of 64 bits serves eight units."""
    units = math.prod(shape)
    bits = torch.empty(math.ceil(units / 8), dtype=torch.int64, device="cpu").random_(-(2**63), None)
    return torch.from_numpy(bits.numpy().view(np.uint8)[:units].reshape(shape) >= round(256 * rate))
