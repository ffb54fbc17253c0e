"""On a small budget, a learner ends inside its limit and near a known optimum."""

from functools import partial

import numpy as np
import pytest
from gymnasium.spaces import Box, Discrete
from scipy.stats import norm

from benchmarks.operations_problems import Perishable
from benchmarks.suite import Varied
from cvar_torch import Budget, Simulator, Transition, evaluate_policy, exact, train_policy
from cvar_torch.algorithms import Replay
from cvar_torch.envs.table_builder import build_table

pytestmark = pytest.mark.slow

ALPHA = 0.9


class Shortcuts(Simulator):
    """Six legs cost 1 each. A shortcut is free, and risks 1 with probability 1/2."""

    observation_space, action_space = Box(-9, 9, (1,)), Discrete(2)
    horizon, noise_size = 6, 1

    def reset(self, noise):
        return 0 * noise

    def step(self, state, action, noise, t):
        return Transition(state, 1 - action.float(), action * (noise[:, 0] > 0).float())

    def as_table(self):
        outcomes = [("road", 1, 1, 0), ("shortcut", 0.5, 0, 0), ("shortcut", 0.5, 0, 1)]
        return build_table(
            [
                (f"leg{leg}", action, f"leg{leg + 1}", *figures)
                for leg in range(self.horizon)
                for action, *figures in outcomes
            ]
        )


class Cruise(Simulator):
    """Each of 250 steps shows a wind w of 1/2 or 3/2. A speed a earns w a and wears a^2, over 250.

    One shock of deviation 0.05 adds to the wear at the last step, so CVaR is at least the mean wear
    plus the shock's CVaR. By Cauchy-Schwarz, a mean wear of m earns at most sqrt(m E w^2), which
    speeds in proportion to the wind reach. Winds come in opposite pairs, so their wear is certain.
    """

    observation_space, action_space = Box(-9, 9, (1,)), Box(-2, 2, (1,))
    horizon, noise_size, shock = 250, 1, 0.05

    def reset(self, noise):
        return 1 + noise.sign() / 2

    def step(self, state, action, noise, t):
        earned, wear = (state * action)[:, 0] / self.horizon, action[:, 0] ** 2 / self.horizon
        shock = self.shock * noise[:, 0] * (t == self.horizon - 1)
        return Transition(2 - state, -earned, wear + shock)

    def least_cost(self, limit):
        wear = limit - self.shock * norm.pdf(norm.ppf(ALPHA)) / (1 - ALPHA)
        return -np.sqrt(wear * (0.5**2 + 1.5**2) / 2)


def learned(env, limit, algorithm, steps, episodes, seed=0):
    """The expected cost and the CVaR of a trained policy, on fresh episodes."""
    budget = Budget(steps=steps)
    result = train_policy(env, ALPHA, limit, algorithm=algorithm, budget=budget, seed=seed)
    found = evaluate_policy(result.policy, env, ALPHA, limit, episodes=episodes, seed=seed)
    return found.expected_cost, found.cvar


def test_ppo_ends_within_5_percent_of_the_exact_optimum():
    """The optimum is 2.15. Ignoring the limit gives a CVaR of 5.16, and ignoring G a cost of 6."""
    best = exact.solve(Shortcuts().as_table(), ALPHA, 2.5).expected_cost
    cost, cvar = learned(Shortcuts(), 2.5, "ppo_cvar", steps=300_000, episodes=50_000)
    assert cvar <= 2.5
    assert cost < 1.05 * best


def test_replay_earns_most_of_the_optimum_on_long_episodes():
    """The optimum earns 1.07. Ignoring the limit gives a CVaR over 4, and ignoring G earns 0.

    The budget is only 240 episodes and the critic is small, so the policy ends well inside.
    """
    algorithm = Replay(updates=0.04, hidden=(32, 32), minibatch=64)
    cost, cvar = learned(Cruise(), 1, algorithm, steps=60_000, episodes=1000)
    assert cvar <= 1
    assert cost < 0.65 * Cruise().least_cost(1)


def test_ppo_learns_from_costs_that_all_come_on_the_last_step():
    """The tuned rule costs 479. Credit that fades by the step ends over 530."""
    env, budget = partial(Varied, Perishable, 1, 1, late=True), Budget(steps=300_000)
    result = train_policy(env, 0.95, 32, algorithm="ppo_cvar", budget=budget)
    assert result.assessment.cvar <= 32
    assert result.assessment.expected_cost < 1.05 * 479
