"""The first part of a network, which turns decision points into rows of numbers."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from cvar_torch.policies.history import history_size
from cvar_torch.policies.inputs import Inputs
from cvar_torch.policies.spec import Spec

HISTORY_GAIN = 0.5
"""The history has many more numbers than the observation, and should not drown it."""


class Encoder(nn.Module):
    """Is built from a `Spec`, and maps `Inputs` to `[n, width]`."""

    width: int
    remembers = False
    """Whether it reads `Inputs.history`, which its policy then keeps."""
    observed = 0
    """This many of its first outputs are the normalised observation."""


EncoderFactory = Callable[[Spec], Encoder]


class Flat(Encoder):
    """`Inputs.features` as they are."""

    def __init__(self, spec: Spec) -> None:
        super().__init__()
        self.width = spec.features

    def forward(self, inputs: Inputs) -> Tensor:
        """`[n, width]`."""
        return inputs.features


class Remembering(Encoder):
    """The features, followed by `Inputs.history`."""

    remembers = True

    def __init__(self, spec: Spec) -> None:
        super().__init__()
        self.present = Flat(spec)
        self.width = self.present.width + history_size(spec)
        self.observed = spec.observation_size

    def forward(self, inputs: Inputs) -> Tensor:
        """`[n, width]`."""
        assert inputs.history is not None
        return torch.cat([self.present(inputs), HISTORY_GAIN * inputs.history], dim=1)


def encoder_of(network: nn.Module) -> EncoderFactory:
    """The kind of encoder for a policy's critics: its network's `make_encoder`, if it has one."""
    usual = Remembering if hasattr(network, "initial_state") else Flat
    return getattr(network, "make_encoder", usual)


def remembers(network: nn.Module) -> bool:
    """Whether a network has a state of its own, or an encoder that reads the history."""
    encoders = (part for part in network.modules() if isinstance(part, Encoder))
    return hasattr(network, "initial_state") or any(part.remembers for part in encoders)
