"""A table of logits that a planner writes."""

import math

import torch
from torch import Tensor

from cvar_torch.policies.inputs import Inputs
from cvar_torch.policies.softmax import Softmax
from cvar_torch.policies.spec import Spec


class Planned(Softmax):
    """logits = plan[phase, state, levels] + a tabular softmax's terms, which gradients train."""

    plan: Tensor

    def __init__(self, spec: Spec) -> None:
        super().__init__(spec, tabular=True)
        self.sizes = [max(levels, 1) for levels, _ in self.by_sum]
        points = max(self.phases, 1) * spec.observation_size * math.prod(self.sizes)
        self.register_buffer("plan", torch.zeros(points, spec.actions))

    def forward(self, inputs: Inputs) -> Tensor:
        """The logits."""
        point = inputs.observation
        if self.phases:
            point = point + inputs.phase * inputs.spec.observation_size
        for level, size in zip(inputs.levels, self.sizes, strict=True):
            point = point * size + level
        return super().forward(inputs) + self.plan.index_select(0, point)

    @torch.no_grad()
    def take_over(self, other: Softmax) -> None:
        """See `Softmax.take_over`."""
        super().take_over(other)
        if isinstance(other, Planned):
            self.plan.copy_(other.plan.repeat_interleave(len(self.plan) // len(other.plan), 0))
