"""A GPU made of the CPU, which fails where a real one would.

Each storage is marked as on the device or not. Python sees the device's name on marked tensors, and gets torch's own
kinds of error for mixing the two, for `.numpy()`, and on MPS for float64, sparse tensors and missing kernels.
"""

import re
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

import torch
import torchgen
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

CPU = torch.device("cpu")
# These take host and device tensors together.
MAY_MIX = {"copy_", "_has_compatible_shallow_copy_type", "__set__", "grad", "backward", "type_as"}
# These are how the CPU computes an operator that MPS has under another name.
CPU_INTERNALS = re.compile("mkldnn_|.*_for_cpu|lift_fresh|_local_scalar_dense")


class DeviceError(AssertionError):
    """Not a RuntimeError, so that the code under test cannot mistake it for something that it handles."""


def _tensors(*trees):
    return [leaf for leaf in tree_leaves(trees) if isinstance(leaf, Tensor)]


def _storage(tensor):
    with torch._C.DisableTorchFunction(), torch._C._DisableTorchDispatch():
        return (tensor._values() if tensor.is_sparse else tensor).untyped_storage()


def on_device(tensor):
    return getattr(_storage(tensor), "pretend", False)


def _mark(result, value=True):
    for tensor in _tensors(result):
        _storage(tensor).pretend = value
    return result


@cache
def _without_mps_kernel():
    """The operators that torch's own table gives neither an MPS kernel nor a composite one."""
    table = (Path(torchgen.__file__).parent / "packaged/ATen/native/native_functions.yaml").read_text("utf-8")
    entries = {entry.partition("(")[0]: re.sub("#.*", "", entry) for entry in table.split("\n- func: ")[1:]}

    def lacks(entry):
        if delegate := re.search(r"structured_delegate: (\S+)", entry):
            return not re.search(r"\bMPS\b", entry) and lacks(entries[delegate[1]])
        return "dispatch:" in entry and not re.search(r"\bMPS\b|Composite", entry)

    return {name for name, entry in entries.items() if lacks(entry)}


class _Kernels(TorchDispatchMode):
    """Sees every operator, those of the backward pass too."""

    def __init__(self, gpu):
        super().__init__()
        self.gpu = gpu

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        gpu, kwargs = self.gpu, kwargs or {}
        if gpu.copying or not (gpu.creating or any(map(on_device, _tensors(args, kwargs)))):
            return func(*args, **kwargs)
        with gpu.drawing() if torch.Tag.nondeterministic_seeded in func.tags else ExitStack():
            result = func(*args, **kwargs)
        if gpu.device.type == "mps":
            name = func.name().removeprefix("aten::")
            if name.partition(".")[0] in gpu.missing or (
                name in _without_mps_kernel() and not CPU_INTERNALS.match(name)
            ):
                raise NotImplementedError(f"The operator 'aten::{name}' is not implemented for the MPS device")
        return result if func is torch.ops.aten.copy_.default else gpu.placed(result)


