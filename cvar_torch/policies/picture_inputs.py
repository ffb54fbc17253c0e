"""Decision points with pictures, whose pixels become floats only where a network reads them."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from cvar_torch.policies.inputs import Inputs, pick
from cvar_torch.policies.normaliser import Normaliser
from cvar_torch.policies.pictures import Pixels
from cvar_torch.policies.spec import Spec


class PictureInputs(Inputs):
    """`seen` is the raw pixels, and the other numbers normalised."""

    def __init__(self, spec: Spec, seen: tuple[Tensor, Tensor], *others: Any) -> None:
        assert spec.pixels is not None
        super().__init__(spec, seen[0], *others)
        del self.observation
        self._layout, self._seen = spec.pixels, seen

    @cached_property
    def observation(self) -> Tensor:  # type: ignore[override]
        """See `Inputs.observation`. Pixels are from 0 to 1."""
        return torch.cat(self.flat_parts, dim=1)

    @cached_property
    def flat_parts(self) -> list[Tensor]:
        """See `Inputs.flat_parts`."""
        pixels, numbers = self._seen
        return self._layout.in_order(self._layout.scaled(pixels, self.dtype), numbers)

    @cached_property
    def coarse(self) -> Tensor:
        """See `Inputs.coarse`."""
        blocks = zip(*(x.split(256) for x in self._seen), strict=True)
        return torch.cat([self._layout.coarse(*block) for block in blocks])

    def take(self, rows: slice | Tensor) -> Inputs:
        """See `Inputs.take`."""
        every = *self._seen, self.spent, self.step, self.history, self.state
        taken: Any = (x if x is None else pick(x, rows) for x in every)
        pixels, numbers, spent, step, *recalled = taken
        return PictureInputs(self.spec, (pixels, numbers), spent, step, self.dtype, *recalled)

    def under(self, spec: Spec) -> Inputs:
        """See `Inputs.under`."""
        others = self.spent, self.step, self.dtype, self.history, self.state
        return PictureInputs(spec, self._seen, *others)


class PictureNormaliser(Normaliser):
    """Normalises the numbers that are not pixels, and is shown whole observations."""

    def __init__(self, pixels: Pixels) -> None:
        super().__init__(pixels.numbers)
        self.pixels = pixels

    def update(self, x: Tensor, *arguments: Any, **options: Any) -> None:
        """See `Normaliser.update`."""
        super().update(self.pixels.split(x)[1], *arguments, **options)
