"""PG-CVaR-SA."""

import math
from typing import Any

from torch import Tensor

from cvar_torch.algorithms.base import Algorithm, Step
from cvar_torch.algorithms.decisions import Decisions, decisions_of
from cvar_torch.algorithms.experience import assign_credit, collect, fit_baseline
from cvar_torch.algorithms.support import Support
from cvar_torch.baselines import MeanBaseline
from cvar_torch.policies import Levels, Policy
from cvar_torch.risk.estimators import RecursiveCVaR, RecursiveVaR
from cvar_torch.sampling.base import Pace, Sampler
from cvar_torch.schedules import Decay


class StochasticApproximation(Algorithm):
    """One episode a step, on four timescales: xi, psi, theta, lambda, from fastest to slowest."""

    name = "pg_cvar_sa"
    support = Support(ranks=False, ignores=("remedies.exploring_starts", "remedies.smoothing"))
    block = 4000
    fewest_iterations = 60_000
    averaging_rate = 0.0005
    betas = (0.9, 0.9999)
    var_estimator = RecursiveVaR
    cvar_estimator = RecursiveCVaR

    def decays(self, sampler: Sampler) -> dict[str, Decay]:
        """See `Algorithm.decays`."""
        return {
            "zeta1": Decay(0.05, 0.55, 2000),
            "zeta2": Decay(0.003, 0.6, 10_000),
            "gamma": Decay(0.0005, 0.7, 20_000),
            "beta": Decay(0.0008, 0.8, 20_000),
            "entropy": Decay(0.2, 1.5, 12_000),
        }

    def pace(self, sampler: Sampler) -> Pace:
        """See `Algorithm.pace`."""
        return super().pace(sampler)._replace(iterations=100_000)

    def start(self, sampler: Sampler, policy: Policy, *arguments: Any, **options: Any) -> None:
        """See `Algorithm.start`.

        Every episode of a table evaluates the policy at each level of `spent`. So the levels are
        dropped if neither the policy nor the baseline tells them apart.
        """
        super().start(sampler, policy, *arguments, **options)
        spec = policy.spec
        if spec.menu and not spec.budget_aware and type(self.baseline) is MeanBaseline:
            policy.spec = spec.with_levels([Levels()] * len(spec.all_levels))

    def step(self, most_episodes: float = math.inf) -> Step:
        """One episode, and one update of each estimate. All four go by the xi from before it."""
        episode = collect(self, 1)
        credit = assign_credit(self, episode.first)
        decisions = decisions_of(credit, self.objective(1))
        fit_baseline(self, credit)
        v, variance = self.step_cvar(episode.outcomes)
        self.step_var(episode.outcomes)
        self.clear_gradients()
        self.loss(decisions).backward()
        norm = self.step_theta()
        self.step_multipliers(episode.outcomes)
        self.finish_iteration()
        return Step(episode.outcomes, v, variance, decisions.entropy, norm)

    def loss(self, decisions: Decisions) -> Tensor:
        """Its gradient is (G + lambda (C - xi)+ / (1 - alpha) - baseline) z."""
        log_probability, bonus = decisions.scores()
        return (decisions.advantage * log_probability).sum() - bonus
