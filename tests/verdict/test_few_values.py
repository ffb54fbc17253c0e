"""Lower bounds and intervals on costs with few values, rare gains, refunds and float32 ties."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from benchmarks import coverage, generated
from cvar_torch import GymEnvironment, Simulator, batched, build_table, evaluate_policy
from cvar_torch.envs.simulator import Transition
from cvar_torch.limits import ChanceLimit, Risk
from cvar_torch.policies import Policy
from cvar_torch.risk.bounds import least_cvar, skewed_width
from cvar_torch.risk.outcomes import Outcomes
from cvar_torch.rules import Rule, compare
from cvar_torch.sampling.making import sampler_for
from cvar_torch.verdict import within
from cvar_torch.verdict.bounds import Bounds

FIRST = batched(lambda states: ["a"] * len(states))


def law(values, chances, known=False):
    return generated.Law("", np.array(values, float), np.array(chances), 0.95, known)


def counted(values, counts):
    sample = np.repeat(np.array(values, float), counts)
    return Outcomes.of(sample, sample)


@pytest.mark.parametrize(("chance", "count"), [(0.048, 4000), (0.045, 1000), (0.04, 600)])
def test_a_crash_just_rarer_than_the_tail_is_seldom_falsely_over_the_limit(chance, count):
    limit = law([0, 1], [1 - chance, chance]).limit("cvar")
    crashes = np.arange(1, count // 5)
    lowers = [Bounds(limit, counted([0, 1], [count - k, k])).lower(count, 0.05) for k in crashes]
    assert stats.binom(count, chance).pmf(crashes) @ (np.array(lowers) > chance / 0.05) < 0.01
    assert lowers[-1] == 1


@settings(derandomize=True, deadline=None, max_examples=40, database=None)
@given(
    st.lists(st.tuples(st.integers(-5, 20), st.floats(0.5, 1.5)), min_size=2, max_size=30),
    st.floats(0.7, 0.99),
)
def test_the_lower_bound_on_cvar_is_the_least_over_a_fine_grid_of_thresholds(episodes, alpha):
    costs, weights = np.array(episodes, float).T
    xi = np.arange(costs.min(), 21, 0.125)
    excess = weights * np.maximum(costs - xi[:, None], 0)
    bounds = np.maximum(excess.mean(1) + stats.norm.ppf(0.01) * excess.std(1) / 40**0.5, 0)
    found = least_cvar(Outcomes.of(costs, costs, weights), alpha, 40, 0.01)
    least = (xi + bounds / (1 - alpha)).min()
    assert found <= least + 1e-6
    if bounds[xi < costs.max()].all():
        assert found == pytest.approx(least, abs=1e-6)


def test_the_skewed_width_is_poissons_for_few_events_and_the_normal_one_for_many():
    count = 10**6
    assert stats.poisson.cdf(3, 3 + count * skewed_width(3 / count, count, 1, 0.05)) == (
        pytest.approx(0.05)
    )
    assert skewed_width(1, count, 1, 0.025) == pytest.approx(1.96e-3, rel=0.01)


@pytest.mark.parametrize(
    ("ours", "theirs"), [(0.048, 0.048), (0.048, 0.2), (0.052, 0.01), (0.003, 1e-9)]
)
def test_the_intervals_of_a_comparison_cover_on_a_rare_crash(ours, theirs):
    laws = (law([0, 1], [1 - chance, chance]) for chance in (ours, theirs))
    # A rate of 5% gives more than 10 in 100 once in a hundred times.
    assert generated.missed(*laws, 2000, 100).max() <= 0.1


def test_the_intervals_are_not_much_wider_than_normal_ones_on_a_smooth_cost():
    normal = coverage.CASES["normal"]().env
    found = evaluate_policy(Policy(coverage.Direct(normal).spec), normal, 0.9, 9, episodes=10_000)
    with sampler_for(normal, risk := Risk(0.9, 9)) as sampler:
        unpaired = compare(found, Rule.of(lambda o: 0), sampler, risk, 0)
    for each, deviation in zip(unpaired.differences, (1, 1.926), strict=True):
        assert 1 < (each.high - each.low) / (2 * 1.96 * deviation * (2 / 10_000) ** 0.5) < 1.4


@pytest.mark.parametrize(("chance", "gain", "count"), [(0.01, -200, 100), (0.001, -2000, 1000)])
def test_a_tables_floor_allows_for_a_gain_that_was_never_sampled(chance, gain, count):
    table = build_table([("s", "a", "end", chance, 0, gain), ("s", "a", "end", 1 - chance, 0, 1)])
    limits = [{"kind": "mean", "limit": 0}]
    found = [
        evaluate_policy(FIRST, table, limits=limits, episodes=count, seed=seed).limits[0]
        for seed in range(20)
    ]
    assert any(each.value == 1 for each in found)
    assert all(each.lower < -1.01 and each.assumes is None for each in found)


def test_with_no_floor_a_mean_says_what_its_lower_bound_assumes():
    sampler = coverage.CASES["normal"]().sampler()
    limits = [{"kind": "mean", "limit": 1}]
    found = evaluate_policy(Policy(sampler.spec), sampler, limits=limits, episodes=500)
    assert found.verdict == "not_met"
    assert "assumes no gain that is too rare to be sampled" in str(found)


class Loan(gym.Env):
    """Pays `steps` in turn for 40 steps, and then gets it all back."""

    observation_space, action_space = gym.spaces.Discrete(1), gym.spaces.Discrete(2)

    def __init__(self, steps):
        self.steps = steps

    def reset(self, seed=None, options=None):
        self.t = 0
        return 0, {"cost": 0}

    def step(self, action):
        self.t += 1
        cost = -20 * sum(self.steps) if self.t > 40 else self.steps[1 - self.t % 2]
        return 0, 0.0, self.t > 40, False, {"cost": cost}


def capped_loan(*steps):
    env = GymEnvironment(factory=Loan, kwargs={"steps": steps}, max_steps=30)
    return evaluate_policy(lambda o: 0, env, 0.95, 5, episodes=100)


def test_capped_episodes_whose_steps_can_be_negative_give_no_lower_bound():
    found = capped_loan(2, -1)
    assert (found.verdict, found.cvar, found.cvar_lower) == ("undecided", 15, None)


def test_capped_episodes_whose_steps_never_fell_say_what_their_lower_bound_assumes():
    assert "assumes that no capped episode would have earned" in str(capped_loan(2, 0))


@pytest.mark.parametrize(("last", "verdict"), [(-9, "undecided"), (0, "not_met")])
def test_a_table_shows_whether_a_capped_episode_could_be_refunded(last, verdict):
    rows = [(str(t), "a", str(t + 1), 1, 0, last if t == 9 else 1) for t in range(10)]
    found = evaluate_policy(FIRST, build_table(rows, max_steps=8), 0.95, 5, episodes=700)
    assert (found.verdict, found.limits[0].assumes) == (verdict, None)


class Steady(Simulator):
    observation_space, action_space = gym.spaces.Discrete(1), gym.spaces.Discrete(2)

    def __init__(self, *steps):
        self.steps, self.horizon = steps, len(steps)

    def reset(self, noise):
        return torch.zeros(len(noise))

    def step(self, state, action, noise, t):
        return Transition(state, state, state + self.steps[t])


def over(steps, value):
    limits = [{"kind": "chance", "above": value, "limit": 0.05}, {"limit": value}]
    rule = batched(lambda o: [0] * len(o))
    found = evaluate_policy(rule, Steady(*steps), limits=limits, episodes=4000)
    return found.limits[0].value, found.limits[1].verdict


def test_ten_float32_steps_of_a_tenth_are_not_over_one():
    assert over([0.1] * 10, 1) == (0, "met")
    assert over([0.1] * 10, 0.99999) == (1, "not_met")


def test_float32_steps_that_cancel_are_not_over_zero():
    assert over([0.3, -0.1, -0.1, -0.1], 0) == (0, "met")
    assert over([3e-9, -1e-9], 0) == (1, "not_met")


@settings(derandomize=True, deadline=None, database=None)
@given(st.lists(st.integers(1, 999), min_size=1, max_size=30), st.integers(-9, -1))
def test_float32_steps_tie_with_their_decimal_sum_and_not_with_the_next(steps, power):
    total = np.array([float(f"{step}e{power}") for step in steps], np.float32).sum(dtype=float)
    for units, inside in ((sum(steps), True), (sum(steps) - 1, False)):
        typed = float(f"{units}e{power}")
        assert within(total, typed) == inside
        assert (total <= ChanceLimit(above=typed).edge) == inside


def test_one_cent_over_a_million_is_no_tie():
    assert not within(1_000_000.01, 1_000_000)
