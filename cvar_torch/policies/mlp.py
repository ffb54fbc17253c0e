"""A multi-layer perceptron over the observation, `spent` and the step count."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn

from cvar_torch import checks
from cvar_torch.errors import InputError
from cvar_torch.policies.amounts import Amounts
from cvar_torch.policies.encoders import EncoderFactory, Flat
from cvar_torch.policies.inputs import Inputs
from cvar_torch.policies.spec import Spec
from cvar_torch.policies.switch import switch_logit

ACTIVATIONS = {"relu": torch.relu_, "tanh": torch.tanh_, "silu": nn.functional.silu}
KINK_REACH = 1.5
"""In standard deviations of an observation."""


class Perceptron(nn.Module):
    """An encoder, then hidden layers and a linear head that starts near zero.

    A flat, discrete observation enters through an embedding, which equals a one-hot first layer.
    """

    def __init__(
        self,
        spec: Spec,
        outputs: int,
        hidden: Sequence[int],
        activation: str,
        encoder: EncoderFactory = Flat,
    ) -> None:
        super().__init__()
        if isinstance(hidden, str) or not isinstance(hidden, Sequence) or len(hidden) == 0:
            raise InputError(
                f"policy.hidden must be a list of widths like [64,64], not {hidden!r}."
            )
        widths = [checks.integer("each of policy.hidden", width, most=16_384) for width in hidden]
        self.activation = checks.choice("policy.activation", activation, ACTIVATIONS)
        self.make_encoder, self.encoder = encoder, encoder(spec)
        flat = isinstance(self.encoder, Flat)
        self.embedding = nn.Embedding(spec.states, widths[0]) if flat and spec.states else None
        dense = self.encoder.width if self.embedding is None else spec.context_size
        self.ramps = spec.ramps
        self.observed = spec.observation_size if flat and spec.states is None else 0
        self.observed = self.observed or getattr(self.encoder, "observed", 0)
        self.first = nn.Linear(dense, widths[0]) if dense else None
        self.layers = nn.ModuleList(nn.Linear(*pair) for pair in pairwise(widths))
        self.head = nn.Linear(widths[-1], outputs)
        with torch.no_grad():
            self.head.weight.mul_(0.01)
            self.head.bias.zero_()
            if self.embedding is not None:
                self.embedding.weight.mul_(0.5)

    def forward(self, inputs: Inputs) -> Tensor:
        """`[n, outputs]`."""
        activation, first, head = ACTIVATIONS[self.activation], self.first, self.head
        x = None if self.embedding is None else self.embedding(inputs.observation)
        if first is not None:
            x = first.forward(self.encoder(inputs)) if x is None else x + first(inputs.context)
        assert x is not None
        for layer in self.layers:
            x = layer.forward(activation(x))
        # What follows is much faster if the outputs lie along the last dimension in memory.
        return torch.addmm(head.bias.unsqueeze(1), head.weight, activation(x).t()).t()


@torch.no_grad()
def spread_kinks(module: nn.Module) -> None:
    """Redraw each perceptron's first layer, so that its units switch on all over the observations.

    PyTorch's own draw is nearly flat there, so what is learned in one place moves all others.
    It starts blind to `spent`, since the few episodes that spend much would be slow to undo a draw.
    """
    for part in module.modules():
        if isinstance(part, Perceptron) and part.first is not None and part.observed:
            part.first.weight[:, : part.observed].normal_(std=part.observed**-0.5)
            part.first.weight[:, part.observed : part.observed + part.ramps] = 0
            part.first.bias.uniform_(-KINK_REACH, KINK_REACH)


class MLP(Perceptron):
    """The logits of discrete actions."""

    switch = False

    def __init__(
        self,
        spec: Spec,
        hidden: Sequence[int] = (64, 64),
        activation: str = "relu",
        encoder: EncoderFactory = Flat,
    ) -> None:
        if spec.mixed:
            raise InputError("policy=mlp needs actions that are all discrete. Use policy=auto.")
        if spec.continuous:
            raise InputError("policy=mlp needs discrete actions. Use policy=gaussian.")
        amounts = Amounts(spec) if spec.amounts else None
        outputs = spec.actions if amounts is None else amounts.inputs
        super().__init__(spec, outputs + spec.switch, hidden, activation, encoder)
        self.amounts, self.switch = amounts, spec.switch

    def forward(self, inputs: Inputs) -> Any:
        """`[n, actions]`; with a switch, its logit and those."""
        output = super().forward(inputs)
        if self.amounts is None:
            return output
        if self.switch:
            return switch_logit(output), self.amounts.forward(output[:, :-1])
        return self.amounts.forward(output)
