"""Actions with discrete and continuous parts. A draw is a row of floats, the choices first."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution, Normal

from cvar_torch.errors import InputError
from cvar_torch.policies.actions import BoxActions, DiscreteActions, Joint
from cvar_torch.policies.encoders import Encoder, EncoderFactory, Flat
from cvar_torch.policies.gaussian import Gaussian
from cvar_torch.policies.inputs import Inputs
from cvar_torch.policies.mlp import MLP
from cvar_torch.policies.spec import Spec
from cvar_torch.policies.switch import SwitchedAmounts, SwitchedBox

FIXED_SPREAD = 0.6
"""The standard deviation around means that come without one."""


class Mixed(nn.Module):
    """An `MLP` for the discrete parts, beside a `Gaussian` for the others."""

    def __init__(
        self,
        spec: Spec,
        hidden: Sequence[int] = (64, 64),
        activation: str = "relu",
        encoder: EncoderFactory = Flat,
        **spread: float,
    ) -> None:
        super().__init__()
        choices, dials = spec.halves
        whole = partial(_encoder_for, spec, encoder)
        self.choices = MLP(choices, hidden, activation, whole)
        self.dials = Gaussian(dials, hidden, activation, encoder=whole, **spread)
        self.make_encoder = encoder

    def forward(self, inputs: Inputs) -> tuple[Tensor, Distribution]:
        """The logits, and the Normal."""
        return self.choices(inputs), self.dials(inputs)


def _encoder_for(spec: Spec, encoder: EncoderFactory, half: Spec) -> Encoder:
    """Each half's network sees the inputs of the whole, such as the history of both."""
    return encoder(spec)


class MixedActions(nn.Module):
    """`DiscreteActions` beside `BoxActions`. A mask's columns beyond the options mean nothing."""

    def __init__(self, spec: Spec) -> None:
        super().__init__()
        choices, dials = spec.halves
        self.choices, self.dials = DiscreteActions(choices), BoxActions(dials)
        self.count, self.width = len(spec.choices), spec.actions

    def distribution(self, output: Any, mask: Tensor | None, sharpness: Tensor | None) -> Joint:
        """The distribution of a draw. `[n, actions]` stands for logits and then Normals' means."""
        if isinstance(output, Tensor) and output.shape[1:] == (self.width,):
            logits, means = output.split([self.choices.width, self.dials.width], dim=1)
            output = logits, Normal(means, FIXED_SPREAD, validate_args=False)
        if not isinstance(output, tuple | list) or len(output) != 2:
            raise InputError(
                f"These actions are partly discrete, so the policy must return a pair: logits "
                f"[n, {self.choices.width}], and a distribution of shape [n, {self.dials.width}]. "
                "policy=auto does."
            )
        mask = None if mask is None else mask[:, : self.choices.width]
        choices = self.choices.distribution(output[0], mask, sharpness)
        return Joint(choices, self.dials.distribution(output[1], None, sharpness))

    def decode(self, draw: Tensor) -> Tensor:
        """The action as a row, in the policy's precision."""
        return self._both("decode", draw, draw.dtype)

    def numbers(self, draw: Tensor) -> Tensor:
        """`[n, actions]`: the action as a memory keeps it."""
        return self._both("numbers", draw, draw.dtype)

    def typed(self, draw: Tensor) -> Tensor:
        """The action as a row of doubles on the CPU."""
        return self._both("typed", draw, torch.float64)

    def _both(self, method: str, draw: Tensor, dtype: torch.dtype) -> Tensor:
        pairs = (self.choices, draw[:, : self.count].long()), (self.dials, draw[:, self.count :])
        return torch.cat([getattr(half, method)(own).to(dtype) for half, own in pairs], dim=1)


def actions_of(spec: Spec) -> DiscreteActions | BoxActions | MixedActions:
    """What decodes a spec's actions."""
    if spec.mixed:
        return MixedActions(spec)
    if spec.switch:
        return SwitchedBox(spec) if spec.continuous else SwitchedAmounts(spec)
    return BoxActions(spec) if spec.continuous else DiscreteActions(spec)
