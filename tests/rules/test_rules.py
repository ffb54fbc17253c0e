import math
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from scipy.stats import norm
from stable_baselines3 import PPO
from user_toys import ROADS, Dial, Stake, fails_late, lanes, motorway, stake_two

import cvar_torch
from cvar_torch import GymEnvironment, batched, build_table, evaluate_policy, exact
from cvar_torch.envs.table import TablePolicy
from cvar_torch.errors import InputError
from cvar_torch.rules import RuleError

TWO_COSTS = Path(__file__).parents[2] / "benchmarks" / "tables" / "two_costs.csv"


def test_a_rule_on_a_table_gets_a_finite_sample_verdict():
    table = build_table(ROADS)
    found = evaluate_policy(motorway, table, 0.95, 10, episodes=20_000, compare=lanes)
    assert (found.verdict, found.bound, found.expected_cost) == (
        "met",
        "finite-sample",
        pytest.approx(1),
    )
    assert found.cvar_lower < 8 < found.cvar_upper
    cost, risk = found.comparison.differences
    assert (cost.low, cost.high) == pytest.approx((-2, -2))
    assert 0 < risk.low < 8 < risk.high
    assert "expected cost is lower" in str(found)
    assert evaluate_policy(motorway, table, 0.95, 5, episodes=20_000).verdict == "not_met"


@pytest.mark.parametrize("timing", [{}, {"horizon": 3}])
def test_a_rule_that_reads_several_sums_matches_the_exact_evaluation(timing):
    table = cvar_torch.read_table(TWO_COSTS, **timing)
    base = table.timeline.base if table.timeline else table
    menu = {base.states[state]: base.action_names(state) for state in range(base.size)}
    limits = [{"cost": "damage", "kind": "mean", "limit": 9}, {"cost": "delay", "limit": 99}]

    def rule(state, spent, step):
        assert set(spent) == {"damage", "delay"}
        return menu[state][spent["delay"] >= 3]

    probability = np.zeros((table.size, 2, table.width))
    probability[:, 0, 0] = probability[:, 1, 1] = 1
    listed = TablePolicy(np.array([0.0, 3.0]), probability, ("delay",))
    true = exact.evaluate_limits(table, listed, limits)
    found = evaluate_policy(rule, table, limits=limits, episodes=10_000)
    assert found.expected_cost == pytest.approx(
        true.expected_cost, abs=4 * found.expected_cost_error
    )
    for finding, value in zip(found.limits, true.values, strict=True):
        error = finding.limit.deviation(found.outcomes) / 100
        assert finding.value == pytest.approx(value, abs=4 * error)


@pytest.mark.parametrize("form", [lambda rule: rule, batched])
def test_a_rule_sees_the_environments_own_observation_and_the_discounted_sums(form):
    def rule(observation, spent, step):
        assert np.all(observation["clock"] == 10 + step)
        assert observation["level"].shape[-2:] == (2, 1)
        assert np.all(spent["wear"] == 2 * spent["C"])
        return 1 + (spent["C"] >= 1.5)

    limits = [{"kind": "mean", "limit": 9}, {"cost": "wear", "kind": "mean", "limit": 3}]
    env = GymEnvironment(factory=Dial, discount=0.5)
    found = evaluate_policy(form(rule), env, limits=limits, episodes=40)
    assert found.expected_cost == pytest.approx(2 + 1 + 0.25)
    assert [finding.value for finding in found.limits] == [2, 4]


@pytest.mark.parametrize("sampling", ["plain", "importance"])
def test_a_rule_on_a_simulator_has_the_normals_cvar(sampling):
    found = evaluate_policy(stake_two, Stake(), 0.99, 9, episodes=20_000, sampling=sampling)
    true = 2 * math.sqrt(2) * norm.pdf(norm.ppf(0.99)) / 0.01
    assert (found.verdict, found.expected_cost) == ("met", pytest.approx(-4))
    assert found.cvar == pytest.approx(true, rel=0.05)


def test_a_random_rule_follows_the_seed():
    def rule(state):
        return np.random.choice(["lanes", "motorway"])

    table = build_table(ROADS)
    costs = [evaluate_policy(rule, table, episodes=500, seed=s).expected_cost for s in (0, 0, 1)]
    assert costs[0] == costs[1] != costs[2]


def test_a_model_of_stable_baselines_is_judged_as_itself_and_from_its_file(tmp_path):
    model = PPO("MlpPolicy", "CartPole-v1", seed=0)
    with torch.no_grad():
        model.policy.action_net.bias[1] = 9
    model.save(tmp_path / "model.zip")
    env = GymEnvironment("CartPole-v1", cost="negated_reward")
    subjects = model, tmp_path / "model.zip", lambda observation: 1
    assert len({evaluate_policy(each, env, episodes=30).expected_cost for each in subjects}) == 1
    with pytest.raises(InputError, match="was made for"):
        evaluate_policy(model, Stake())


class Recurrent:
    def predict(self, observation, deterministic=False):
        return 1, np.zeros(3)


class Masked(gym.Wrapper):
    def __init__(self):
        super().__init__(Dial())

    def reset(self, **options):
        return self.env.reset(**options)[0], {"action_mask": np.array([1, 0])}


@pytest.mark.parametrize(
    ("rule", "env", "message"),
    [
        (fails_late, Dial, "raised ZeroDivisionError at step 2"),
        (lambda o, s, step: 1 + 2 * step, Dial, "returned 3 at step 1, which is not in Discrete"),
        (lambda o: 1.5, Dial, "returned 1.5 at step 0"),
        (lambda o: None, Dial, "returned None at step 0"),
        (lambda o: 2, Masked, "returned 2 at step 0, which the action mask forbids"),
        (Recurrent(), Dial, "a state that it is not given back"),
        (lambda o: "ferry", build_table(ROADS), "step 0, but state home offers motorway, lanes"),
        (lambda o: [math.nan], Stake(), r"returned \[nan\] at step 0"),
        (lambda o: [1, 1], Stake(), r"returned \[1, 1\] at step 0"),
        (lambda o, s, step: 4 + step, Stake(), "returned 5 at step 1"),
        (batched(lambda o: np.ones(3)), Stake(), r"shape \[3\] at step 0"),
    ],
)
def test_a_broken_rule_is_named_with_its_step(rule, env, message):
    with pytest.raises(RuleError, match=message):
        evaluate_policy(rule, env, episodes=50)
