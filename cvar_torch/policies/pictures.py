"""Pictures in an observation: finding them, and keeping their pixels as bytes."""

import math
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor, nn

from cvar_torch.envs.parts import parts_of
from cvar_torch.errors import EnvironmentFailure

SMALLEST = 5
"""The shortest side of a picture."""
COARSE = 6
"""A coarse picture has at most this many cells along a side."""


def planes_shape(space: Any) -> tuple[int, int, int] | None:
    """Channels, height and width, if a space is a `Box` of two to four dimensions."""
    if not isinstance(space, spaces.Box) or not 2 <= len(shape := space.shape) <= 4:
        return None
    height, width = shape[-3:-1] if _channels_last(shape) else shape[-2:]
    return math.prod(shape) // max(height * width, 1), height, width


def planes(picture: Tensor) -> Tensor:
    """`[n, channels, height, width]`. Stacked frames become more channels."""
    if _channels_last(picture.shape[1:]):
        picture = picture.movedim(-1, -3)
    return picture[:, None] if picture.ndim == 3 else picture.flatten(1, -3)


def is_picture(space: Any) -> bool:
    """Whether a space is a `uint8` `Box` that is shaped like a picture."""
    shape = planes_shape(space)
    return shape is not None and space.dtype == np.uint8 and min(shape[1:]) >= SMALLEST


def _channels_last(shape: Any) -> bool:
    if len(shape) < 3:
        return False
    first, middle, last = shape[-3:]
    return bool(first == middle or (middle != last and last < first))


class Pixels:
    """Takes flattened observations apart into their pixels and their other numbers.

    A packed row is `uint8`: the pixels, and then the bytes of the other numbers as doubles.
    """

    def __init__(self, space: Any) -> None:
        self.parts = parts_of(space)
        self.pictures = [part for part in self.parts if is_picture(part.space)]
        self.others = [part for part in self.parts if not is_picture(part.space)]
        self.count = sum(part.size for part in self.pictures)
        self.numbers = sum(part.size for part in self.others)
        self.packed_size = self.count + 8 * self.numbers
        self._brightest = [max(float(part.space.high.max()), 1.0) for part in self.pictures]
        self.coarse_size = self.coarse(
            torch.zeros(1, self.count), torch.zeros(1, self.numbers)
        ).shape[1]

    def split(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """The pixels and the other numbers of flattened or packed rows."""
        if not self.others:
            return rows, torch.zeros_like(rows[:, :0], dtype=torch.float32)
        if rows.dtype == torch.uint8:
            numbers = rows[:, self.count :].clone(memory_format=torch.contiguous_format)
            return rows[:, : self.count], numbers.view(torch.float64)
        pixels, numbers = (
            torch.cat([rows[:, part.columns] for part in group], dim=1)
            for group in (self.pictures, self.others)
        )
        return pixels, numbers

    def pack(self, rows: Tensor) -> Tensor:
        """Flattened rows as they are stored."""
        pixels, numbers = self.split(rows)
        if not torch.equal((whole := pixels.to(torch.uint8)).to(pixels.dtype), pixels):
            raise EnvironmentFailure(
                "A picture's space is uint8, but its pixels are not whole numbers from 0 to 255."
            )
        return torch.cat([whole, numbers.double().view(torch.uint8)], 1) if self.others else whole

    def unpack(self, rows: Tensor) -> Tensor:
        """Undo `pack`, in double precision."""
        pixels, numbers = (x.double() for x in self.split(rows))
        return torch.cat(self.in_order(self._each(pixels), numbers), dim=1)

    def scaled(self, pixels: Tensor, dtype: torch.dtype) -> list[Tensor]:
        """Each picture, flat, from 0 to 1 at its space's upper bound."""
        pairs = zip(self._each(pixels), self._brightest, strict=True)
        return [picture.to(dtype) / brightest for picture, brightest in pairs]

    def in_order(self, pictures: list[Tensor], numbers: Tensor) -> list[Tensor]:
        """Every part, flat, in the order of the space."""
        others = numbers.split([part.size for part in self.others], 1) if self.others else ()
        paths = (part.path for part in self.pictures + self.others)
        found = dict(zip(paths, (*pictures, *others), strict=True))
        return [found[part.path] for part in self.parts]

    def coarse(self, pixels: Tensor, numbers: Tensor) -> Tensor:
        """`[n, coarse_size]`: the mean of each picture's cells, and then the other numbers."""
        cells = []
        for part, flat in zip(self.pictures, self.scaled(pixels, torch.float32), strict=True):
            picture = planes(flat.reshape(-1, *part.space.shape))
            cell = [-(-side // COARSE) for side in picture.shape[2:]]
            means = nn.functional.avg_pool2d(picture, cell, ceil_mode=True)
            cells.append(means.flatten(1).to(numbers.dtype))
        return torch.cat([*cells, numbers] if self.others else cells, dim=1)

    def _each(self, pixels: Tensor) -> list[Tensor]:
        return list(pixels.split([part.size for part in self.pictures], 1))
