"""A Gaussian MLP for `Box` actions."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from gymnasium.spaces import Box
from torch import nn

from cvar_torch import checks
from cvar_torch.errors import InputError
from cvar_torch.policies.actions import BoxActions, HeldNormal
from cvar_torch.policies.amounts import FIRST_SPREAD
from cvar_torch.policies.encoders import EncoderFactory, Flat
from cvar_torch.policies.inputs import Inputs
from cvar_torch.policies.mlp import Perceptron
from cvar_torch.policies.spec import Spec
from cvar_torch.policies.switch import switch_logit

REACH = 1.3
"""A bounded mean can pass a bound, so the bound is taken surely, but not so far that it sticks."""


SPREAD_RATE = 5.0
"""The log standard deviation is one parameter, not a layer, so it takes larger steps."""
LEAST_GROWTH = -7.0
"""The log standard deviation falls at most this far from its first value."""


class Gaussian(nn.Module):
    """Normal(mean(inputs), std), in units where the bounds are -1 and 1.

    `Policy` clips a draw to the bounds. The score is that of the draw, so it stays exact.
    """

    bounded: torch.Tensor
    """Whether a dimension has two bounds, and those are its units."""
    ends: torch.Tensor
    switch = False

    def __init__(
        self,
        spec: Spec,
        hidden: Sequence[int] = (64, 64),
        activation: str = "relu",
        std: float = FIRST_SPREAD,
        encoder: EncoderFactory = Flat,
    ) -> None:
        super().__init__()
        space = spec.action_space
        if not isinstance(space, Box):
            raise InputError("policy=gaussian needs Box actions. Use policy=mlp or policy=auto.")
        self.mean = Perceptron(spec, spec.actions + spec.switch, hidden, activation, encoder)
        self.make_encoder, self.switch = encoder, spec.switch
        self.std = checks.number("policy.std", std, above=0)
        self.spread = nn.Parameter(torch.full((spec.actions,), -1e-6))
        bounded = torch.as_tensor(space.bounded_below & space.bounded_above).flatten()
        if spec.action_scales:
            bounded = bounded & torch.tensor([scale is None for scale in spec.action_scales])
        low, high, centre, radius = BoxActions(spec).exact
        ends = ((torch.stack([low, high]) - centre) / radius).nan_to_num(0.0)
        ends = (ends + (REACH - 1) * torch.tensor([[-1], [1]])).clamp(-1e30, 1e30).float()
        self.register_buffer("bounded", bounded, persistent=False)
        self.register_buffer("ends", ends, persistent=False)
        self.all_bounded = bool(bounded.all())
        self.factors = torch.tensor([REACH, -SPREAD_RATE, self.std], dtype=torch.float32).unbind()
        """As tensors, since PyTorch converts a Python number anew in every operation."""

    def forward(self, inputs: Inputs) -> Any:
        """The Normal of each dimension; with a switch, its logit and that."""
        raw = self.mean.forward(inputs)
        return (switch_logit(raw), self._normal(raw[:, :-1])) if self.switch else self._normal(raw)

    def _normal(self, raw: torch.Tensor) -> HeldNormal:
        reach, rate, std = self.factors
        # Clipping makes spread nearly free, so between bounds it may not grow. It is reflected
        # from its first value, since past a clamp it would have no gradient to return by.
        mean, growth = (raw / reach).tanh_() * reach, self.spread.abs().mul_(rate)
        if not self.all_bounded:
            mean = torch.where(self.bounded, mean, raw)
            growth = torch.where(self.bounded, growth, self.spread * SPREAD_RATE)
        normal = HeldNormal(mean, growth.clamp(min=LEAST_GROWTH).exp_() * std)
        if torch.is_grad_enabled():
            normal.barrier = -(raw - raw.detach().clamp(*self.ends)).abs().sum(1)
        return normal

    @torch.no_grad()
    def widen_to(self, least: float) -> None:
        """Raise each standard deviation that is below `least`, though not above its first value."""
        room = max(math.log(self.std / least), 1e-5) / SPREAD_RATE
        self.spread.clamp_(min=-room)
        self.spread.copy_(torch.where(self.bounded, self.spread.clamp(max=room), self.spread))
