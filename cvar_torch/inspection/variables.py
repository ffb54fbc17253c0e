"""The state variables of an environment, each by its path. No PyTorch needed."""

import copy
import datetime
import zlib
from collections import deque
from collections.abc import Callable, Iterator
from enum import Enum
from functools import partial
from itertools import islice
from pathlib import PurePath
from types import BuiltinMethodType, FunctionType, MethodType, MethodWrapperType, SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from gymnasium import Env, Space, Wrapper
from gymnasium.vector import VectorEnv, VectorWrapper

from cvar_torch.envs.generators import globals_named_by, is_users, module_of

SCALARS = (int, float, np.integer, np.floating, datetime.date, datetime.timedelta, np.datetime64)
MOST_VARIABLES, MOST_ITEMS, MOST_NUMBERS = 5000, 32, 10_000
"""The most values that are looked at, items of one collection, and numbers of one array."""
MOST_SETTINGS = 256
"""The most items of one collection that are compared as settings."""


class Accessor(NamedTuple):
    """The getter and setter of a variable."""

    read: Callable[[], Any]
    write: Callable[[Any], None]


Part = tuple[str, Any, Accessor | None]


class Variable(NamedTuple):
    """A copy of a number or an array, a collection's length, or an iterator itself."""

    value: Any
    accessor: Accessor | None = None
    """Set if another number can be put there."""
    is_length: bool = False


def variables(root: Any, labels: bool = False) -> dict[str, Variable]:
    """What `root` holds in itself, its class, its closures and the globals that its code names.

    With `labels`, whatever else may be a setting is included too, as text.
    """
    found: dict[str, Variable] = {}
    seen: dict[int, Any] = {}
    waiting: deque[Part] = deque([(type(root).__name__, root, None)])
    for _ in range(MOST_VARIABLES):
        if not waiting:
            break
        path, item, accessor = waiting.popleft()
        if isinstance(item, bool) and not labels:
            continue
        while path in found:  # As when an instance's attribute hides its class's.
            path += "'"
        if labels and (label := _label(item)) is not None:
            found[path] = Variable(label)
            if isinstance(item, FunctionType) and id(item) not in seen:
                seen[id(item)] = item
                waiting += [*_of_function(item), (f"{path} defaults", item.__defaults__, None)]
        elif isinstance(item, SCALARS):
            found[path] = Variable(item, accessor)
        elif id(item) not in seen:
            seen[id(item)] = item
            if _is_array(item):
                found[path] = Variable(copy.deepcopy(item), accessor)
            elif isinstance(item, Iterator):
                found[path] = Variable(item)
            elif isinstance(item, dict | list | tuple | deque | set) or _is_table(item):
                found[path] = Variable(len(item), is_length=True)
            waiting += _parts(path, item, MOST_SETTINGS if labels else MOST_ITEMS)
    return found


def has_moved(before: Variable, now: Variable) -> bool:
    """An iterator that stays may have moved."""
    if isinstance(now.value, Iterator):
        return now.value is before.value
    if now.is_length:
        return bool(before.is_length and now.value != before.value)
    if isinstance(before.value, str) or isinstance(now.value, str):
        return type(before.value) is not type(now.value) or before.value != now.value
    if np.shape(before.value) != np.shape(now.value):
        return False
    differs = (before.value != now.value) & (now.value == now.value)
    return bool(differs.any() if hasattr(differs, "any") else differs)


def changed(before: dict[str, Variable], now: dict[str, Variable]) -> list[str]:
    """The paths of the variables that are new or have moved."""
    return [path for path, own in now.items() if path not in before or has_moved(before[path], own)]


