"""Copying an environment that was passed ready-made."""

import copy
from contextlib import suppress
from types import CellType, FunctionType
from typing import Any

from cvar_torch.envs.generators import reachable
from cvar_torch.pools.making import is_heavy, layers


def clone(env: Any) -> Any:
    """A deep copy, whose closures read the copy. `deepcopy` leaves them reading the original."""
    cells: dict[int, tuple[CellType, CellType]] = {}
    functions = [
        item
        for item in reachable(env)
        if isinstance(item, FunctionType) and "<locals>" in item.__qualname__
    ]
    memo: dict[int, Any] = {}
    for function in functions:
        old = function.__closure__ or ()
        new = tuple(cells.setdefault(id(cell), (cell, CellType()))[1] for cell in old)
        memo[id(function)] = FunctionType(function.__code__, function.__globals__, closure=new)
    twin = copy.deepcopy(env, memo)

    def moved(item: Any) -> Any:
        return memo.get(id(item), item)

    for old_cell, new_cell in cells.values():
        with suppress(ValueError):  # The cell is empty.
            new_cell.cell_contents = moved(old_cell.cell_contents)
    for function in functions:
        made, keywords = memo[id(function)], function.__kwdefaults__ or {}
        made.__defaults__ = tuple(map(moved, function.__defaults__ or ()))
        made.__kwdefaults__ = {name: moved(item) for name, item in keywords.items()}
        made.__qualname__ = function.__qualname__
        vars(made).update(vars(function))
    return twin


def can_clone(env: Any) -> bool:
    """Whether a clone can be made that holds no engine's handle, and no part of the original."""
    try:
        own = set(map(id, layers(env)))
        return not is_heavy(env) and own.isdisjoint(map(id, reachable(clone(env))))
    except Exception:
        return False
