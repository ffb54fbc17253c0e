"""A2C as a new algorithm. It gets several limits, resuming, TensorBoard and the verdict.

python -m cvar_torch.train --config-dir examples/conf algorithm=a2c env=routing
"""

import math

import torch

from cvar_torch.algorithms import Algorithm, Decisions, Step
from cvar_torch.algorithms.experience import (
    assign_credit,
    collect,
    exploring_starts,
    fit_baseline,
    priced,
)


class A2C(Algorithm):
    """One gradient step from each batch, with a critic's advantages and a clipped gradient."""

    name = "a2c"
    fewest_iterations, paced, block = 400, True, 20

    def __init__(self, episodes: int = 200, largest_gradient: float = 0.5) -> None:
        super().__init__()
        self.episodes, self.largest_gradient = episodes, largest_gradient

    def step(self, most_episodes: float = math.inf) -> Step:
        batch = collect(self, int(min(self.episodes, most_episodes)))
        self.step_var(batch.outcomes)
        credit = assign_credit(self, batch.first, exploring_starts(self, batch))
        fit_baseline(self, credit)
        self.clear_gradients()
        for decisions in priced(self, batch, credit):
            self.loss(decisions).backward()
        torch.nn.utils.clip_grad_norm_(self.trained, self.largest_gradient)
        norm = self.step_theta()
        v, variance = self.step_cvar(batch.outcomes)
        self.step_multipliers(batch.outcomes)
        self.finish_iteration()
        return Step(batch.outcomes, v, variance, decisions.entropy, norm)

    def loss(self, decisions: Decisions) -> torch.Tensor:
        log_probability, bonus = decisions.scores()
        return (decisions.advantage * log_probability).sum() - bonus


if __name__ == "__main__":
    from cvar_torch import Budget, build_table, train_policy

    roads = [
        ("home", "motorway", "work", 0.98, 1, 0),
        ("home", "motorway", "work", 0.02, 1, 20),
        ("home", "lanes", "work", 1, 3, 0),
    ]
    budget = Budget(episodes=500_000)
    seen = train_policy(build_table(roads), 0.95, 4, algorithm=A2C(), budget=budget).assessment
    print(f"E[G] {seen.expected_cost:.2f}. CVaR {seen.cvar:.2f}, limit 4: {seen.verdict}")
