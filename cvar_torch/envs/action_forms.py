"""`MultiBinary`, `Tuple` and `Dict` actions as flat rows, which is how the library handles them."""

from collections.abc import Callable
from functools import reduce
from operator import getitem
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from cvar_torch.envs.masks import flags
from cvar_torch.envs.parts import Part, leaves, nested
from cvar_torch.errors import InputError

DISCRETE = (spaces.Discrete, spaces.MultiDiscrete, spaces.MultiBinary)
KINDS = "Discrete, MultiDiscrete, MultiBinary or Box, or a Tuple or Dict of those"


class ActionForm:
    """A row has the discrete parts' values, and then those of the `Box` parts.

    `flat` is the space of such rows: a `MultiDiscrete`, a `Box`, or a `Tuple` of one of each.
    """

    def __init__(self, space: Any) -> None:
        self.space, found = space, list(leaves(space))
        if not found or not all(isinstance(part, (*DISCRETE, spaces.Box)) for _, part in found):
            raise InputError(
                f"Actions must be {KINDS}, not {space}. Wrap the environment in "
                "gymnasium.wrappers.TransformAction(env, function, space), with a function that "
                "makes its action from a member of such a space."
            )
        columns, self.width = {}, 0
        for path, part in sorted(found, key=lambda pair: isinstance(pair[1], spaces.Box)):
            columns[path] = slice(self.width, self.width + int(np.prod(part.shape)))
            self.width = columns[path].stop
        self.parts = [Part(path, part, columns[path]) for path, part in found]
        self.discrete = [part for part in self.parts if isinstance(part.space, DISCRETE)]
        self.boxes = [part for part in self.parts if isinstance(part.space, spaces.Box)]
        joined = [_joined_choices(self.discrete)] if self.discrete else []
        joined += [_joined_boxes(self.boxes)] if self.boxes else []
        self.flat: spaces.Space[Any] = joined[0] if len(joined) == 1 else spaces.Tuple(joined)

    @property
    def names(self) -> list[str]:
        """Of a row's numbers."""
        return [
            "action" + "".join(f"[{key}]" for key in (*part.path, *index))
            for part in self.discrete + self.boxes
            for index in np.ndindex(*part.space.shape)
        ]

    def batch(self, rows: Any, typed: Callable[[Any, Any], Any] | None = None) -> Any:
        """Rows in the space's dicts and tuples, each part `[n, *shape]` and of its own type."""
        return nested(self.space, iter(self._shaped(rows, typed or _typed)))

    def members(self, rows: NDArray[Any]) -> list[Any]:
        """Each row as a member of the space."""
        pairs = zip(self.parts, self._shaped(rows, _typed), strict=True)
        columns = [
            x.tolist() if isinstance(part.space, spaces.Discrete) else list(map(np.asarray, x))
            for part, x in pairs
        ]
        return [nested(self.space, iter(row)) for row in zip(*columns, strict=True)]

    def rows(self, given: Any, count: int) -> NDArray[np.float64]:
        """Undo `batch`. With a `count` of 1, it may also be one member."""
        return np.hstack(
            [
                np.asarray(_at(given, part), np.float64).reshape(count, part.size)
                for part in self.discrete + self.boxes
            ]
        )

    def mask(self, given: Any) -> NDArray[np.bool_]:
        """A mask, or a batch of them, as wide as `flat` is when flattened.

        It is given for the discrete options end to end, or part by part as the space has them.
        """
        by_part = isinstance(self.space, spaces.Tuple) and isinstance(given, tuple)
        if by_part or isinstance(given, dict):
            masks = [(_at(given, part), _options(part.space).sum()) for part in self.discrete]
            each = [np.ones(n) if x is None else _joined(x) for x, n in masks]
            lead = max((x.shape[:-1] for x in each), key=len)
            given = tuple(np.broadcast_to(x, (*lead, x.shape[-1])) for x in each)
        allowed, options = _joined(given), sum(_options(x.space).sum() for x in self.discrete)
        if allowed.shape[-1:] != (options,):
            raise ValueError(
                f"shape {list(allowed.shape)}, not an entry for each of {options} options"
            )
        dials = np.ones((*allowed.shape[:-1], sum(part.size for part in self.boxes)))
        return flags(np.concatenate([allowed, dials], axis=-1))

    def _shaped(self, rows: Any, typed: Callable[[Any, Any], Any]) -> list[Any]:
        return [typed(rows[:, x.columns].reshape(-1, *x.space.shape), x.space) for x in self.parts]


def _typed(values: NDArray[Any], space: Any) -> NDArray[Any]:
    return np.asarray(values if space.dtype.kind == "f" else values.round()).astype(space.dtype)


def _at(given: Any, part: Part) -> Any:
    return reduce(getitem, part.path, given)


def _joined(mask: Any) -> NDArray[Any]:
    return np.concatenate(mask, axis=-1) if isinstance(mask, tuple) else np.asarray(mask)


def _options(space: Any) -> NDArray[np.int64]:
    if isinstance(space, spaces.MultiBinary):
        return np.full(space.shape, 2).ravel()
    return np.ravel(space.n if isinstance(space, spaces.Discrete) else space.nvec).astype(np.int64)


def _joined_choices(parts: list[Part]) -> spaces.Space[Any]:
    starts = [np.broadcast_to(getattr(x.space, "start", 0), x.space.shape).ravel() for x in parts]
    sizes = np.concatenate([_options(part.space) for part in parts])
    return spaces.MultiDiscrete(sizes, start=np.concatenate(starts))


def _joined_boxes(parts: list[Part]) -> spaces.Space[Any]:
    boxes = [part.space for part in parts]
    kind: Any = np.float32 if all(box.dtype == np.float32 for box in boxes) else np.float64
    low = np.concatenate([np.where(box.bounded_below, box.low, -np.inf).ravel() for box in boxes])
    high = np.concatenate([np.where(box.bounded_above, box.high, np.inf).ravel() for box in boxes])
    return spaces.Box(low.astype(kind), high.astype(kind), dtype=kind)
