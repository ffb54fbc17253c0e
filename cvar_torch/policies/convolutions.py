"""An encoder for observations with pictures."""

from itertools import pairwise

import torch
from torch import Tensor, nn

from cvar_torch.errors import InputError
from cvar_torch.policies.encoders import Encoder
from cvar_torch.policies.inputs import Inputs
from cvar_torch.policies.pictures import SMALLEST, planes, planes_shape
from cvar_torch.policies.spec import Spec

CHANNELS = (16, 32, 32)
GRID = 14
"""The first layer strides a large picture down to about this many cells along a side."""


class Convolutions(Encoder):
    """Three convolutions over each picture, followed by the other parts and the context."""

    def __init__(self, spec: Spec) -> None:
        super().__init__()
        self.stacks, self.width = nn.ModuleDict(), spec.context_size
        shapes = [planes_shape(part.space) for part in spec.parts]
        for place, (part, shape) in enumerate(zip(spec.parts, shapes, strict=True)):
            if shape is not None and min(shape[1:]) >= SMALLEST:
                self.stacks[str(place)] = stack = _stack(*shape)
                self.width += stack(torch.zeros(1, *shape)).shape[1]
            else:
                self.width += part.size
        if not self.stacks:
            small = "".join(
                f" One of {shape[1]} by {shape[2]} is too small for the convolutions."
                for shape in filter(None, shapes)
            )
            raise InputError(
                f"policy=cnn needs a picture of at least {SMALLEST} by {SMALLEST} pixels, and "
                f"{spec.observation_space} has none.{small} Use policy=auto."
            )

    def forward(self, inputs: Inputs) -> Tensor:
        """`[n, width]`."""
        columns = list(inputs.flat_parts)
        for key, stack in self.stacks.items():
            shape = inputs.spec.parts[place := int(key)].space.shape
            columns[place] = stack(planes(columns[place].reshape(-1, *shape)))
        return torch.cat([*columns, inputs.context], dim=1)


def _stack(channels: int, height: int, width: int) -> nn.Sequential:
    down, across = max(height // GRID, 1), max(width // GRID, 1)
    first = nn.Conv2d(channels, CHANNELS[0], (down + 2, across + 2), (down, across), 1)
    later = [nn.Conv2d(before, after, 3, 2, 1) for before, after in pairwise(CHANNELS)]
    stack = nn.Sequential()
    for layer in (first, *later):
        assert layer.bias is not None
        nn.init.kaiming_normal_(layer.weight)
        nn.init.zeros_(layer.bias)
        stack.extend([layer, nn.ReLU(inplace=True)])
    return stack.append(nn.Flatten())
