"""A multi-layer perceptron over the observation, `spent` and the step count."""

import threading
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn

from cvar_torch import checks
from cvar_torch.errors import InputError
from cvar_torch.policies.inputs import Inputs
from cvar_torch.policies.spec import Spec

ACTIVATIONS = {"relu": torch.relu_, "tanh": torch.tanh_, "silu": nn.functional.silu}
KINK_REACH = 1.5
"""In standard deviations of an observation."""
TILE = 1024
_scratch = threading.local()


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
        self.observed = spec.observation_size if spec.states is None else 0
        self.first = nn.Linear(dense, widths[0]) if dense else None
        self.layers = nn.ModuleList(nn.Linear(*pair) for pair in pairwise(widths))
        self.head = nn.Linear(widths[-1], outputs)
        with torch.no_grad():
            self.head.weight.mul_(0.01)
            self.head.bias.zero_()
            if self.embedding is not None:
                self.embedding.weight.mul_(0.5)

    @torch.no_grad()
    def spread_kinks(self) -> None:
        """Redraw the first layer so that its units switch on all over the observations' range.

        PyTorch's own draw is nearly flat there, so what is learned in one place moves all others.
        """
        if self.first is not None and self.observed:
            self.first.weight[:, : self.observed].normal_(std=self.observed**-0.5)
            self.first.bias.uniform_(-KINK_REACH, KINK_REACH)

    def forward(self, inputs: Inputs) -> Tensor:
        """`[n, outputs]`."""
        if self._suits_tiles(inputs):
            return self._in_tiles(inputs.features)
        activation = ACTIVATIONS[self.activation]
        x = None if self.embedding is None else self.embedding(inputs.observation)
        if self.first is not None:
            x = self.first(inputs.features) if x is None else x + self.first(inputs.context)
        assert x is not None
        for layer in self.layers:
            x = layer(activation(x))
        return self._head(activation(x)).T

    def _head(self, x: Tensor) -> Tensor:
        """`[outputs, n]`, since what follows is much faster along a long last dimension."""
        return torch.addmm(self.head.bias[:, None], self.head.weight, x.T)

    def _suits_tiles(self, inputs: Inputs) -> bool:
        if torch.is_grad_enabled() or torch.compiler.is_compiling() or self.embedding is not None:
            return False
        usual = inputs.dtype == torch.float32 and inputs.spent.is_cpu
        return usual and len(inputs) >= TILE and not torch.is_inference_mode_enabled()

    def _in_tiles(self, features: Tensor) -> Tensor:
        """`forward` through buffers that stay in the cache, which fresh tensors do not."""
        hidden: list[Any] = [self.first, *self.layers]
        size = TILE * max(layer.out_features for layer in hidden)
        if len(getattr(_scratch, "buffers", [()])[0]) < size:
            _scratch.buffers = torch.empty(2, size, dtype=torch.float32, device="cpu").unbind()
        weights = [(layer.weight.T, layer.bias) for layer in hidden]
        activation, outputs = ACTIVATIONS[self.activation], []
        for x in features.split(TILE):
            for depth, (weight, bias) in enumerate(weights):
                out = _scratch.buffers[depth % 2][: len(x) * len(bias)].view(len(x), -1)
                x = activation(torch.addmm(bias, x, weight, out=out))
            outputs.append(self._head(x))
        return torch.cat(outputs, dim=1).T


class MLP(Perceptron):
    """The logits of discrete actions."""

    def __init__(self, spec: Spec, hidden: Sequence[int] = (64, 64), activation: str = "relu"):
        if spec.continuous:
            raise InputError("policy=mlp needs discrete actions. Use policy=gaussian.")
        super().__init__(spec, spec.actions, hidden, activation)
