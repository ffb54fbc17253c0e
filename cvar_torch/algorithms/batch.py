"""A batch of the present policy's episodes, for the algorithms that learn from it at once."""

import math
from collections.abc import Iterator
from itertools import chain
from typing import Any

from cvar_torch import checks, ranks
from cvar_torch.algorithms.base import Algorithm
from cvar_torch.algorithms.decisions import Decisions, decisions_of
from cvar_torch.risk.outcomes import Outcomes
from cvar_torch.sampling.base import Credit, Episodes, Sampler, pool_ranks
from cvar_torch.sampling.steps.trace import StepTrace
from cvar_torch.sampling.table.trace import TableCredit, TableTrace

NORMALISER_ROWS = 2048
"""The policy's normaliser sees about this many of a batch's observations."""
FEWEST_EPISODES = 8
SHORTEST = 8.0
"""Default batches are sized in steps, counting shorter episodes as this long."""
USUAL_RARITY = 20.0
"""Default batches grow with the root of a tail's rarity beyond this."""


class Batch:
    """Samples `count` episodes over all processes, and credits their decisions.

    A batch too large to hold comes in chunks. `outcomes` are the first one's until `decisions`
    has gone through them all, so xi is taken from that one.
    """

    def __init__(self, algorithm: Algorithm, count: int, epochs: int = 1) -> None:
        """The baseline makes `epochs` passes over the batch."""
        self.algorithm, self.count, self.epochs = algorithm, count, epochs
        self.seed, self.objective = algorithm.batch_seed(), algorithm.objective(count)
        self._chunks = self.chunks()
        self._first = next(self._chunks)
        self.outcomes = pool_ranks([self._first.outcomes])

    def chunks(self) -> Iterator[Episodes]:
        """This process's share of the episodes."""
        algorithm = self.algorithm
        shift = algorithm.shift and algorithm.shift.in_use
        return algorithm.sampler.sample(algorithm.policy, self.count, self.seed, True, shift)

    def decisions(self) -> Iterator[Decisions]:
        """Each chunk's, with advantages at the present xi. The baseline learns from the first."""
        rest: list[Outcomes] = []
        for episodes in chain([self._first], self._chunks):
            if episodes is self._first:
                yield decisions_of(self.teach(episodes), self.objective)
            else:
                rest = [Outcomes.pool([*rest, episodes.outcomes])]
                yield decisions_of(self.credit(episodes), self.objective)
        if self.outcomes.count < self.count:
            self.outcomes = Outcomes.pool([self.outcomes, pool_ranks(rest)])

    def credit(self, episodes: Episodes) -> Credit:
        """The baseline's credit for what the Lagrangian charges."""
        lagrangian = self.algorithm.lagrangian
        if isinstance(episodes.trace, StepTrace):
            episodes.trace.charges = lagrangian.charges()
        payoffs, stalling = lagrangian.payoffs, lagrangian.stall_charges()
        return self.algorithm.baseline.credit(episodes, payoffs, stalling)

    def teach(self, episodes: Episodes) -> Credit:
        """`credit`, after which the baseline and the normaliser learn from the episodes.

        The baseline learns from exploring starts too. A cell that only they visit would otherwise
        keep a value of 0, and draw the policy into loops.
        """
        algorithm, starts = self.algorithm, self._exploring_starts(episodes)
        credit = self.credit(episodes)
        if isinstance(credit, TableCredit) and isinstance(starts, TableCredit):
            credit = credit.with_starts(starts)
        algorithm.baseline.learn(credit, algorithm.averaging_rate, self.seed, self.epochs)
        if algorithm.policy.normaliser is not None and isinstance(episodes.trace, StepTrace):
            algorithm.seen.append(episodes.trace.observations(NORMALISER_ROWS))
        if isinstance(episodes.trace, StepTrace) and (state := episodes.trace.state) is not None:
            algorithm.recalled.append(state[:: len(state) // NORMALISER_ROWS + 1].clone())
        return credit

    def _exploring_starts(self, beside: Episodes) -> Credit | None:
        algorithm, starts = self.algorithm, self.algorithm.parts.remedies.exploring_starts
        if not (starts and algorithm.steering.explore and isinstance(beside.trace, TableTrace)):
            return None
        if not (count := int(starts.share * self.outcomes.count)):
            return None
        seed, payoffs = algorithm.batch_seed("starts"), algorithm.lagrangian.payoffs
        if (episodes := algorithm.sampler.from_elsewhere(beside, count, seed, payoffs)) is None:
            return None
        algorithm.extra_episodes.append(episodes.outcomes)
        return self.credit(episodes)


class GrowingBatches(Algorithm):
    """Takes m_n = ceil(batch * n ** growth) episodes a step, and outputs the iterates' average."""

    def __init__(
        self, batch: float | None = None, growth: float | None = None, average_power: float = 1.0
    ) -> None:
        """Without `batch`, it suits the environment, the episodes' length, alpha and the budget."""
        super().__init__()
        self.batch = None if batch is None else checks.number("algorithm.batch", batch, above=0)
        self.growth = (
            None if growth is None else checks.number("algorithm.growth", growth, least=0, most=2)
        )
        self.average_power = checks.number(
            "algorithm.average_power", average_power, least=0, most=10
        )

    def start(self, sampler: Sampler, *arguments: Any, **options: Any) -> None:
        """See `Algorithm.start`."""
        super().start(sampler, *arguments, **options)
        if self.growth is None:
            self.growth = sampler.pace.growth

    def batch_size(self, most_episodes: float) -> int:
        """m_n."""
        assert self.growth is not None
        size = math.ceil((self.batch or self.first_batch()) * (self.iterations + 1) ** self.growth)
        return max(int(min(size, most_episodes)), ranks.size())

    def first_batch(self) -> float:
        """The default of `batch`. A small budget is better spent on many small batches."""
        assert self.growth is not None
        length, tracked = self.lagrangian.scales.length, self.lagrangian.tracked
        episodes, power = self.steering.total_steps(length) / length, 1 + self.growth
        fitting = episodes * power / self.fewest_iterations**power
        two_in_tail = 2 * max(each.limit.rarity for each in tracked)
        return max(min(self.usual_batch(), max(fitting, two_in_tail)), FEWEST_EPISODES)

    def usual_batch(self) -> float:
        """The first batch on an ample budget."""
        rarest = max((each.rarity for each in self.constraints), default=1.0)
        steps = self.pace(self.sampler).batch_steps * math.sqrt(max(rarest / USUAL_RARITY, 1.0))
        return steps / max(self.lagrangian.scales.length, SHORTEST)

    def unmet_conditions(self) -> list[str]:
        """See `Algorithm.unmet_conditions`."""
        constant = ["batches do not grow: algorithm.growth must be above 0"] * (self.growth == 0)
        return super().unmet_conditions() + constant
