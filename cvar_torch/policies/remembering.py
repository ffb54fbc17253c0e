"""An encoder for policies with a memory."""

import torch
from torch import Tensor

from cvar_torch.policies.convolutions import Convolutions
from cvar_torch.policies.encoders import Encoder, Flat
from cvar_torch.policies.history import history_size
from cvar_torch.policies.inputs import Inputs
from cvar_torch.policies.spec import Spec

HISTORY_GAIN = 0.5
"""The history has many more numbers than the observation, and should not drown it."""


class Remembering(Encoder):
    """The features, or any pictures' convolutions, followed by `Inputs.history`."""

    remembers = True

    def __init__(self, spec: Spec) -> None:
        super().__init__()
        self.present = (Convolutions if spec.pixels else Flat)(spec)
        self.width = self.present.width + history_size(spec)
        self.observed = 0 if spec.pixels else spec.observation_size

    def forward(self, inputs: Inputs) -> Tensor:
        """`[n, width]`."""
        assert inputs.history is not None
        return torch.cat([self.present(inputs), HISTORY_GAIN * inputs.history], dim=1)
