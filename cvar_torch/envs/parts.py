"""The parts of a `Dict` or `Tuple` space, and where each lies in a flattened row."""

from collections.abc import Iterator
from functools import reduce
from operator import getitem
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from cvar_torch.errors import InputError


class Part(NamedTuple):
    """A space that is neither a `Dict` nor a `Tuple`."""

    path: tuple[Any, ...]
    space: Any
    columns: slice

    @property
    def size(self) -> int:
        """Its length when flattened."""
        return int(self.columns.stop - self.columns.start)


def leaves(space: Any, path: tuple[Any, ...] = ()) -> Iterator[tuple[tuple[Any, ...], Any]]:
    """The parts of a space, each with its keys, in the order in which Gymnasium flattens them."""
    if isinstance(space, spaces.Dict):
        for key, part in space.spaces.items():
            yield from leaves(part, (*path, key))
    elif isinstance(space, spaces.Tuple):
        for index, part in enumerate(space.spaces):
            yield from leaves(part, (*path, index))
    else:
        yield path, space


def refuse_unflattenable(space: Any) -> None:
    """Refuse observations with a part that is no fixed row of numbers, and name a cure."""
    unfit = {path: part for path, part in leaves(space) if not _has_fixed_size(part)}
    if not unfit:
        return
    path, part = next(iter(unfit.items()))
    where = f"its part {''.join(f'[{key!r}]' for key in path)} is" if path else "it is"
    cure = (
        "gymnasium.wrappers.TransformObservation(env, function, space), with a function that "
        "makes a member of such a space from it, as by counting, or by padding to a fixed size"
    )
    keys = dict.fromkeys(own[0] for own, _ in leaves(space) if own)
    if kept := [key for key in keys if all(own[0] != key for own in unfit)]:
        cure = f"gymnasium.wrappers.FilterObservation(env, {kept}) to drop it, or in {cure}"
    raise InputError(
        "Observations must be Discrete, MultiDiscrete, MultiBinary or Box, or a Tuple or Dict of "
        f"those, but {where} of the class {type(part).__name__}. Wrap the environment in {cure}."
    )


def _has_fixed_size(space: Any) -> bool:
    try:
        return bool(space.is_np_flattenable) and spaces.flatdim(space) >= 0
    except (NotImplementedError, ValueError):
        return False


def parts_of(space: Any) -> list[Part]:
    """`leaves`, with their columns."""
    parts, start = [], 0
    for path, part in leaves(space):
        parts.append(Part(path, part, slice(start, start := start + int(spaces.flatdim(part)))))
    return parts


def nested(space: Any, values: Iterator[Any]) -> Any:
    """A value for each of `leaves`, in the dicts and tuples of the space."""
    if isinstance(space, spaces.Dict):
        return {key: nested(part, values) for key, part in space.spaces.items()}
    if isinstance(space, spaces.Tuple):
        return tuple(nested(part, values) for part in space.spaces)
    return next(values)


def flattened(space: Any, value: Any) -> NDArray[np.float64]:
    """As `spaces.flatten`, but a `Box` of whole numbers keeps any fractions, as a sampler does."""
    if isinstance(space, spaces.Box | spaces.MultiBinary):
        kind = np.promote_types(space.dtype, np.float32)
        return np.asarray(value, kind).ravel().astype(np.float64)
    if isinstance(space, spaces.Dict | spaces.Tuple):
        own = ((part, reduce(getitem, path, value)) for path, part in leaves(space))
        return np.concatenate([flattened(*pair) for pair in own])
    return np.asarray(spaces.flatten(space, value), np.float64)


def unflattened(space: Any, row: NDArray[Any]) -> Any:
    """Undo `flattened`."""
    if isinstance(space, spaces.Box | spaces.MultiBinary):
        return typed(space, row).reshape(space.shape)
    if isinstance(space, spaces.Dict | spaces.Tuple):
        return nested(space, (unflattened(x.space, row[x.columns]) for x in parts_of(space)))
    return spaces.unflatten(space, row)


def typed(space: Any, numbers: NDArray[Any]) -> NDArray[Any]:
    """Numbers in the space's type, unless that would cut off fractions or wrap them round."""
    with np.errstate(invalid="ignore"):
        cast = numbers.astype(space.dtype)
    exact = space.dtype.kind == "f" and space.dtype != np.float16
    return cast if exact or np.array_equal(cast, numbers) else numbers
