"""A batch of the present policy's episodes, for the algorithms that learn from it at once."""

import math
from collections.abc import Iterator
from typing import Any

from cvar_torch import checks, ranks
from cvar_torch.algorithms.base import Algorithm
from cvar_torch.algorithms.decisions import Decisions, decisions_of
from cvar_torch.algorithms.experience import NORMALISER_ROWS as NORMALISER_ROWS
from cvar_torch.algorithms.experience import (
    Experience,
    assign_credit,
    exploring_starts,
    fit_baseline,
    sample,
    with_starts,
)
from cvar_torch.sampling.base import Credit, Episodes, Sampler

FEWEST_EPISODES = 8
SHORTEST = 8.0
"""Default batches are sized in steps, counting shorter episodes as this long."""
USUAL_RARITY = 20.0
"""Default batches grow with the root of a tail's rarity beyond this."""


class Batch:
    """The functions of `algorithms.experience` in one object, for an algorithm with one update.

    It samples `count` episodes as it is made, and `decisions` also fits the baseline.
    """

    def __init__(self, algorithm: Algorithm, count: int, epochs: int = 1) -> None:
        """The baseline makes `epochs` passes over the batch."""
        self.algorithm, self.count, self.epochs = algorithm, count, epochs
        self.seed, self.objective = algorithm.batch_seed(), algorithm.objective(count)
        self._experience = Experience.of(count, self.chunks())
        self.outcomes = self._experience.outcomes

    def chunks(self) -> Iterator[Episodes]:
        """This process's share of the episodes."""
        return sample(self.algorithm, self.count)

    def decisions(self) -> Iterator[Decisions]:
        """Each chunk's, with advantages at the present xi. The baseline learns from the first."""
        yield decisions_of(self.teach(self._experience.first), self.objective)
        for episodes in self._experience.rest():
            yield decisions_of(self.credit(episodes), self.objective)
        self.outcomes = self._experience.outcomes

    def credit(self, episodes: Episodes) -> Credit:
        """`assign_credit`."""
        return assign_credit(self.algorithm, episodes)

    def teach(self, episodes: Episodes) -> Credit:
        """`credit`, after which the baseline and the normaliser learn from the episodes."""
        starts = exploring_starts(self.algorithm, self._experience)
        credit = with_starts(self.credit(episodes), starts)
        fit_baseline(self.algorithm, credit, self.epochs)
        return credit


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
