"""A multi-layer perceptron over the observation, `spent` and the step count."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn

from cvar_torch import checks
from cvar_torch.errors import InputError
from cvar_torch.policies.inputs import Inputs
from cvar_torch.policies.spec import Spec

ACTIVATIONS = {"relu": torch.relu_, "tanh": torch.tanh_, "silu": nn.functional.silu}


class Perceptron(nn.Module):
    """Hidden layers and a linear head that starts near zero.

    A discrete observation enters through an embedding, which equals a one-hot first layer.
    """

    def __init__(self, spec: Spec, outputs: int, hidden: Sequence[int], activation: str) -> None:
        super().__init__()
        if isinstance(hidden, str) or not isinstance(hidden, Sequence) or len(hidden) == 0:
            raise InputError(
                f"policy.hidden must be a list of widths like [64,64], not {hidden!r}."
            )
        widths = [checks.integer("each of policy.hidden", width, most=16_384) for width in hidden]
        self.activation = checks.choice("policy.activation", activation, ACTIVATIONS)
        self.embedding = None if spec.states is None else nn.Embedding(spec.states, widths[0])
        dense = spec.features if spec.states is None else spec.context_size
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
        activation = ACTIVATIONS[self.activation]
        x = None if self.embedding is None else self.embedding(inputs.observation)
        if self.first is not None:
            x = self.first(inputs.features) if x is None else x + self.first(inputs.context)
        assert x is not None
        for layer in self.layers:
            x = layer(activation(x))
        output: Tensor = self.head(activation(x))
        return output


class MLP(Perceptron):
    """The logits of discrete actions."""

    def __init__(self, spec: Spec, hidden: Sequence[int] = (64, 64), activation: str = "relu"):
        if spec.continuous:
            raise InputError("policy=mlp needs discrete actions. Use policy=gaussian.")
        super().__init__(spec, spec.actions, hidden, activation)
