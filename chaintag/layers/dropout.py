"""Dropout. torch's own draws a number for each unit, which on a CPU costs more than the layer that it feeds."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor


def survivors(shape: Sequence[int], rate: float) -> Tensor:
    """A mask on the CPU that is True for all but a share `rate`. Each draw of 64 bits serves eight units."""
    units = math.prod(shape)
    bits = torch.empty(-(-units // 8), dtype=torch.int64, device="cpu").random_(-(2**63), None)
    return torch.from_numpy(bits.numpy().view(np.uint8)[:units].reshape(shape) >= round(256 * rate))


def dropout(values: Tensor, rate: float) -> Tensor:
    if not values.is_cpu:
        return torch.nn.functional.dropout(values, rate)
    return values * survivors(values.shape, rate).view(torch.uint8).to(values.dtype).div_(1 - rate)
