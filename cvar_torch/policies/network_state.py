"""The state of a user's network, in whatever form it has, as one row for each episode."""

import math
from typing import Any

import torch
from torch import Tensor

from cvar_torch.errors import InputError

FORMS = "a tensor, or a tuple, list or dict of tensors"


class StateLayout:
    """Each tensor has one dimension for the episodes, which need not be its first."""

    def __init__(self, network: Any) -> None:
        self.name = type(network).__name__
        few, more = network.initial_state(2), network.initial_state(3)
        self.kind, self.keys = type(few), list(few) if isinstance(few, dict) else None
        self.axes: list[int] = []
        self.shapes: list[tuple[int, ...]] = []
        if not _tensors(few):
            raise InputError(
                f"{self.name}.initial_state(n) must return {FORMS}, not {type(few).__name__}."
            )
        for two, three in zip(_tensors(few), _tensors(more), strict=False):
            sizes = list(zip(two.shape, three.shape, strict=False))
            if [pair for pair in sizes if pair[0] != pair[1]] != [(2, 3)]:
                raise InputError(
                    f"{self.name}.initial_state(n) must give each of n episodes a state, as in "
                    f"[n, width]. Its shape is {list(two.shape)} for n = 2, and "
                    f"{list(three.shape)} for n = 3."
                )
            self.axes.append(sizes.index((2, 3)))
            self.shapes.append(tuple(two.movedim(self.axes[-1], 0).shape[1:]))
        self.dtypes = [part.dtype for part in _tensors(few)]
        self.widths = [math.prod(shape) for shape in self.shapes]
        self.size = sum(self.widths)

    def rows(self, state: Any, count: int) -> Tensor:
        """`[count, size]` in double precision."""
        keyed = self.keys is not None and isinstance(state, dict)
        parts = _tensors([state.get(key) for key in self.keys or ()] if keyed else state)
        pairs = zip(self.shapes, self.axes, strict=True)
        wanted = [[*shape[:axis], count, *shape[axis:]] for shape, axis in pairs]
        if (found := [list(part.shape) for part in parts]) != wanted:
            got = " and ".join(map(str, found)) or type(state).__name__
            raise InputError(
                f"{self.name} returned the state {got} for {count} episodes, where "
                f"initial_state({count}) has the shape {' and '.join(map(str, wanted))}."
            )
        each = zip(parts, self.axes, self.widths, strict=True)
        return torch.cat([x.movedim(at, 0).reshape(-1, n).double() for x, at, n in each], dim=1)

    def state(self, rows: Tensor, floats: torch.dtype) -> Any:
        """Undo `rows`. The tensors are copies, which the network may write to."""
        parts = []
        each = zip(rows.split(self.widths, 1), self.shapes, self.axes, self.dtypes, strict=True)
        for columns, shape, axis, dtype in each:
            part = columns.reshape(-1, *shape).movedim(0, axis)
            part = part.to(floats if dtype.is_floating_point else dtype)
            parts.append(part.clone(memory_format=torch.contiguous_format))
        if self.keys is not None:
            return dict(zip(self.keys, parts, strict=True))
        if issubclass(self.kind, Tensor):
            return parts[0]
        return getattr(self.kind, "_make", self.kind)(parts)


def _tensors(state: Any) -> list[Tensor]:
    """Empty if the state has none of the forms."""
    parts = list(state.values()) if isinstance(state, dict) else state
    parts = parts if isinstance(parts, list | tuple) else [parts]
    return list(parts) if all(isinstance(part, Tensor) for part in parts) else []
