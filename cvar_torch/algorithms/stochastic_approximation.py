"""PG-CVaR-SA."""

import math

from cvar_torch import ranks
from cvar_torch.algorithms.base import Algorithm, Step
from cvar_torch.errors import InputError
from cvar_torch.risk.estimators import RecursiveCVaR, RecursiveVaR
from cvar_torch.sampling.base import Pace, Sampler
from cvar_torch.schedules import Decay


class StochasticApproximation(Algorithm):
    """One episode a step, on four timescales: xi, psi, theta, lambda, from fastest to slowest."""

    name = "pg_cvar_sa"
    block = 4000
    fewest_iterations = 60_000
    memory = 0.0005
    betas = (0.9, 0.9999)
    var_estimator = RecursiveVaR
    cvar_estimator = RecursiveCVaR

    def __init__(self) -> None:
        super().__init__()
        if ranks.size() > 1:
            raise InputError(
                "pg_cvar_sa takes one episode a step, which processes cannot share. "
                "Use algorithm=pg_cvar_mb or ppo_cvar."
            )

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

    def step(self, most_episodes: float = math.inf) -> Step:
        """One episode, and one update of each estimate."""
        seed = self.batch_seed()
        for episode in self.sampler.sample(self.policy, 1, seed, True, self.shift_in_use()):
            outcomes, seen = episode.outcomes, self.observations(episode)
            credit = self.baseline.credit(episode, self.threshold(), self.penalty())
            v, variance = self.step_cvar(outcomes)
            self.step_var(outcomes)
            self.clear_gradients()
            entropy = credit.backward(self.objective(1))
            self.baseline.learn(credit, self.memory, seed)
        norm = self.step_theta()
        self.normalise_by(seen)
        self.step_lambda(outcomes)
        return Step(outcomes, v, variance, entropy, norm)
