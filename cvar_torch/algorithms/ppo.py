"""PPO under a CVaR limit."""

import math

from cvar_torch import checks
from cvar_torch.algorithms.mini_batch import MiniBatch
from cvar_torch.sampling.base import Credit, Objective, Pace, Sampler
from cvar_torch.schedules import Decay

SHRINKAGE = 2.0
"""A tabular policy's own terms for levels and phases decay at this times the temperature.

Adam takes full steps on the noise of a few visits, and PPO takes many of them from each batch.
"""


class PPO(MiniBatch):
    """PG-CVaR-mB with several clipped updates from each batch, for slow simulators.

    The limited quantity is the same: E v(xi, C) of the undiscounted episode cost.
    """

    name = "ppo_cvar"
    block = 16
    fewest_iterations = 260

    def __init__(
        self,
        batch: float | None = None,
        growth: float = 0.2,
        average_power: float = 1.0,
        epochs: int = 4,
        minibatches: int = 4,
        clip: float = 0.2,
    ) -> None:
        super().__init__(batch, growth, average_power)
        self.epochs = checks.integer("algorithm.epochs", epochs)
        self.minibatches = checks.integer("algorithm.minibatches", minibatches)
        self.clip = checks.number("algorithm.clip", clip, above=0, below=1)

    def decays(self, sampler: Sampler) -> dict[str, Decay]:
        """See `Algorithm.decays`."""
        return super().decays(sampler) | {
            "gamma": Decay(0.001, 0.6, 50),
            "beta": Decay(0.1, 0.7, 100),
            "entropy": Decay(0.3, 1.5, 25),
        }

    def pace(self, sampler: Sampler) -> Pace:
        """An update costs several of PG-CVaR-mB's, and needs fewer episodes."""
        pace = sampler.pace._replace(trials=False)
        return pace._replace(steps=pace.steps * 3 // 10, batch_steps=pace.batch_steps * 3 // 4)

    def begin_batch(self) -> None:
        """See `MiniBatch.begin_batch`."""
        self._credits: list[Credit] = []

    def take(self, credit: Credit, objective: Objective, seed: int, first: bool) -> None:
        """Keep a chunk for the epochs."""
        self._credits.append(credit)
        if first:
            self.baseline.learn(credit, self.memory, seed, self.epochs)

    def end_batch(self, objective: Objective, seed: int) -> tuple[float, float]:
        """Take `epochs * minibatches` clipped steps."""
        options = self.clip, self.epochs, self.minibatches
        passes = [credit.clipped(objective, *options, seed) for credit in self._credits]
        for _ in range(self.epochs * self.minibatches):
            self.clear_gradients()
            entropies = [next(updates) for updates in passes]
            norm = self.step_theta()
        self._credits = []
        steps = self.size_of("gamma") * self.epochs * self.minibatches
        self.policy.shrink(math.exp(-SHRINKAGE * self.size_of("entropy") * steps))
        return entropies[0], norm
