"""Action values: what is still to come of G, and of each limit's payoff."""

import copy
from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn

from cvar_torch import ranks
from cvar_torch.baselines.popart import preserve_outputs
from cvar_torch.policies import Encoder, Inputs
from cvar_torch.risk.state import Scalar, Stateful

MEMBERS = 2
UNIT_RATE = 0.02
"""The share of the way that the heads' units move to those of new targets."""
SMALLEST_SHARE = 1e-4
"""A head's scale stays above this share of its cost's unit, even while its targets are all 0."""


class Ensemble(nn.Module):
    """An encoder, then `MEMBERS` perceptrons that run as one batched product for each layer.

    The first layer is normalised, which bounds the values of actions that were never tried.
    """

    def __init__(self, encoder: Encoder, width: int, hidden: Sequence[int], outputs: int) -> None:
        """`width` is that of an action, if it is among the inputs."""
        super().__init__()
        self.encoder = encoder
        self.weights, self.biases = nn.ParameterList(), nn.ParameterList()
        for fan_in, fan_out in pairwise([encoder.width + width, *hidden, outputs]):
            reach = fan_in**-0.5
            self.weights.append(torch.empty(MEMBERS, fan_in, fan_out).uniform_(-reach, reach))
            self.biases.append(torch.empty(MEMBERS, 1, fan_out).uniform_(-reach, reach))
        self.layers = list(zip(self.weights, self.biases, strict=True))
        for parameter in self.layers[-1]:
            nn.init.zeros_(parameter)

    def forward(self, inputs: Inputs, action: Tensor | None = None) -> Tensor:
        """`[members, n, outputs]`."""
        x: Tensor = self.encoder(inputs)
        x = x if action is None else torch.cat([x, action.to(x.dtype)], dim=1)
        (weight, bias), *rest = self.layers
        x = torch.baddbmm(bias, x.expand(MEMBERS, -1, -1), weight)
        x = nn.functional.layer_norm(x, x.shape[-1:])
        for weight, bias in rest:
            x = torch.baddbmm(bias, x.relu_(), weight)
        return x


class ActionValues(Stateful):
    """An ensemble with a head for each cost, and a target network that lags behind it.

    The heads learn in units of their targets' spread.
    """

    rounds = Scalar()
    centre: Tensor
    scale: Tensor
    smallest: Tensor

    def __init__(
        self,
        encoder: Encoder,
        width: int,
        hidden: Sequence[int],
        choices: int,
        units: Sequence[float],
    ) -> None:
        """`choices` counts the discrete actions, and `units` are typical sizes of the costs."""
        super().__init__()
        self.shape = choices + (choices > 1), len(units)
        self.online = Ensemble(encoder, width, hidden, self.shape[0] * len(units))
        self.target = copy.deepcopy(self.online).requires_grad_(False)
        self.register_buffer("centre", torch.zeros(len(units)))
        self.register_buffer("smallest", SMALLEST_SHARE * torch.tensor(units).float())
        self.register_buffer("scale", self.smallest.clone())

    def forward(self, inputs: Inputs, action: Tensor | None = None, target: bool = False) -> Tensor:
        """`[members, n, choices, heads]`, in the heads' units."""
        ensemble = self.target if target else self.online
        output: Tensor = ensemble(inputs, action).unflatten(2, self.shape)
        # Discrete actions share a term, so that each learns from the others' steps.
        return output if self.shape[0] == 1 else output[:, :, 1:] + output[:, :, :1]

    def in_costs(self, values: Tensor) -> Tensor:
        """From the heads' units to the costs'."""
        return torch.addcmul(self.centre, self.scale, values)

    @torch.no_grad()
    def standardise(self, targets: Tensor) -> Tensor:
        """Move the units towards those of every process's `[n, heads]`, and express it in them."""
        self.rounds += 1
        rate, moments = max(UNIT_RATE, 1 / self.rounds), torch.var_mean(targets, 0, correction=0)
        ranks.add_up(moments)
        shift = moments[1] / ranks.size() - self.centre
        variance = torch.lerp(self.scale**2, moments[0] / ranks.size(), rate)
        scale = (variance + rate * (1 - rate) * shift**2).sqrt().maximum(self.smallest)
        ratio = (self.scale / scale).repeat(self.shape[0])
        for ensemble in (self.online, self.target):
            weight, bias = ensemble.layers[-1]
            preserve_outputs(weight, bias, ratio, -rate * shift / scale)
        self.centre += rate * shift
        self.scale.copy_(scale)
        return (targets - self.centre) / scale

    @torch.no_grad()
    def follow(self, rate: float) -> None:
        """Move the target network a share `rate` of the way to the online one."""
        for old, new in zip(self.target.parameters(), self.online.parameters(), strict=True):
            old.lerp_(new, rate)
