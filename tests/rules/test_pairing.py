"""Comparisons on shared episodes."""

import random

import gymnasium
import numpy as np
import pytest
import torch
from scipy import stats

from cvar_torch import GymEnvironment, Simulator, Transition, build_table, evaluate_policy
from cvar_torch.limits import Risk
from cvar_torch.rules import Rule, bound
from cvar_torch.rules.judging import _evidence, differences
from cvar_torch.sampling.base import Episodes
from cvar_torch.sampling.making import sampler_for
from cvar_torch.sampling.paired import paired_episodes
from cvar_torch.verdict.sequence import Sequential

NOISES = {
    "np_random": lambda env: env.np_random.random(),
    "random": lambda env: random.random(),
    "numpy": lambda env: np.random.rand(),
    "torch": lambda env: torch.rand(1).item(),
}


class Toll(gymnasium.Env):
    """Action 1 costs 1 more, and takes a further step, which draws a number and costs nothing."""

    observation_space = gymnasium.spaces.Box(0, 9, (1,))
    action_space = gymnasium.spaces.Discrete(2)

    def __init__(self, noise="np_random"):
        self.noise = noise

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.day, self.toll = 0, 0
        return np.float32([0]), {}

    def step(self, action):
        self.day, self.toll = self.day + 1, int(action)
        loss = NOISES[self.noise](self) * (self.day <= 2)
        cost = 100 * loss + (self.day == 1) * self.toll
        return np.float32([0]), -cost, self.day == 2 + self.toll, False, {"cost": loss}


class BatchedToll(Simulator):
    observation_space, action_space = Toll.observation_space, Toll.action_space
    horizon, noise_size = 2, 1

    def reset(self, noise):
        return (noise > 0).float()

    def step(self, state, action, noise, t):
        loss = noise[:, 0].double()
        return Transition(state, 100 * loss + (t == 0) * action, loss, state[:, 0] > 0)


TABLE = [("s", a, "end", 0.5, a + 100 * loss, loss) for a in (0, 1) for loss in (0, 1)]
ENVIRONMENTS = {
    **{x: GymEnvironment(factory=Toll, kwargs={"noise": x}, copies=7) for x in NOISES},
    "workers": GymEnvironment(
        factory=Toll, kwargs={"noise": "random"}, vector="subprocess", workers=1, copies=4
    ),
    "a simulator": BatchedToll(),
    "a table": build_table(TABLE),
}


@pytest.mark.slow_except("np_random")
@pytest.mark.parametrize("env", ENVIRONMENTS.values(), ids=ENVIRONMENTS)
def test_a_rule_that_is_cheaper_by_one_on_every_seed_is_so_with_no_width(env):
    def cheap(observation):
        random.random(), np.random.rand(), torch.rand(1)  # Its own draws must move no noise.
        return 0

    found = evaluate_policy(cheap, env, 0.9, 9, compare=lambda _: 1, episodes=200)
    cost, risk = found.comparison.differences
    assert (cost.low, cost.difference, cost.high) == pytest.approx((-1, -1, -1))
    assert risk.difference == 0
    assert "expected cost is lower" in str(found)


@pytest.mark.parametrize("noise", ["random", "numpy", "torch"])
def test_paired_episodes_differ_from_each_other_and_from_the_rules_own_draws(noise):
    drawn = []
    rule = Rule.of(lambda _: drawn.append(NOISES[noise](None)) or 0)
    with sampler_for(ENVIRONMENTS[noise], Risk(0.9, 9)) as sampler:
        sums = paired_episodes(*bound(rule, sampler), 400, 0).risk_cost
    assert len(set(sums)) == 400
    assert len(set(drawn)) > 0.99 * len(drawn)
    assert stats.kstest(sums, stats.triang(0.5, 0, 2).cdf).pvalue > 1e-4


@pytest.mark.slow_except("0.9")
@pytest.mark.parametrize("shared", [0.0, 0.9, 0.995])
def test_intervals_on_paired_episodes_hold_their_level(shared):
    """Lognormal costs, whose CVaR has a closed form, with correlated logarithms."""
    risk, rng, misses = Risk(0.9, 9), np.random.default_rng(0), np.zeros(2)
    cvar = np.exp(0.5) * stats.norm.cdf(1 - stats.norm.ppf(0.9)) / 0.1
    with sampler_for(BatchedToll(), risk) as sampler:
        runner, policy = bound(Rule.of(lambda _: 0), sampler)
        for _ in range(400):
            logarithms = rng.multivariate_normal([0, 0], [[1, shared], [shared, 1]], 300).T
            costs = np.exp(logarithms) * [[1.2], [1]]
            pairs = [Episodes(x, x, np.ones(300, int), np.zeros(300, bool)) for x in costs]
            tests = [Sequential(runner, policy, risk, 0, None, _evidence(x)) for x in pairs]
            found = zip(differences(risk, *tests, *pairs), (np.exp(0.5), cvar), strict=True)
            misses += [not each.low <= 0.2 * size <= each.high for each, size in found]
    assert (misses <= 0.05 * 400).all()