class PretendGpu(TorchFunctionMode):
    """Sees every call that Python makes."""

    def __init__(self, name, missing):
        super().__init__()
        self.device, self.missing = torch.device(name), missing
        self.random = torch.Generator().manual_seed(1).get_state()
        self.creating = self.copying = False

    def placed(self, result):
        for tensor in _tensors(result) if self.device.type == "mps" else ():
            with torch._C.DisableTorchFunction():
                if tensor.dtype == torch.float64 or tensor.is_sparse:
                    raise DeviceError(f"MPS has no {tensor.dtype} tensors of layout {tensor.layout}")
        return _mark(result)

    @contextmanager
    def drawing(self):
        """The device has random numbers of its own."""
        with torch._C._DisableTorchDispatch():
            host = torch.get_rng_state()
            torch.set_rng_state(self.random)
        yield
        with torch._C._DisableTorchDispatch():
            self.random = torch.get_rng_state()
            torch.set_rng_state(host)

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), func.__name__
        if name == "__get__":
            return self._attribute(func, args[0])
        if name == "register_hook":  # torch suspends this mode during a backward pass
            return func(args[0], lambda gradient: self._within(args[1], gradient))
        if name in ("to", "cpu"):
            return self._moved(args[0], ["cpu"] if name == "cpu" else args[1:], kwargs)
        if name in ("numpy", "__array__") and on_device(args[0]):
            raise DeviceError(f"can't convert a {self.device} tensor to numpy")
        self._check_mixing(name, args, kwargs)
        if name != "_parse_to" and kwargs.get("device") is not None and torch.device(kwargs["device"]) == self.device:
            with patch.object(self, "creating", True):
                return self.placed(func(*args, **kwargs | {"device": CPU}))
        result = func(*args, **kwargs)
        if name == "new_tensor" and on_device(args[0]):
            return self.placed(result)
        if name == "lstm" and self.device.type == "cuda" and result[0].requires_grad and not args[6]:
            result[0].register_hook(_refuse_backward)
        return result

    def _within(self, hook, gradient):
        with self:
            return hook(gradient)

    def _attribute(self, func, tensor):
        name = getattr(func.__self__, "__name__", "")
        if name in ("device", "is_mps", "is_cuda", "is_cpu") and on_device(tensor):
            return self.device if name == "device" else name == f"is_{self.device.type}"
        return func(tensor)

    def _moved(self, tensor, args, kwargs):
        there, dtype, copy = on_device(tensor), kwargs.get("dtype", tensor.dtype), kwargs.get("copy", False)
        for arg in [*args, kwargs.get("device")]:
            if isinstance(arg, Tensor):
                there, dtype = on_device(arg), arg.dtype
            elif isinstance(arg, torch.dtype):
                dtype = arg
            elif isinstance(arg, str | torch.device):
                there = torch.device(arg) == self.device
        if there == on_device(tensor):
            return tensor.to(dtype, copy=copy)
        with patch.object(self, "copying", True):
            moved = tensor.to(dtype, copy=True)
        return self.placed(moved) if there else moved

    def _check_mixing(self, name, args, kwargs):
        if name in ("__getitem__", "__setitem__") and on_device(args[0]):
            args = args[:1] + args[2:]  # a device tensor may be indexed from the host
        places = {on_device(tensor) for tensor in _tensors(args, kwargs) if tensor.dim() or on_device(tensor)}
        if len(places) > 1 and name not in MAY_MIX:
            raise DeviceError(f"{name}: expected all tensors on one device, but found {self.device} and cpu")


class _HostGenerator(torch.Generator):
    def __new__(cls, device=None):
        return super().__new__(cls)


def _refuse_backward(gradient):
    raise DeviceError("cudnn RNN backward can only be called in training mode")


@contextmanager
def pretend(name, memory=2**34, missing=()):
    """Within the block there is a device `name`, with `memory` bytes, and on MPS without the `missing` operators."""
    gpu, backward = PretendGpu(name, missing), torch.autograd.function.BackwardCFunction.apply

    def watched_backward(*args):
        with gpu:  # the call that started the backward pass has switched the mode off
            return backward(*args)

    replacements = {
        "torch.cuda.is_available" if name == "cuda" else "torch.backends.mps.is_available": lambda: True,
        f"torch.{name}.get_rng_state": lambda device: gpu.random.clone(),
        f"torch.{name}.set_rng_state": lambda state, device: setattr(gpu, "random", state.clone()),
        "torch.cuda.get_device_properties": lambda device: SimpleNamespace(total_memory=memory, major=7, minor=0),
        "torch.mps.recommended_max_memory": lambda: memory,
        "torch.Generator": _HostGenerator,
        "torch.backends.cudnn.is_acceptable": lambda tensor: False,
        "torch.autograd.function.BackwardCFunction.apply": watched_backward,
    }
    with ExitStack() as stack:
        for target, replacement in replacements.items():
            stack.enter_context(patch(target, replacement))
        stack.enter_context(_Kernels(gpu))
        yield stack.enter_context(gpu)
