"""The two ways into a running batch: to change its draws, and to see each step as it is taken."""

from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray
from torch import Tensor
from torch.distributions import Distribution

from cvar_torch.arrays import Floats, Indices
from cvar_torch.policies import Inputs
from cvar_torch.sampling.base import Episodes


class Proposals(Protocol):
    """Draws a rollout's actions and noise under importance sampling."""

    log_ratio: Floats

    def action(self, episode: Indices, inputs: Inputs, distribution: Distribution) -> Tensor:
        """A draw for each episode, given the policy's distribution."""

    def noise(self, episode: Indices, slot: int, noise: Tensor) -> Tensor:
        """The noise to hand a simulator: slot 0 is for `reset`, and t + 1 for step t."""


class Steps(NamedTuple):
    """One step of some episodes. `spent` and `step` are from before it."""

    episode: Indices
    observation: Tensor
    spent: Tensor
    step: Tensor
    draw: Tensor
    mask: Tensor | None
    cost: Floats
    """Discounted already, as `risk_costs` are."""
    risk_costs: Floats
    """`[n, k]`."""
    done: NDArray[np.bool_] | None
    """Whether the step was its episode's last, if the back end tells."""
    state: Tensor | None = None
    """That of the policy's memory, as `Policy.inputs` takes it."""


class Watcher:
    """Learns while episodes run. It may change the policy's weights, but not its normaliser.

    Its methods run without autograd, on the batch's own stream of PyTorch's generator.
    """

    copies: int | None = None
    """The most episodes that run at once. They are started together, as a chunk."""
    group = 1
    """This many successive episodes should share the environment's random numbers."""

    def begin(self, count: int) -> None:
        """A chunk of episodes, numbered from 0, is about to start."""

    def draw(self, episode: Indices, inputs: Inputs, distribution: Distribution) -> Tensor:
        """A draw for each episode, given the policy's distribution."""
        return distribution.sample()

    def stepped(self, steps: Steps) -> None:
        """Some episodes have taken a step."""

    def wants_part(self, steps: int) -> bool:
        """Whether to be handed the trace of the `steps` steps that it has not been handed yet."""
        return False

    def part(self, episodes: Episodes) -> None:
        """The episodes so far, with that trace. The chunk's own trace will lack these steps."""
