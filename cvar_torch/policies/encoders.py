"""The first part of a network, which turns decision points into rows of numbers."""

from collections.abc import Callable

from torch import Tensor, nn

from cvar_torch.policies.inputs import Inputs
from cvar_torch.policies.spec import Spec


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


def remembers(network: nn.Module) -> bool:
    """Whether a network has a state of its own, or an encoder that reads the history."""
    encoders = (part for part in network.modules() if isinstance(part, Encoder))
    return hasattr(network, "initial_state") or any(part.remembers for part in encoders)
