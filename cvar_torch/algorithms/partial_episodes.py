"""Sampling step by step for PPO, which may update its policy in the course of long episodes."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.distributions import Distribution

from cvar_torch import ranks
from cvar_torch.algorithms.base import Algorithm
from cvar_torch.algorithms.mirroring import Mirror
from cvar_torch.arrays import Indices
from cvar_torch.policies import Inputs, Spec
from cvar_torch.sampling.base import Episodes
from cvar_torch.sampling.steps.hooks import Watcher
from cvar_torch.sampling.steps.rollout import StepSampler


@dataclass
class PartialEpisodes(Watcher):
    """Running episodes hand their latest steps to `learn`, every `steps` steps of this process.

    All processes must update together, so the first whose episodes end stops the parts for all.
    """

    steps: float
    learn: Callable[[Episodes], None]
    group: int = 1
    mirrored: Spec | None = None
    """The policy's spec, if the episodes of a pair explore in opposite directions."""

    def sample(self, algorithm: Algorithm, count: int) -> Iterator[Episodes]:
        """As `experience.sample`, less the steps handed over. It keeps up the forecast of costs."""
        sampler, forecast = algorithm.sampler, algorithm.lagrangian.forecast
        assert isinstance(sampler, StepSampler)
        seed, shift = algorithm.batch_seed(), algorithm.shift and algorithm.shift.in_use
        for episodes in sampler.sample(algorithm.policy, count, seed, True, shift, self):
            if math.isfinite(self.steps):
                ranks.largest(1)
            self.steps = math.inf
            forecast.add(episodes)
            if forecast.remainder is None:
                forecast.update(1.0)
            yield episodes

    def begin(self, count: int) -> None:
        """See `Watcher.begin`."""
        self._mirror = Mirror(self.mirrored, count) if self.mirrored else None

    def draw(self, episode: Indices, inputs: Inputs, distribution: Distribution) -> Tensor:
        """See `Watcher.draw`."""
        if self._mirror is None:
            return distribution.sample()
        return self._mirror.draw(episode, inputs.step, distribution)

    def wants_part(self, steps: int) -> bool:
        """See `Watcher.wants_part`."""
        if steps >= self.steps and ranks.largest(0):
            self.steps = math.inf
        return steps >= self.steps

    def part(self, episodes: Episodes) -> None:
        """See `Watcher.part`."""
        with torch.enable_grad():
            self.learn(episodes)
