"""Acting on a few observations at a time, through a NumPy program traced from the network.

At such sizes a call through PyTorch takes longer than the steps of a light environment. Only draws
come from here; every score and gradient is the policy's own. A program is compared with its policy
before each batch, and PyTorch acts wherever there is none that agrees.
"""

import math
from contextlib import suppress
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch
from gymnasium import spaces
from numpy.typing import NDArray
from torch import Tensor
from torch.distributions import Categorical, Independent, Normal

from cvar_torch.arrays import Floats, Indices
from cvar_torch.errors import NumericalError
from cvar_torch.policies import Inputs, Policy
from cvar_torch.policies.actions import BoxActions
from cvar_torch.sampling.gym.tracing import Program, Untraceable
from cvar_torch.sampling.steps.encoding import Encoder
from cvar_torch.sampling.steps.kernels import pick

Array = NDArray[Any]
PROBES = 16
SHARES = np.linspace(-0.07, 1.13, PROBES)
"""The comparison is at these shares of each sum's range and of the time limit."""

_programs: WeakKeyDictionary[Policy, Program | None] = WeakKeyDictionary()


class Actor:
    """Draws as a policy does, from a generator of its own."""

    def __init__(self, policy: Policy, program: Program, encoder: Encoder, seed: int) -> None:
        self.policy, self.program, self.encoder = policy, program, encoder
        program.refresh()
        self.rng = np.random.default_rng(seed)
        self.sharpness, self.continuous = float(policy.sharpness), policy.spec.continuous
        self.space: Any = policy.spec.action_space
        if isinstance(policy.actions, BoxActions):
            self.exact = [tensor.numpy() for tensor in policy.actions.exact]

    @staticmethod
    def of(policy: Policy, observation: Array, seed: int) -> "Actor | None":
        """An actor that agrees with the policy around these observations, if there is one."""
        space, encoder = policy.spec.action_space, Encoder(policy)
        if not encoder.usable or isinstance(space, spaces.MultiDiscrete):
            return None
        if policy in _programs and _programs[policy] is None:
            return None
        points = _probe(policy, observation)
        true = policy(*map(torch.from_numpy, points))
        with suppress(Exception):  # A user's network may do anything that the tracer cannot.
            for program in filter(None, [_programs.get(policy)]):
                if (actor := Actor(policy, program, encoder, seed))._agrees(points, true):
                    return actor
            inputs = [torch.from_numpy(x) for x in (*points, encoder.dense(*points))]
            program = Program(partial(_network, policy), inputs)
            if (actor := Actor(policy, program, encoder, seed))._agrees(points, true):
                _programs[policy] = program
                return actor
        _programs[policy] = None
        return None

    def follow(self) -> "Actor | None":
        """Take up the policy's weights as they are now; None if they have been replaced."""
        self.program.refresh()
        return self if self.program.current else None

    def act(
        self, observation: Array, spent: Floats, step: Indices, mask: Array | None
    ) -> tuple[Array, Array]:
        """The draws, and the actions that they stand for."""
        (first, *rest), space = self._parameters(observation, spent, step, mask), self.space
        if not self.continuous:
            draw: Array = pick(first, self.rng.random(len(first)))
            return draw, (draw + space.start).astype(space.dtype, copy=False)
        draw = first + rest[0] * self.rng.standard_normal(first.shape, np.float32)
        if not math.isfinite(np.add.reduce(draw, None)):
            raise NumericalError("The policy's actions are NaN or infinite.")
        low, high, centre, radius = self.exact
        action = np.minimum(np.maximum(centre + radius * draw, low), high)
        action = action if space.dtype.kind == "f" else action.round()
        return draw, action.astype(space.dtype).reshape(-1, *space.shape)

    def _parameters(self, observation: Array, spent: Floats, step: Indices, mask: Any) -> Any:
        """The logits, masked and sharpened, or the means and standard deviations."""
        dense = self.encoder.dense(observation, spent, step)
        first, *rest = self.program.run(observation, spent, step, dense)
        if self.continuous:
            return first, rest[0] * (1 - self.sharpness) if self.sharpness else rest[0]
        if mask is not None:
            first = np.where(mask, first, -np.inf)
        if self.sharpness:
            least = first.max(1, keepdims=True) + np.log(self.sharpness)
            first = np.where(first >= least, first, -np.inf)
        return (first,)

    def _agrees(self, points: tuple[Array, Floats, Indices], true: Any) -> bool:
        ours = [torch.from_numpy(x) for x in self._parameters(*points, None)]
        if self.continuous:
            pairs = zip(ours, (true.mean, true.stddev), strict=True)
            close = all(torch.allclose(*pair, rtol=1e-4, atol=1e-5) for pair in pairs)
        else:
            close = torch.allclose(ours[0].softmax(1), true.logits.exp(), rtol=1e-3, atol=1e-6)
        return close and self.program.current


def _probe(policy: Policy, observation: Array) -> tuple[Array, Floats, Indices]:
    spec = policy.spec
    sums = [
        levels.low + levels.width * levels.size * np.roll(SHARES, 5 * place)
        for place, levels in enumerate(spec.all_levels)
    ]
    step = (np.abs(SHARES[::-1]) * (spec.horizon or 1)).astype(np.int64)
    spent = sums[0] if len(sums) == 1 else np.stack(sums, axis=1)
    return observation[np.arange(PROBES) % len(observation)], spent, step


def _network(
    policy: Policy, observation: Tensor, spent: Tensor, step: Tensor, dense: Tensor
) -> tuple[Tensor, ...]:
    """The network's logits, or its Normal's parameters, given the encoder's dense inputs."""
    spec = policy.spec
    if spec.states is None:
        size = spec.observation_size
        inputs = Inputs(spec, dense[:, :size], spent, step)
        vars(inputs).update(features=dense, context=dense[:, size:])
    else:
        inputs = Inputs(spec, observation, spent, step)
        vars(inputs).update(context=dense)
    output = policy.network(inputs)
    output = output.base_dist if isinstance(output, Independent) else output
    if isinstance(output, Normal) and type(output).sample is Normal.sample:
        return output.loc, output.scale
    if not isinstance(output, Tensor | Categorical):
        raise Untraceable(type(output).__name__)
    return (output if isinstance(output, Tensor) else output.logits,)
