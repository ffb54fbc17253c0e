"""The parts of a `Dict` or `Tuple` space, and where each lies in a flattened row."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from gymnasium import spaces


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
