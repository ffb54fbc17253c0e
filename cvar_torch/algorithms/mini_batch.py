"""PG-CVaR-mB."""

import math

from torch import Tensor

from cvar_torch.algorithms.base import Step
from cvar_torch.algorithms.batch import GrowingBatches
from cvar_torch.algorithms.decisions import Decisions
from cvar_torch.algorithms.experience import (
    assign_credit,
    collect,
    exploring_starts,
    fit_baseline,
    priced,
)
from cvar_torch.sampling.base import Pace, Sampler


class MiniBatch(GrowingBatches):
    """One policy-gradient step from each of ever larger batches."""

    name = "pg_cvar_mb"

    def pace(self, sampler: Sampler) -> Pace:
        """The sampler's own."""
        return sampler.pace

    def step(self, most_episodes: float = math.inf) -> Step:
        """One batch, and one update of each estimate."""
        batch = collect(self, self.batch_size(most_episodes))
        self.step_var(batch.outcomes)
        credit = assign_credit(self, batch.first, exploring_starts(self, batch))
        fit_baseline(self, credit)
        self.clear_gradients()
        for chunk in priced(self, batch, credit):
            for decisions in chunk.blocks():
                self.loss(decisions).backward()
        v, variance = self.step_cvar(batch.outcomes)
        norm = self.step_theta()
        self.step_multipliers(batch.outcomes)
        self.finish_iteration()
        return Step(batch.outcomes, v, variance, decisions.entropy, norm)

    def loss(self, decisions: Decisions) -> Tensor:
        """Its gradient is the batch's mean of (G + lambda (C - xi)+ / (1 - alpha) - baseline) z."""
        log_probability, bonus = decisions.scores()
        return (decisions.advantage * log_probability).sum() - bonus
