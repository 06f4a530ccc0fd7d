"""`logsumexp` and `logaddexp` whose gradients survive -inf (handout, section D.2).

When every term is -inf, torch's own gradient is 0/0. Here it is 0, since an impossible event has
no expected count. Importing this module also lets `torch.logsumexp` and `torch.logaddexp`, and
the tensor methods of those names, take `safe_inf=True`. Other calls behave as they always did.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

__all__ = ["logaddexp", "logsumexp"]


def logsumexp(input: Tensor, dim: int | tuple[int, ...], keepdim: bool = False) -> Tensor:
    """log Σ exp(input) along `dim`."""
    if not (input.requires_grad and torch.is_grad_enabled()):
        return torch.logsumexp(input, dim, keepdim)
    # Sum zeros in place of a slice that is all -inf, then put the -inf back: no gradient gets in.
    dead = torch.logsumexp(input.detach(), dim, keepdim=True).isneginf()
    total = torch.logsumexp(input.masked_fill(dead, 0), dim, keepdim)
    return total.masked_fill(dead.reshape(total.shape), -math.inf)


def logaddexp(input: Tensor, other: Tensor) -> Tensor:
    """log(exp(input) + exp(other)), elementwise."""
    return logsumexp(torch.stack(torch.broadcast_tensors(input, other)), dim=0)


def _add_safe_inf(owner: object, safe: Callable[..., Tensor]) -> None:
    original = getattr(owner, safe.__name__)

    def either(*args: Any, safe_inf: bool = False, **kwargs: Any) -> Tensor:
        return (safe if safe_inf else original)(*args, **kwargs)

    either.__name__ = safe.__name__
    either.__doc__ = original.__doc__
    setattr(owner, safe.__name__, either)
    # TorchScript knows torch's functions by identity, so other people's scripts need to be told.
    torch.jit._builtins._register_builtin(either, f"aten::{safe.__name__}")


for _owner in (torch, Tensor):
    _add_safe_inf(_owner, logsumexp)
    _add_safe_inf(_owner, logaddexp)
