"""Storing steps as they are taken, and exploring with noise that lasts."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, Normal

from cvar_torch.algorithms.replay.memory import Memory
from cvar_torch.arrays import Indices
from cvar_torch.policies import Inputs
from cvar_torch.sampling.steps.hooks import Steps, Watcher


class Storing(Watcher):
    """Puts each step into the memory, then tells `learn` how many there were."""

    def __init__(self, memory: Memory, learn: Callable[[int], None], copies: int) -> None:
        self.memory, self.learn, self.copies = memory, learn, copies

    def begin(self, count: int) -> None:
        """See `Watcher.begin`."""
        self.memory.begin(count)

    def stepped(self, steps: Steps) -> None:
        """See `Watcher.stepped`."""
        self.memory.add(steps)
        self.learn(len(steps.episode))


class Wandering(Storing):
    """Also correlates a Normal's noise over time, since independent pushes cancel out.

    Each draw by itself keeps the policy's distribution. A share of the episodes wander, each with
    noise that lasts for its own number of steps, up to `steps`.
    """

    def __init__(self, plain: Storing, width: int, share: float, steps: float) -> None:
        super().__init__(plain.memory, plain.learn, plain.copies or 1)
        self.width, self.share, self.steps = width, share, steps

    def begin(self, count: int) -> None:
        """See `Watcher.begin`."""
        super().begin(count)
        self._count, self._noise = count, torch.zeros(0)

    def draw(self, episode: Indices, inputs: Inputs, distribution: Distribution) -> Tensor:
        """See `Watcher.draw`."""
        normal = distribution.base_dist if isinstance(distribution, Independent) else distribution
        if not isinstance(normal, Normal):
            return distribution.sample()
        if not len(self._noise):  # Only here is PyTorch's generator the batch's own.
            wanders, power = torch.rand(2, self._count, 1)
            self._kept = (wanders < self.share) * (1 - self.steps ** -(2 * power).clamp(max=1))
            self._fresh = (1 - self._kept**2).sqrt()
            self._noise = torch.randn(self._count, self.width)
        self._noise.mul_(self._kept).addcmul_(self._fresh, torch.randn_like(self._noise))
        return torch.addcmul(normal.loc, normal.scale, self._noise[torch.from_numpy(episode)])
