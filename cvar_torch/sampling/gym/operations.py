"""NumPy's equals of common PyTorch functions, under PyTorch's names and with its arguments."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

TYPES = {
    torch.bool: np.bool_,
    torch.int32: np.int32,
    torch.int64: np.int64,
    torch.float32: np.float32,
    torch.float64: np.float64,
}


def _clamp(x: Any, min: Any = None, max: Any = None) -> Any:
    x = x if min is None else np.maximum(x, min)
    return x if max is None else np.minimum(x, max)


def _linear(x: Any, weight: Any, bias: Any = None) -> Any:
    y = x.dot(weight.T)
    if bias is not None:
        y += bias
    return y


def _reshape(x: Any, *shape: Any) -> Any:
    return x.reshape(*shape)


def _sigmoid(x: Any) -> Any:
    return 0.5 + 0.5 * np.tanh(0.5 * x)


def _layer_norm(x: Any, shape: Any, weight: Any = None, bias: Any = None, eps: float = 1e-5) -> Any:
    x = x - x.sum(-1, keepdims=True) / shape[0]
    x /= np.sqrt((x * x).sum(-1, keepdims=True) / shape[0] + eps)
    x = x if weight is None else x * weight
    return x if bias is None else x + bias


def _broadcast(*arrays: Any) -> Any:
    shape = np.broadcast(*arrays).shape
    return [x if x.shape == shape else x + np.zeros(shape, x.dtype) for x in arrays]


PROMOTING: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "sub": operator.sub,
    "rsub": lambda x, y: y - x,
    "mul": operator.mul,
    "div": operator.truediv,
    "rdiv": lambda x, y: y / x,
    "pow": operator.pow,
    "floordiv": operator.floordiv,
    "floor_divide": operator.floordiv,
    "maximum": np.maximum,
    "minimum": np.minimum,
    "clamp": _clamp,
}
"""The libraries promote mixed types differently, so these take arrays of the result's type."""

CASTING = frozenset({"to", "double", "float", "long", "type_as", "contiguous", "detach", "clone"})
"""These give their first argument in the result's type."""

FILLING = {"zeros": np.zeros, "ones": np.ones, "zeros_like": np.zeros, "ones_like": np.ones}
"""These depend on the result's shape and type alone."""

OTHERS: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in ("neg", "matmul", "getitem")},
    **{name: getattr(operator, name) for name in ("eq", "ne", "lt", "le", "gt", "ge")},
    **{name: getattr(np, name) for name in ("abs", "exp", "log", "sqrt", "square")},
    **{name: getattr(np, name) for name in ("tanh", "sin", "cos", "where")},
    "T": operator.attrgetter("T"),
    "view": _reshape,
    "reshape": _reshape,
    "unsqueeze": np.expand_dims,
    "broadcast_tensors": _broadcast,
    "cat": lambda parts, dim=0: np.concatenate(parts, dim),
    "stack": lambda parts, dim=0: np.stack(parts, dim) if dim else np.array(parts),
    "chunk": lambda x, chunks, dim=0: np.split(x, chunks, dim),
    "unbind": lambda x, dim=0: x.T if (x.ndim, dim) == (2, 1) else np.moveaxis(x, dim, 0),
    "sum": lambda x, dim, keepdim=False: np.add.reduce(x, dim, keepdims=keepdim),
    "index_select": lambda x, dim, index: x.take(index, dim),
    "embedding": lambda index, weight, **_: weight.take(index, 0),
    "linear": _linear,
    "addmm": lambda bias, x, y: x.dot(y) + bias,
    "layer_norm": _layer_norm,
    "relu": lambda x, inplace=False: np.maximum(x, 0),
    "sigmoid": _sigmoid,
    "silu": lambda x, inplace=False: x * _sigmoid(x),
    "softplus": lambda x: np.logaddexp(x, 0),
    "dropout": lambda x, p, training, inplace: np.nan * x if training else x,
}
