"""Turning a function of tensors into one of NumPy arrays, by recording what it calls.

`torch.export` takes seconds and its programs still run through PyTorch, whose every call costs
several times NumPy's on a few rows.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from cvar_torch.sampling.gym.operations import CASTING, FILLING, OTHERS, PROMOTING, TYPES

ROWS = 2
"""A function is recorded on this many rows and on one more, to see which sizes follow them."""
DESCRIPTIONS = frozenset(
    {"shape", "size", "dim", "ndim", "len", "numel", "dtype", "device", "is_cpu", "requires_grad"}
)
"""What a function may ask of a tensor without its course depending on the values."""


class Untraceable(Exception):
    """The function branches on values, or calls what NumPy is not known to have."""


@dataclass(frozen=True, repr=False)
class Value:
    """A variable or expression of the generated source."""

    text: str

    def __repr__(self) -> str:
        return self.text


class Call(NamedTuple):
    """One call, with each tensor replaced by its `Value`."""

    name: str
    arguments: tuple[Any, ...]
    options: dict[str, Any]
    results: Any


class _Recorder(TorchFunctionMode):
    def __init__(self, function: Callable[..., Any], inputs: Sequence[Tensor]) -> None:
        super().__init__()
        self.calls: list[Call] = []
        self.tensors: dict[Value, Tensor] = {}
        self.values: dict[int, Value] = {}
        self.inputs = [self._define(tensor) for tensor in inputs]
        self.held: list[Value] = []
        """Parameters, buffers and other tensors that the function did not make."""
        with self:
            outputs = function(*inputs)
        self.outputs = _mapped(self._value, tuple(outputs))

    def __torch_function__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        result = func(*args, **(kwargs or {}))
        name = (func.__self__ if func.__name__ == "__get__" else func).__name__
        if name.strip("_") in DESCRIPTIONS:
            return result
        if not all(isinstance(leaf, Tensor) for leaf in _leaves(result)):
            raise Untraceable(name)
        arguments, options = _mapped(self._value, (args, kwargs or {}))
        if name.strip("_") in FILLING:
            arguments, options = (tuple(result.shape),), {}
        self.calls.append(Call(name.strip("_"), arguments, options, _mapped(self._define, result)))
        return result

    def _define(self, tensor: Tensor) -> Value:
        value = self.values[id(tensor)] = Value(f"v{len(self.tensors)}")
        self.tensors[value] = tensor
        return value

    def _value(self, item: Any) -> Any:
        if isinstance(item, Tensor) and id(item) not in self.values:
            self.held.append(self._define(item))
        return self.values[id(item)] if isinstance(item, Tensor) else item


class Program:
    """The NumPy version of `function`, whose inputs and outputs are tuples with a row each.

    It reads the function's parameters in place, so it follows an optimiser's steps. The
    translation is not exact for every use of an operation: compare it with the function.
    """

    refresh: Callable[[], None]
    """Compute what depends on the parameters alone. Call it first, and after they change."""
    run: Callable[..., tuple[Any, ...]]

    def __init__(self, function: Callable[..., Any], inputs: Sequence[Tensor]) -> None:
        first, second = (_Recorder(function, [x[:n] for x in inputs]) for n in (ROWS, ROWS + 1))
        self._tensors = first.tensors
        self._held = [first.tensors[value] for value in first.held]
        self._places = list(map(Tensor.data_ptr, self._held))
        self._names: dict[str, Any] = {"inf": np.inf}
        self._names |= {v.text: first.tensors[v].detach().numpy() for v in first.held}
        calls = [_merged(*pair) for pair in zip(first.calls, second.calls, strict=True)]
        live, varying = set(first.held), set(first.inputs)
        refresh, run = ["def refresh():", "pass"], [f"def run{tuple(first.inputs)}:"]
        run.append(f"n = len({first.inputs[0]})")
        for call in _needed(calls, first.outputs):
            used = {leaf for leaf in _leaves(call[1:3]) if isinstance(leaf, Value)}
            results = list(_leaves(call.results))
            if used & varying or not used <= self._tensors.keys():
                varying.update(results)
                run.append(f"{call.results} = {self._source(call)}")
            elif used & live:
                live.update(results)
                refresh += [f"global {value}" for value in results]
                refresh.append(f"{call.results} = {self._source(call)}")
            else:
                self._names |= {v.text: self._tensors[v].detach().numpy() for v in results}
        for lines in (refresh, [*run, f"return {first.outputs}"]):
            exec("\n    ".join(lines), self._names)
        self.refresh, self.run = self._names["refresh"], self._names["run"]

    @property
    def current(self) -> bool:
        """Whether the parameters are still in the memory that the program reads."""
        return list(map(Tensor.data_ptr, self._held)) == self._places

    def _source(self, call: Call) -> str:
        name, arguments, options, results = call
        dtype = self._tensors[next(_leaves(results))].dtype
        kind = self._name(TYPES[dtype])

        def cast(item: Any) -> Any:
            other = isinstance(item, Value) and item in self._tensors
            other = other and self._tensors[item].dtype != dtype
            return Value(f"{item}.astype({kind})") if other else item

        if name in CASTING:
            return repr(cast(arguments[0]))
        if name in FILLING:
            return f"{self._name(FILLING[name])}({arguments[0]}, {kind})"
        if name in PROMOTING:
            arguments = tuple(map(cast, arguments))
        elif name not in OTHERS:
            raise Untraceable(name)
        written = [*map(repr, arguments), *(f"{key}={item!r}" for key, item in options.items())]
        return f"{self._name((PROMOTING | OTHERS)[name])}({', '.join(written)})"

    def _name(self, item: Any) -> str:
        self._names[name := f"f{len(self._names)}"] = item
        return name


def _merged(first: Call, second: Call) -> Call:
    """One call for any number of rows `n`, from the same on two successive numbers."""
    others = _leaves(second)

    def merge(item: Any) -> Any:
        other = next(others)
        if item == other:
            return item
        if type(item) is not int:
            raise Untraceable(first.name)
        return Value(f"{item} + {other - item} * (n - {ROWS})")

    return Call(*_mapped(merge, tuple(first)))


def _needed(calls: list[Call], outputs: Any) -> list[Call]:
    """The calls that the outputs depend on."""
    wanted, kept = set(outputs), []
    for call in reversed(calls):
        if wanted.intersection(_leaves(call.results)):
            kept.append(call)
            wanted.update(leaf for leaf in _leaves(call[1:3]) if isinstance(leaf, Value))
    return kept[::-1]


def _leaves(tree: Any) -> Iterator[Any]:
    if isinstance(tree, dict | list | tuple):
        for item in tree.values() if isinstance(tree, dict) else tree:
            yield from _leaves(item)
    else:
        yield tree


def _mapped(function: Callable[[Any], Any], tree: Any) -> Any:
    if isinstance(tree, dict):
        return {key: _mapped(function, item) for key, item in tree.items()}
    if isinstance(tree, list | tuple | torch.Size):
        items = [_mapped(function, item) for item in tree]
        return items if isinstance(tree, list) else tuple(items)
    return function(tree)
