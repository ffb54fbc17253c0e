"""The weighted average of the iterates."""

import torch
from torch import Tensor, nn

from cvar_torch import checks
from cvar_torch.risk.state import Scalar, Stateful


class IterateAverage(Stateful):
    """sum(a_k theta_k) / sum(a_k), with a_k = k ** power."""

    total = Scalar()
    mean: Tensor

    def __init__(self, module: nn.Module, power: float) -> None:
        super().__init__()
        self.power = checks.number("algorithm.average_power", power, least=0, most=10)
        self.register_buffer("mean", _flat(module).clone())

    def add(self, module: nn.Module, k: int) -> None:
        """Take in iterate `k`, counted from 1."""
        weight = float(k) ** self.power
        self.total = total = self.total + weight
        self.mean.lerp_(_flat(module), weight / total)

    def restart(self) -> None:
        """Forget the iterates so far, as soon as another is added."""
        self.total = 0.0

    def write_to(self, module: nn.Module) -> None:
        """Set a module's parameters to the average."""
        nn.utils.vector_to_parameters(self.mean.clone(), module.parameters())


@torch.no_grad()
def _flat(module: nn.Module) -> Tensor:
    return nn.utils.parameters_to_vector(module.parameters())
