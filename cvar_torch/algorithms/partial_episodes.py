"""Updates in the course of long episodes."""

import math
from collections.abc import Callable, Iterator

import torch

from cvar_torch import ranks
from cvar_torch.algorithms.base import Algorithm
from cvar_torch.algorithms.batch import Batch
from cvar_torch.algorithms.decisions import Decisions, decisions_of
from cvar_torch.baselines.shared_noise import less_shared
from cvar_torch.sampling.base import Credit, Episodes
from cvar_torch.sampling.steps.hooks import Watcher
from cvar_torch.sampling.steps.rollout import StepSampler
from cvar_torch.sampling.steps.trace import StepCredit


class StepBatch(Batch, Watcher):
    """A batch whose running episodes hand their latest steps to `update`, every `part_steps`.

    `decisions` has only those that are left at the end. All processes must update together, so the
    first whose episodes end stops the parts for all. The batch keeps up the Lagrangian's forecast.
    """

    def __init__(
        self,
        algorithm: Algorithm,
        count: int,
        epochs: int,
        part_steps: float,
        update: Callable[[list[Decisions]], object],
    ) -> None:
        self.part_steps, self.update = part_steps / ranks.size(), update
        self.group = algorithm.group
        super().__init__(algorithm, count, epochs)

    def chunks(self) -> Iterator[Episodes]:
        """See `Batch.chunks`."""
        algorithm, sampler = self.algorithm, self.algorithm.sampler
        assert isinstance(sampler, StepSampler)
        shift = algorithm.shift and algorithm.shift.in_use
        for episodes in sampler.sample(algorithm.policy, self.count, self.seed, True, shift, self):
            if math.isfinite(self.part_steps):
                ranks.largest(1)
            self.part_steps = math.inf
            (forecast := algorithm.lagrangian.forecast).add(episodes)
            if forecast.remainder is None:
                forecast.update(1.0)
            yield episodes

    def teach(self, episodes: Episodes) -> Credit:
        """See `Batch.teach`. The Lagrangian learns the advantages' sizes, less shared noise."""
        credit = super().teach(episodes)
        if isinstance(credit, StepCredit):
            credit.advantage = less_shared(credit.trace, credit.advantage)
            self.algorithm.lagrangian.balance(credit.advantage, self.algorithm.averaging_rate)
            self.objective = self.algorithm.objective(self.count)
        return credit

    def wants_part(self, steps: int) -> bool:
        """See `Watcher.wants_part`."""
        if steps >= self.part_steps and ranks.largest(0):
            self.part_steps = math.inf
        return steps >= self.part_steps

    def part(self, episodes: Episodes) -> None:
        """See `Watcher.part`."""
        with torch.enable_grad():
            self.update([decisions_of(self.teach(episodes), self.objective)])