def _label(item: Any) -> str | None:
    """Text that changes with a value which is no plain number, if it may be a setting."""
    if item is None or isinstance(item, bool | np.bool_ | str | Enum | PurePath):
        return repr(item)
    if isinstance(item, FunctionType):
        return f"{item.__qualname__} at line {item.__code__.co_firstlineno}"
    home = module_of(type(item))
    if home.startswith("scipy.stats"):
        return repr([getattr(item, name, None) for name in ("args", "kwds")])
    if home.startswith(("numpy", "pandas")) and _is_table(item) and not _is_array(item):
        sample = np.asarray(item[:: len(item) // MOST_NUMBERS + 1])
        content = repr(sample.tolist()).encode() if sample.dtype == object else sample.tobytes()
        return f"{item.shape} {zlib.crc32(content)}"
    return None


def _is_array(item: Any) -> bool:
    if isinstance(item, np.ndarray):
        return item.dtype.kind in "iuf" and item.size <= MOST_NUMBERS
    if type(item).__name__ != "Tensor" or module_of(type(item)) != "torch":
        return False
    plain = item.is_leaf and not item.requires_grad and "bool" not in str(item.dtype)
    return bool(plain and item.numel() <= MOST_NUMBERS)


def _is_table(item: Any) -> bool:
    """Whether it is a frame or a large array."""
    home = module_of(type(item)).partition(".")[0]
    return home in ("numpy", "pandas", "polars", "torch") and bool(getattr(item, "shape", ()))


def _entry(collection: Any, key: Any) -> Accessor:
    return Accessor(partial(collection.__getitem__, key), partial(collection.__setitem__, key))


def _attribute(owner: Any, name: str) -> Accessor:
    write: Any = setattr if isinstance(owner, type) else object.__setattr__
    return Accessor(partial(getattr, owner, name), partial(write, owner, name))


def _parts(path: str, item: Any, most: int) -> list[Part]:
    if isinstance(item, dict | list | tuple | deque):
        pairs = item.items() if isinstance(item, dict) else enumerate(item)
        few = len(item) <= MOST_ITEMS and not isinstance(item, tuple)
        return [
            (f"{path}[{key!r}]", part, _entry(item, key) if few else None)
            for key, part in islice(pairs, most)
        ]
    if isinstance(item, MethodType | BuiltinMethodType | MethodWrapperType):
        return [(path, item.__self__, None)]
    if isinstance(item, partial):
        given = (f"{path}.args", item.args, None), (f"{path}.keywords", item.keywords, None)
        return [(path, item.func, None), *given]
    if isinstance(item, FunctionType):
        return _of_function(item)
    if isinstance(item, type):
        return [
            (f"{kind.__name__}.{name}", part, _attribute(kind, name))
            for kind in item.__mro__
            if is_users(module_of(kind))
            for name, part in vars(kind).items()
            if not name.startswith("__") or isinstance(part, FunctionType)
        ]
    return _of_instance(path, item)


def _of_instance(path: str, item: Any) -> list[Part]:
    kind = type(item)
    wraps = isinstance(item, Wrapper | VectorWrapper)
    own = is_users(module_of(kind)) and not isinstance(item, Space)
    if not (own or isinstance(item, Env | VectorEnv | SimpleNamespace)):
        return []
    slots = (name for base in kind.__mro__ for name in vars(base).get("__slots__", ()))
    parts = {name: getattr(item, name, None) for name in slots} | getattr(item, "__dict__", {})
    if wraps and not own:  # Gymnasium's wrappers keep statistics that reach no episode.
        parts = {name: part for name, part in parts.items() if name in ("env", "func")}
    path = kind.__name__ if isinstance(item, Env | VectorEnv) else path
    named: list[Part] = [
        (f"{path}.{name}", part, _attribute(item, name))
        for name, part in parts.items()
        if name != "_np_random_seed"
    ]
    return [*named, (kind.__name__, kind, None)]


def _of_function(function: FunctionType) -> list[Part]:
    found: list[Part] = [
        (f"{home.get('__name__')}.{name}", home.get(name), _entry(home, name))
        for home, name in globals_named_by(function)
    ]
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        try:
            accessor = _attribute(cell, "cell_contents")
            found.append((f"{name} in {function.__name__}()", cell.cell_contents, accessor))
        except ValueError:  # The cell is empty.
            continue
    return found
