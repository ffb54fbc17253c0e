"""The built-in networks in NumPy, to act on a few observations at a time.

At such sizes a call through PyTorch takes longer than the steps of a light environment. Only draws
come from here; every score and gradient is the policy's own. An actor is compared with its policy
before each use, and dropped if they differ.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from numpy.typing import NDArray
from torch import Tensor

from cvar_torch.arrays import Floats, Indices
from cvar_torch.envs.table import EDGE_TOLERANCE
from cvar_torch.errors import NumericalError
from cvar_torch.policies import MLP, Gaussian, Policy, Softmax
from cvar_torch.policies.gaussian import REACH
from cvar_torch.policies.softmax import BAND
from cvar_torch.policies.spec import PHASES
from cvar_torch.sampling.steps.encoding import Encoder
from cvar_torch.sampling.steps.kernels import pick

Array = NDArray[Any]
Network = Callable[[Array, Floats, Indices], Array]
"""From observations, `spent` and steps to logits or unsquashed means."""

ACTIVATIONS: dict[str, Callable[[Array], Array]] = {
    "relu": lambda x: np.maximum(x, 0, out=x),
    "tanh": lambda x: np.tanh(x, out=x),
}
PROBES = 16


class Actor:
    """Draws as a policy does, from a generator of its own."""

    def __init__(self, policy: Policy, network: Network, seed: int) -> None:
        self.policy, self.network, self.rng = policy, network, np.random.default_rng(seed)
        self.sharpness, self.continuous = float(policy.sharpness), policy.spec.continuous
        self.buffers = {name: _array(value) for name, value in policy.actions.named_buffers()}
        self.shape = (-1, *(policy.spec.action_space.shape or ()))

    @staticmethod
    def of(policy: Policy, observation: Array, seed: int) -> "Actor | None":
        """An actor that agrees with the policy on these observations, if there is one."""
        space = policy.spec.action_space
        real = isinstance(space, spaces.Box) and np.issubdtype(space.dtype, np.floating)
        usual = policy.device.type == "cpu" and policy.sharpness.dtype == torch.float32
        if not (usual and (real or isinstance(space, spaces.Discrete))):
            return None
        network = _network(policy)
        actor = None if network is None else Actor(policy, network, seed)
        return actor if actor is not None and actor._agrees(observation) else None

    def act(
        self, observation: Array, spent: Floats, step: Indices, mask: Array | None
    ) -> tuple[Array, Array]:
        """The draws, and the actions that they stand for."""
        output, ends = self._output(observation, spent, step, mask), self.buffers
        if not self.continuous:
            draw: Array = pick(output, self.rng.random(len(output)))
            return draw, draw + ends["start"]
        draw = output + self.std * self.rng.standard_normal(output.shape, np.float32)
        if not np.isfinite(draw.sum()):
            raise NumericalError("The policy's actions are NaN or infinite.")
        action = np.maximum(ends["centre"] + ends["radius"] * draw, ends["low"])
        return draw, np.minimum(action, ends["high"]).reshape(self.shape)

    def _output(self, observation: Array, spent: Floats, step: Indices, mask: Any) -> Array:
        """The logits, masked and sharpened, or the means."""
        output = self.network(observation, spent, step)
        if self.continuous:
            return np.where(self.bounded, REACH * np.tanh(output / REACH), output)
        if mask is not None:
            output = np.where(mask, output, -np.inf)
        if self.sharpness:
            least = output.max(1, keepdims=True) + np.log(self.sharpness)
            output = np.where(output >= least, output, -np.inf)
        return output

    def _agrees(self, observation: Array) -> bool:
        spec, share = self.policy.spec, np.linspace(-0.07, 1.13, PROBES)
        observation = observation[np.arange(PROBES) % len(observation)]
        spent = spec.levels.low + spec.levels.width * spec.levels.size * share
        step = (np.abs(share[::-1]) * (spec.horizon or 1)).astype(np.int64)
        true: Any = self.policy(*map(torch.from_numpy, (observation, spent, step)))
        if self.continuous:
            self.std = _array(true.stddev[0])
            self.bounded = _array(self.policy.network.get_buffer("bounded"))
        ours = torch.from_numpy(self._output(observation, spent, step, None))
        if self.continuous:
            same_spread = bool((true.stddev == true.stddev[0]).all())
            return same_spread and torch.allclose(ours, true.mean, rtol=1e-4, atol=1e-4)
        return torch.allclose(ours.softmax(1), true.logits.exp(), rtol=1e-3, atol=1e-6)


def _network(policy: Policy) -> Network | None:
    network: Any = policy.network
    if type(network) is Softmax and network.tabular:
        return _tabular(policy, network)
    if type(network) in (MLP, Gaussian):
        perceptron = network if type(network) is MLP else network.mean
        if perceptron.activation in ACTIVATIONS and perceptron.first is not None:
            return _perceptron(policy, perceptron)
    return None


def _tabular(policy: Policy, softmax: Softmax) -> Network:
    (low, width, size), (levels, bands, phases) = policy.spec.levels, softmax.layout
    terms = _array(softmax.terms).reshape(policy.spec.states or 1, -1, policy.spec.actions)
    by_level = terms[:, :1] + terms[:, 1 : 1 + levels] if levels else terms[:, :1]
    if bands:
        by_level += terms[:, 1 + levels + np.arange(levels) // BAND]
    by_phase, rate = terms[:, 1 + levels + bands :], np.float32(PHASES / (policy.spec.horizon or 1))
    edges = low + width * (np.arange(1, size if levels else 1) - EDGE_TOLERANCE)

    def network(observation: Array, spent: Floats, step: Indices) -> Array:
        logits: Array = by_level[observation, edges.searchsorted(spent, "right")]
        if phases:
            phase = (step.astype(np.float32) * rate).astype(np.int64)
            logits += by_phase[observation, np.minimum(phase, PHASES - 1)]
        return logits

    return network


def _perceptron(policy: Policy, perceptron: Any) -> Network:
    encoder, activation = Encoder(policy), ACTIVATIONS[perceptron.activation]
    embedding = None if perceptron.embedding is None else _array(perceptron.embedding.weight)
    first, *rest = (
        (np.ascontiguousarray(_array(layer.weight).T), _array(layer.bias))
        for layer in (perceptron.first, *perceptron.layers, perceptron.head)
    )

    def network(observation: Array, spent: Floats, step: Indices) -> Array:
        x: Array = encoder.dense(observation, spent, step).dot(first[0])
        x += first[1]
        if embedding is not None:
            x += embedding[observation]
        for weight, bias in rest:
            x = activation(x).dot(weight)
            x += bias
        return x

    return network


def _array(tensor: Tensor) -> Array:
    return tensor.detach().numpy()
