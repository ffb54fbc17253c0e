"""Antithetic exploration: where one episode of a pair does more, the other does less."""

import torch
from torch import Tensor
from torch.distributions import Distribution

from cvar_torch.arrays import Indices
from cvar_torch.policies import Spec
from cvar_torch.policies.drawing import drawn

STRETCH = 256
"""Noise is drawn for at least this many steps at a time."""


class Mirror:
    """The action noise of one chunk's episodes. Each is still an episode of the policy.

    The difference between a pair's advantages is then a central difference, which has the
    gradient's direction and less noise. That holds only for ordered actions of a fixed spread.
    """

    def __init__(self, spec: Spec, episodes: int) -> None:
        self.gaussian = spec.continuous
        width = (spec.actions if self.gaussian else len(spec.choices)) + spec.switch
        self.noise = torch.empty(0, episodes + episodes % 2, width)

    def draw(self, episode: Indices, step: Tensor, distribution: Distribution) -> Tensor:
        """Partners need not run at the same time, so the noise goes by episode and step."""
        steps = step.cpu().numpy()
        while steps.max() >= len(self.noise):
            self._extend()
        noise = torch.from_numpy(self.noise.numpy()[steps, episode])
        return drawn(distribution, noise.to(step.device))

    def _extend(self) -> None:
        steps, episodes, width = self.noise.shape
        shape = max(steps, STRETCH), episodes // 2, width
        first = torch.randn(shape) if self.gaussian else torch.rand(shape)
        pairs = torch.stack([first, -first if self.gaussian else 1 - first], dim=2)
        self.noise = torch.cat([self.noise, pairs.flatten(1, 2)])
