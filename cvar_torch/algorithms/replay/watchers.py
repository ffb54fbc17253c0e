"""Storing steps as they are taken, and exploring with noise that lasts."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, Normal

from cvar_torch.algorithms.replay.buffer import ReplayBuffer
from cvar_torch.arrays import Indices
from cvar_torch.policies import Inputs
from cvar_torch.sampling.steps.hooks import Steps, Watcher

LONGEST_NOISE = 20.0
"""In steps."""


class Storing(Watcher):
    """Puts each step into the buffer, then tells `learn` how many there were.

    In a share `wandering` of the episodes a Normal's noise is correlated over time, since
    independent pushes cancel out. Each draw by itself keeps the policy's distribution.
    """

    def __init__(
        self, buffer: ReplayBuffer, learn: Callable[[int], None], copies: int, wandering: float
    ) -> None:
        self.buffer, self.learn, self.copies, self.wandering = buffer, learn, copies, wandering

    def begin(self, count: int) -> None:
        """See `Watcher.begin`."""
        self.buffer.begin(count)
        self._count, self._noise = count, torch.zeros(0)

    def draw(self, episode: Indices, inputs: Inputs, distribution: Distribution) -> Tensor:
        """See `Watcher.draw`."""
        normal = distribution.base_dist if isinstance(distribution, Independent) else distribution
        if self.wandering <= 0 or not isinstance(normal, Normal):
            return distribution.sample()
        if not len(self._noise):  # Only here is PyTorch's generator the batch's own.
            wanders, power = torch.rand(2, self._count, 1)
            lasting = 1 - LONGEST_NOISE ** -(2 * power).clamp(max=1)
            self._kept = (wanders < self.wandering) * lasting
            self._fresh = (1 - self._kept**2).sqrt()
            self._noise = torch.randn(self._count, normal.loc.shape[1])
        self._noise.mul_(self._kept).addcmul_(self._fresh, torch.randn_like(self._noise))
        noise = self._noise[torch.from_numpy(episode)].to(normal.loc)
        return torch.addcmul(normal.loc, normal.scale, noise)

    def stepped(self, steps: Steps) -> None:
        """See `Watcher.stepped`."""
        self.buffer.add(steps)
        self.learn(len(steps.episode))
