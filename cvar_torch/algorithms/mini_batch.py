"""PG-CVaR-mB."""

import math
from collections.abc import Iterator
from typing import Any

from cvar_torch import checks, ranks
from cvar_torch.algorithms.average import IterateAverage
from cvar_torch.algorithms.base import Algorithm, Step
from cvar_torch.policies import Policy
from cvar_torch.risk.outcomes import Outcomes
from cvar_torch.sampling.base import Credit, Episodes, Objective, Pace, Sampler, pool_ranks
from cvar_torch.schedules import Decay

FEWEST_EPISODES = 8
USUAL_RARITY = 20.0
"""Default batches grow with the root of a tail's rarity beyond this."""
SHORTEST = 8.0
"""Default batches are sized in steps, counting shorter episodes as this long."""


class MiniBatch(Algorithm):
    """m_n = ceil(batch * n ** growth) episodes a step. The output is the average of the iterates.

    Without `batch`, it suits the environment's speed, the episodes' length, alpha and the budget.
    """

    name = "pg_cvar_mb"
    block = 40
    fewest_iterations = 500
    memory = 0.3

    def __init__(
        self, batch: float | None = None, growth: float | None = None, average_power: float = 1.0
    ) -> None:
        super().__init__()
        self.batch = None if batch is None else checks.number("algorithm.batch", batch, above=0)
        self.growth = (
            None if growth is None else checks.number("algorithm.growth", growth, least=0, most=2)
        )
        self.average_power = checks.number(
            "algorithm.average_power", average_power, least=0, most=10
        )

    def decays(self, sampler: Sampler) -> dict[str, Decay]:
        """See `Algorithm.decays`."""
        return {
            "zeta1": Decay(2.0, 0.55, 50),
            "zeta2": Decay(0.7, 0.6, 200),
            "gamma": Decay(0.005, 0.6, 100),
            "beta": Decay(0.1, 0.7, 100),
            "entropy": Decay(0.3, 1.5, 40),
        }

    def pace(self, sampler: Sampler) -> Pace:
        """The sampler's own."""
        return sampler.pace

    def start(self, sampler: Sampler, policy: Policy, *arguments: Any, **options: Any) -> None:
        """See `Algorithm.start`."""
        super().start(sampler, policy, *arguments, **options)
        self.average = IterateAverage(policy, self.average_power)
        if self.growth is None:
            self.growth = sampler.pace.growth

    def unmet_conditions(self) -> list[str]:
        """See `Algorithm.unmet_conditions`."""
        constant = ["batches do not grow: algorithm.growth must be above 0"] * (self.growth == 0)
        return super().unmet_conditions() + constant

    def tail_factor(self) -> float:
        """How many times larger than usual a default batch is, for the rarest tail."""
        rarest = max((self.rarity(each.limit) for each in self.constraints), default=1.0)
        return math.sqrt(max(rarest / USUAL_RARITY, 1.0))

    def batch_size(self, most_episodes: float) -> int:
        """m_n."""
        assert self.growth is not None
        batch = self.batch
        if batch is None:
            batch = self.pace(self.sampler).batch_steps / max(self.scales.length, SHORTEST)
            batch *= self.tail_factor()
            # A small budget is better spent on many small batches than on a few large ones.
            room = min(self.steering.episodes, self.steering.steps / self.scales.length)
            fitting = room * (1 + self.growth) / self.fewest_iterations ** (1 + self.growth)
            two_in_tail = 2 * max(each.limit.rarity for each in self.tracked)
            batch = max(min(batch, max(fitting, two_in_tail)), FEWEST_EPISODES)
        size = math.ceil(batch * (self.iterations + 1) ** self.growth)
        return max(int(min(size, most_episodes)), ranks.size())

    def step(self, most_episodes: float = math.inf) -> Step:
        """One batch, and one update of each estimate.

        A batch too large to hold comes in chunks. The gradient then uses the first chunk's xi.
        """
        count, seed = self.batch_size(most_episodes), self.batch_seed()
        objective, penalty = self.objective(count), self.penalty()
        self.begin_batch()
        rest: list[Outcomes] = []
        for index, episodes in enumerate(self.chunks(count, seed)):
            if index == 0:
                outcomes, seen = pool_ranks([episodes.outcomes]), self.observations(episodes)
                self.step_var(outcomes)
            else:
                rest = [Outcomes.pool([*rest, episodes.outcomes])]
            credit = self.credit(episodes, 0 if index else outcomes.count, penalty)
            self.take(credit, objective, seed, first=index == 0)
        if outcomes.count < count:
            outcomes = Outcomes.pool([outcomes, pool_ranks(rest)])
            if not self.var.uses_step_size:
                self.step_var(outcomes)
        v, variance = self.step_cvar(outcomes)
        entropy, norm = self.end_batch(objective, seed)
        self.normalise_by(seen)
        self.step_lambda(outcomes, self.ticks())
        self.average.add(self.policy, int(self.iterations))
        return Step(outcomes, v, variance, entropy, norm)

    def ticks(self) -> int:
        """How far this iteration moves the schedules on."""
        return 1

    def chunks(self, count: int, seed: int) -> Iterator[Episodes]:
        """This process's share of a batch."""
        return self.sampler.sample(self.policy, count, seed, True, self.shift_in_use())

    def begin_batch(self) -> None:
        """Prepare for a batch's chunks."""
        self.clear_gradients()

    def take(self, credit: Credit, objective: Objective, seed: int, first: bool) -> None:
        """Add a chunk's share of the gradient."""
        self._entropy = credit.backward(objective)
        if first:
            self.baseline.learn(credit, self.memory, seed)

    def end_batch(self, objective: Objective, seed: int) -> tuple[float, float]:
        """Update theta. Returns the entropy and the gradient's norm."""
        return self._entropy, self.step_theta()

    def snapshot(self, restart: bool = False) -> Policy:
        """The average of the iterates."""
        policy = super().snapshot()
        self.average.write_to(policy)
        if restart:
            self.average.restart()
        return policy
