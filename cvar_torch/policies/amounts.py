"""Logits for discrete actions that are amounts, such as units to order."""

import torch
from torch import Tensor, nn

from cvar_torch.policies.spec import Spec

FIRST_SPREAD = 0.6
"""The standard deviation of a new policy's actions, in units of their radius."""


class Amounts(nn.Module):
    """A Gaussian bump over each amount's options, so that neighbours learn from each other.

    Its width is not learned, since it would close on a poor choice. `Policy.sharpness` narrows it.
    """

    position: Tensor
    part: Tensor
    free: Tensor

    def __init__(self, spec: Spec, std: float = FIRST_SPREAD) -> None:
        super().__init__()
        position, part = torch.zeros(spec.actions), torch.zeros(spec.amounts, spec.actions)
        rows, first = iter(part), 0
        for options, scale in zip(spec.choices, spec.action_scales, strict=True):
            if scale is not None:
                own = slice(first, first + options)
                position[own], next(rows)[own] = (torch.arange(options) - scale[0]) / scale[1], 1
            first += options
        self.register_buffer("position", position / std, persistent=False)
        self.register_buffer("part", part / std, persistent=False)
        free = (part.sum(0) == 0).nonzero() == torch.arange(spec.actions)
        self.register_buffer("free", free.float(), persistent=False)
        self.inputs = len(self.part) + len(self.free)

    def forward(self, output: Tensor) -> Tensor:
        """`[n, actions]`, from `[n, inputs]`: each amount's mean, then the other parts' logits."""
        amounts = len(self.part)
        logits = (self.position - output[:, :amounts] @ self.part).square() / -2
        return logits + output[:, amounts:] @ self.free if len(self.free) else logits
