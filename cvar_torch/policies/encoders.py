"""The first part of a network, which turns decision points into rows of numbers."""

from collections.abc import Callable

from torch import Tensor, nn

from cvar_torch.policies.inputs import Inputs
from cvar_torch.policies.spec import Spec


class Encoder(nn.Module):
    """Is built from a `Spec`, and maps `Inputs` to `[n, width]`."""

    width: int


EncoderFactory = Callable[[Spec], Encoder]


class Flat(Encoder):
    """`Inputs.features` as they are."""

    def __init__(self, spec: Spec) -> None:
        super().__init__()
        self.width = spec.features

    def forward(self, inputs: Inputs) -> Tensor:
        """`[n, width]`."""
        return inputs.features


def encoder_of(network: nn.Module) -> EncoderFactory:
    """The kind of encoder for a policy's critics: its network's `make_encoder`, if it has one."""
    return getattr(network, "make_encoder", Flat)
