"""Action values: what is still to come of G, and of each limit's payoff."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn

MEMBERS = 2
SMALLEST_SHARE = 1e-4
"""A head's scale stays above this share of its cost's unit, even while its targets are all 0."""


class Ensemble(nn.Module):
    """`MEMBERS` perceptrons, run as one batched product for each layer.

    The first layer is normalised, which bounds the values of actions that were never tried.
    """

    def __init__(self, inputs: int, hidden: Sequence[int], outputs: int) -> None:
        super().__init__()
        self.weights, self.biases = nn.ParameterList(), nn.ParameterList()
        for fan_in, fan_out in pairwise([inputs, *hidden, outputs]):
            reach = fan_in**-0.5
            self.weights.append(torch.empty(MEMBERS, fan_in, fan_out).uniform_(-reach, reach))
            self.biases.append(torch.empty(MEMBERS, 1, fan_out).uniform_(-reach, reach))
        self.layers = list(zip(self.weights, self.biases, strict=True))
        for parameter in self.layers[-1]:
            nn.init.zeros_(parameter)

    def forward(self, x: Tensor) -> Tensor:
        """From `[n, inputs]` to `[members, n, outputs]`."""
        (weight, bias), *rest = self.layers
        x = torch.baddbmm(bias, x.expand(MEMBERS, -1, -1), weight)
        x = nn.functional.layer_norm(x, x.shape[-1:])
        for weight, bias in rest:
            x = torch.baddbmm(bias, x.relu_(), weight)
        return x


class ActionValues(nn.Module):
    """An ensemble with a head for each cost, and a lagging copy that gives the targets.

    The heads learn in units of their targets' spread. When the units move, the last layer moves
    against them, so that no value changes (PopArt).
    """

    centre: Tensor
    scale: Tensor
    smallest: Tensor

    def __init__(self, inputs: int, hidden: Sequence[int], choices: int, units: Tensor) -> None:
        """`choices` is the number of discrete actions, or 1 if the action is among the inputs."""
        super().__init__()
        self.shape = choices + (choices > 1), len(units)
        self.online, self.lagging = (
            Ensemble(inputs, hidden, self.shape[0] * len(units)) for _ in range(2)
        )
        self.lagging.requires_grad_(False).load_state_dict(self.online.state_dict())
        self.register_buffer("centre", torch.zeros_like(units))
        self.register_buffer("smallest", SMALLEST_SHARE * units)
        self.register_buffer("scale", self.smallest.clone())

    def forward(self, x: Tensor, lagging: bool = False) -> Tensor:
        """`[members, n, choices, heads]`, in the heads' units."""
        output: Tensor = (self.lagging if lagging else self.online)(x).unflatten(2, self.shape)
        # Discrete actions share a term, so that each learns from the others' steps.
        return output if self.shape[0] == 1 else output[:, :, 1:] + output[:, :, :1]

    def in_costs(self, values: Tensor) -> Tensor:
        """From the heads' units to the costs'."""
        return torch.addcmul(self.centre, self.scale, values)

    @torch.no_grad()
    def standardise(self, targets: Tensor, rate: float) -> Tensor:
        """Move the units a share `rate` towards those of `[n, heads]`, and express it in them."""
        shift = targets.mean(0) - self.centre
        variance = torch.lerp(self.scale**2, targets.var(0, correction=0), rate)
        scale = (variance + rate * (1 - rate) * shift**2).sqrt().maximum(self.smallest)
        ratio = (self.scale / scale).repeat(self.shape[0])
        for ensemble in (self.online, self.lagging):
            weight, bias = ensemble.layers[-1]
            weight *= ratio
            bias *= ratio
            bias[..., : len(scale)] -= rate * shift / scale
        self.centre += rate * shift
        self.scale.copy_(scale)
        return (targets - self.centre) / scale

    @torch.no_grad()
    def follow(self, rate: float) -> None:
        """Move the lagging copy a share `rate` of the way to the online one."""
        for old, new in zip(self.lagging.parameters(), self.online.parameters(), strict=True):
            old.lerp_(new, rate)
