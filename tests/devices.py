"""A stand-in for a second device. It computes on the CPU, but refuses what a GPU would refuse.

Its tensors claim to be on `meta`. They cannot be mixed with those of the CPU or read by NumPy.
"""

from contextlib import contextmanager
from importlib import import_module
from unittest.mock import patch

import numpy as np
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

optimizer = import_module("torch.optim.optimizer")
aten = torch.ops.aten
STAND_IN = torch.device("meta")
COPYING = (aten._to_copy.default, aten.copy_.default)
INDEXING = (aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_)
"""A device's tensor may be indexed by one of the CPU, but not the other way round."""


class Remote(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, data):
        layout = {"strides": data.stride(), "storage_offset": data.storage_offset()}
        made = cls._make_wrapper_subclass(
            cls, data.shape, dtype=data.dtype, device=STAND_IN, **layout
        )
        made.held = data
        return made

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return compute(operation, args, kwargs or {})

    def __deepcopy__(self, memo):
        copied = self.detach().clone()
        is_parameter = isinstance(self, torch.nn.Parameter)
        return memo.setdefault(
            id(self), torch.nn.Parameter(copied, self.requires_grad) if is_parameter else copied
        )

    def numpy(self, *, force=False):
        if not force:
            raise TypeError("A tensor on another device must be moved to the CPU first.")
        return self.detach().cpu().numpy()

    def tolist(self):
        return self.held.tolist()


def mapped(value, function):
    if isinstance(value, list | tuple):
        return type(value)([mapped(x, function) for x in value])
    return function(value) if isinstance(value, torch.Tensor) else value


def as_index(part):
    return torch.as_tensor(part) if isinstance(part, list | np.ndarray) else part


def compute(operation, args, kwargs):
    tensors = []
    plain_args = mapped(args, lambda x: tensors.append(x) or getattr(x, "held", x))
    remote = any(isinstance(x, Remote) for x in tensors)
    checked = tensors
    if operation.overloadpacket in INDEXING and isinstance(args[0], Remote):
        checked = args[2:3]
    mixed = remote and any(x.ndim and not isinstance(x, Remote) for x in checked)
    into_cpu = remote and operation._schema.is_mutable and not isinstance(tensors[0], Remote)
    if (mixed or into_cpu) and operation not in COPYING:
        raise RuntimeError(f"{operation} was given tensors on two devices.")
    if kwargs.get("device") is not None:
        remote, kwargs = kwargs["device"] == STAND_IN, kwargs | {"device": torch.device("cpu")}
    assert not any(x.is_meta for x in tensors if not isinstance(x, Remote)), "A tensor has no data."
    result = operation(*plain_args, **{k: getattr(x, "held", x) for k, x in kwargs.items()})
    if operation._schema.is_mutable:
        return None if result is None else kwargs.get("out", args[0])
    return mapped(result, Remote) if remote else result


class Operations(TorchDispatchMode):
    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        return compute(operation, args, kwargs or {})


class Constructors(TorchFunctionMode):
    """Tensors that are made from Python's numbers bypass dispatch."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        if function in (torch.Tensor.__getitem__, torch.Tensor.__setitem__):
            index = tuple(map(as_index, args[1])) if type(args[1]) is tuple else as_index(args[1])
            values = [x if torch.is_tensor(x) else torch.tensor(x) for x in args[2:]]
            args = args[0], index, *values
        if function is torch.Tensor.new_tensor and isinstance(args[0], Remote):
            return torch.tensor(args[1], dtype=kwargs.get("dtype", args[0].dtype)).to(STAND_IN)
        if function in (torch.tensor, torch.as_tensor) and kwargs.get("device") == STAND_IN:
            return function(*args, **kwargs | {"device": "cpu"}).to(STAND_IN)
        return function(*args, **kwargs)


@contextmanager
def stand_in():
    """Within the block, the device that it gives can be used."""
    fused = [*optimizer._get_fused_kernels_supported_devices(), STAND_IN.type]
    as_a_gpu = patch.object(optimizer, "_get_fused_kernels_supported_devices", lambda: fused)
    with (
        as_a_gpu,
        patch.object(torch, "inference_mode", torch.no_grad),
        Operations(),
        Constructors(),
    ):
        yield str(STAND_IN)
