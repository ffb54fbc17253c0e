"""From what environments return to checked arrays, a batch at a time."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from cvar_torch.arrays import Floats, Indices
from cvar_torch.envs.action_forms import ActionForm
from cvar_torch.envs.masks import each_allows, flags
from cvar_torch.pools.base import Rules

T = TypeVar("T")
EVERYTHING = slice(None)


def checked(rules: Rules, what: str, steps: Indices, read: Callable[[slice], T]) -> T:
    """`read` of a whole batch. If that fails, the error names the first row at fault."""
    faults = (ValueError, TypeError, KeyError, IndexError, OverflowError)
    try:
        return read(EVERYTHING)
    except faults as error:
        cause, at = error, 0
    for row in range(len(steps)):
        try:
            read(slice(row, row + 1))
        except faults as error:
            cause, at = error, row
            break
    reason = f"it lacks the key {cause}" if isinstance(cause, KeyError) else cause
    failure = rules.returned(f"an unusable {what} ({reason})", steps[at])
    failure.row = at
    raise failure


def vectors(values: Any, size: int) -> Floats:
    """`[n, size]` finite numbers."""
    array = np.array(values, np.float64)
    if array.shape[1:] != (size,):
        raise ValueError(f"shape {list(array.shape[1:])}, not [{size}]")
    return _finite(array)


def numbers(values: Sequence[Any]) -> Floats:
    """One finite number from each copy. An array of one element counts as a number."""
    try:
        array = np.fromiter(values, np.float64, len(values))
    except (ValueError, TypeError):
        for value in values:
            if np.size(value) != 1:
                raise ValueError(f"shape {list(np.shape(value))}, not one number") from None
        array = np.array([np.ravel(value)[0] for value in values], np.float64)
    return _finite(array)


def column(values: Any, width: int, rows: Indices) -> Floats:
    """Some rows of a vector environment's numbers, one for each of its `width` copies."""
    array = np.asarray(values)
    if array.shape not in ((width,), (width, 1)):
        raise ValueError(f"shape {list(array.shape)}, not [{width}]")
    return _finite(array.reshape(width)[rows].astype(np.float64))


def observations(space: spaces.Space[Any], batch: Any, rows: Indices | None = None) -> NDArray[Any]:
    """Indices from 0 for a `Discrete` space, else rows as `gymnasium.spaces.flatten` gives them.

    `batch` lists single observations, unless `rows` picks from a vector environment's.
    """
    if isinstance(space, spaces.Discrete):
        return _indices(_array(space, batch, rows), space.start, space.n, space)
    return _flat(space, batch, rows)


def masks(
    space: spaces.Space[Any], given: Any, form: ActionForm | None = None
) -> NDArray[np.bool_]:
    """`[n, actions]` booleans from an array, or from a list in which None allows everything."""
    single = isinstance(space, spaces.Discrete)
    width = int(space.n) if isinstance(space, spaces.Discrete) else spaces.flatdim(space)
    if form is not None and isinstance(given, list):
        given = [np.ones(width) if mask is None else form.mask(mask) for mask in given]
    elif form is not None:
        given = form.mask(given)
    elif isinstance(given, list):
        given = [np.ones(width) if mask is None else mask for mask in given]
        given = given if single else [np.hstack(mask) for mask in given]
    allowed = flags(given)
    if allowed.shape[1:] != (width,):
        raise ValueError(f"shape {list(allowed.shape[1:])}, not [{width}]")
    return allowed


def observed_masks(rules: Rules, observation: NDArray[Any]) -> NDArray[np.bool_] | None:
    """The masks that flattened observations hold, if they do."""
    return None if rules.mask_columns is None else observation[:, rules.mask_columns] != 0


def also_observed(rules: Rules, observation: NDArray[Any], allowed: Any) -> NDArray[np.bool_]:
    """What both these masks and those in the observations allow."""
    if rules.mask_columns is None:
        return np.asarray(allowed)
    return np.asarray(allowed & flags(observation[:, rules.mask_columns]))


def playable(space: spaces.Space[Any], allowed: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Masks that allow something in each part of an action."""
    choices: Any = space[0] if isinstance(space, spaces.Tuple) else space
    sizes = choices.nvec.ravel().tolist() if hasattr(choices, "nvec") else [int(choices.n)]
    if not (each_allows(allowed, sizes) if len(sizes) > 1 else allowed[:, : sizes[0]].any(1).all()):
        raise ValueError("it allows no action")
    return allowed


def _flat(space: spaces.Space[Any], batch: Any, rows: Indices | None) -> NDArray[Any]:
    if isinstance(space, spaces.Box | spaces.MultiBinary):
        array = _array(space, batch, rows)
        kind = np.promote_types(space.dtype, np.float32)
        return _finite(array.reshape(len(array), -1).astype(kind, copy=False))
    if isinstance(space, spaces.Tuple | spaces.Dict):
        keys = space.spaces if isinstance(space, spaces.Dict) else range(len(space))
        parts: Any = space.spaces
        columns = [
            _flat(parts[key], [one[key] for one in batch] if rows is None else batch[key], rows)
            for key in keys
        ]
        return np.concatenate(columns, axis=1)
    if isinstance(space, spaces.Discrete | spaces.MultiDiscrete):
        sizes = space.n if isinstance(space, spaces.Discrete) else space.nvec
        index = _indices(_array(space, batch, rows), space.start, sizes, space)
        widths = np.ravel(sizes).astype(np.int64)
        one_hot = np.zeros((len(index), widths.sum()), np.float32)
        places = index.reshape(len(index), -1) + widths.cumsum() - widths
        np.put_along_axis(one_hot, places, 1, axis=1)
        return one_hot
    chosen = batch if rows is None else [batch[row] for row in rows]
    return _finite(np.array([spaces.flatten(space, one) for one in chosen], np.float64))


def _array(space: spaces.Space[Any], batch: Any, rows: Indices | None) -> NDArray[Any]:
    array = np.array(batch) if rows is None else np.asarray(batch)[rows]
    if array.shape[1:] != space.shape:
        raise ValueError(f"shape {list(array.shape[1:])}, not {list(space.shape or ())}")
    return array


def _indices(array: NDArray[Any], start: Any, size: Any, space: spaces.Space[Any]) -> Indices:
    if array.dtype.kind not in "iub" and (_finite(array.astype(np.float64)) % 1).any():
        raise ValueError(f"{array[0]} is not in {space}")
    index: Indices = np.subtract(array, start, dtype=np.int64, casting="unsafe")
    if np.count_nonzero((index < 0) | (index >= size)):
        raise ValueError(f"{array[0]} is not in {space}")
    return index


def _finite(array: NDArray[Any]) -> NDArray[Any]:
    if np.count_nonzero(np.isfinite(array)) < array.size:
        raise ValueError("NaN or None" if np.isnan(array).any() else "infinite")
    return array
