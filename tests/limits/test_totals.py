"""Peaks and drawdowns, against their definitions and against a problem that is enumerated."""

import json

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Discrete
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.totals import LIMITS, Stakes, StakesEnv, exactly, optimum
from cvar_torch import Budget, Episode, evaluate_policy, load_policy, train_policy
from cvar_torch.api import make_sampler
from cvar_torch.envs.simulator import Simulator, Transition
from cvar_torch.errors import EnvironmentFailure, InputError
from cvar_torch.limits import Series, make_risk
from cvar_torch.policies import Levels, Policy, Spec

NAMES = ("peak of C", "drawdown of C", "present drawdown of C", None)
BOTH = [{"total": "peak", "limit": 1}, {"total": "drawdown", "limit": 1}, {"limit": 1}]
paths = st.lists(st.floats(-1e3, 1e3, width=32), min_size=1, max_size=12)


def by_definition(costs, discount=1.0):
    """In the order of `NAMES`."""
    costs = np.asarray(costs, float) * discount ** np.arange(len(costs))
    running = np.append(0, costs.cumsum())
    rises = [
        running[end] - running[start] for end in range(len(running)) for start in range(end + 1)
    ]
    return [costs.max(), max(rises), running[-1] - running.min(), running[-1]]


def policy_over(names, discount=1.0):
    more = (Levels(),) * (len(names) - 1)
    return Policy(
        Spec(Box(-1, 1, (1,)), Discrete(2), costs=names, more_levels=more, discount=discount)
    )


class Scripted(gymnasium.Env):
    observation_space, action_space = Box(-1, 1, (1,)), Discrete(2)

    def __init__(self, costs=(-3, 2, 4, -1, 2)):
        self.costs = costs

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.t = 0
        return np.zeros(1, np.float32), {}

    def step(self, action):
        self.t += 1
        info = {"cost": self.costs[self.t - 1], "heat": -10.0 - self.t}
        return np.zeros(1, np.float32), 0.0, self.t == len(self.costs), False, info


class Noisy(Simulator):
    """Its episodes end at different steps. It keeps every row's costs."""

    observation_space, action_space = Box(-1, 1, (1,)), Discrete(2)
    horizon, noise_size, discount, risk_cap = 9, 2, 0.9, 1000.0

    def reset(self, noise):
        self.seen = [[] for _ in noise]
        return torch.arange(len(noise))

    def observe(self, state, t):
        return torch.zeros(len(state), 1)

    def step(self, state, action, noise, t):
        for row, cost in zip(state.tolist(), noise[:, 0].tolist(), strict=True):
            self.seen[row].append(cost)
        return Transition(state, noise[:, 0], noise[:, 0], noise[:, 1] > 1)


@settings(max_examples=100, derandomize=True, deadline=None)
@given(paths, st.sampled_from([1.0, 0.9]))
def test_an_episode_keeps_each_total_from_the_steps_own_costs(costs, discount):
    episode = Episode(policy_over(NAMES, discount))
    for step, cost in enumerate(costs, 1):
        episode.act([0.0])
        episode.record(cost)
        expected = by_definition(costs[:step], discount)
        assert list(episode.spent.values()) == pytest.approx(expected, abs=1e-9)


def test_a_simulators_totals_are_those_of_its_paths_with_and_without_autograd():
    sampler = make_sampler(env := Noisy())
    sampler.ready_for(make_risk(None, 0.9, None, None, BOTH))
    assert sampler.costs == NAMES
    assert [sampler.stated_cap(column) for column in range(4)] == [None, None, None, 1000]
    [episodes] = sampler.sample(policy_over(NAMES), 200, seed=0)
    assert len(set(episodes.length)) > 5
    np.testing.assert_allclose(
        episodes.risk_costs, [by_definition(x, 0.9) for x in env.seen], atol=1e-9
    )
    taped = sampler.paths(lambda seen, *_: torch.zeros(len(seen)), 200, 1, torch.device("cpu"))
    np.testing.assert_allclose(
        taped.risk_costs, [by_definition(x, 0.9) for x in env.seen], atol=1e-9
    )


def test_the_verdict_is_on_the_total_and_a_rule_sees_it():
    seen = []

    def rule(observation, spent, step):
        seen.append((step, spent["drawdown of C"], spent["present drawdown of C"]))
        return 0

    limits = [
        {"total": "drawdown", "limit": 6.9},
        {"total": "peak", "kind": "mean", "limit": 4.1},
        {"cost": "heat", "total": "peak", "kind": "chance", "above": -11.5, "limit": 0.5},
    ]
    found = evaluate_policy(rule, Scripted, limits=limits, episodes=300).limits
    assert [own.value for own in found] == pytest.approx([7, 4, 1])
    assert [own.verdict == "not_met" for own in found] == [True, False, True]
    assert set(seen) == {(0, 0, 0), (1, 0, 0), (2, 2, 2), (3, 6, 6), (4, 6, 5)}


def test_an_infinite_gain_does_not_hide_in_a_drawdown():
    with pytest.raises(EnvironmentFailure, match="inf"):
        evaluate_policy(
            lambda seen: 0, lambda: Scripted([1, -np.inf]), limits=BOTH[1:2], episodes=10
        )


@pytest.mark.parametrize("cost", [None, "C", "loss", "peak of it"])
@pytest.mark.parametrize("total", ["peak", "drawdown", "present drawdown"])
def test_a_name_tells_its_total_and_its_cost(total, cost):
    assert Series.named(Series(total, cost).name) == (total, cost)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["drawdown", "peak", "chance"])
def test_planning_ends_inside_the_limit_and_near_the_optimum(name):
    limit = LIMITS[name]
    result = train_policy(StakesEnv, limits=[limit], budget=Budget(steps=300_000))
    cost, value = exactly(result.policy, limit)
    assert value <= limit["limit"]
    assert cost <= 0.97 * optimum(limit)


def test_a_plan_knows_that_a_peak_may_be_negative():
    # So few steps need a wide margin, so the plan is held to the best at the level that it took.
    limit = LIMITS["mean"]
    result = train_policy(StakesEnv, limits=[limit], budget=Budget(steps=60_000))
    cost, value = exactly(result.policy, limit)
    assert 0.5 < value <= limit["limit"]
    assert cost <= 0.98 * optimum(limit | {"limit": value})


@pytest.mark.parametrize(
    "algorithm", ["pg_cvar_sa", "pg_cvar_mb", "ppo_cvar", "replay_cvar", "pathwise"]
)
def test_every_algorithm_is_judged_on_the_true_totals(algorithm):
    limits, budget = [LIMITS["drawdown"], LIMITS["mean"]], Budget(steps=6000, iterations=4)
    result = train_policy(Stakes(), limits=limits, algorithm=algorithm, budget=budget)
    assert len(result.policy.spec.seen_costs) == 3
    found = evaluate_policy(result.policy, Stakes(), limits=limits, episodes=40_000).limits
    for own, limit in zip(found, limits, strict=True):
        assert own.value == pytest.approx(exactly(result.policy, limit)[1], abs=0.06)


@pytest.mark.slow
def test_a_run_under_a_drawdown_limit_is_evaluated_reported_and_exported(cli, tmp_path):
    options = "env=custom", "env._target_=benchmarks.totals.Stakes", "budget.iterations=3"
    said = cli.train("run", *options, "risk.total=drawdown", "risk.alpha=0.8", "risk.limit=2.5")
    assert "CVaR of the drawdown" in said
    policy = load_policy("run")
    for total, limit in (
        ("drawdown", LIMITS["drawdown"]),
        ("peak", LIMITS["peak"] | {"alpha": 0.8}),
    ):
        other = [f"risk.total={total}"] * (total == "peak")
        cli.ok("evaluate", "run=run", "episodes=20000", f"hydra.run.dir={total}", *other)
        assert cli.result(total)["cvar"] == pytest.approx(exactly(policy, limit)[1], abs=0.08)
    cli.ok("report", "run=run", "episodes=200")
    page = (tmp_path / "run" / "report.html").read_text()
    assert all(words in page for words in ("Worst drawdown seen", "present drawdown"))
    cli.ok("export", "run=run", "onnx=false")
    totals = json.loads((tmp_path / "run" / "export" / "policy.json").read_text())["totals"]
    spent, costs = [0.0, 0.0], [-3, 2, 4, -1, 0.5]
    for step, cost in enumerate(costs):
        spent = [eval(x["update"], {"spent": spent, "cost": cost, "step": step}) for x in totals]
    assert spent == by_definition(costs)[1:3]


@pytest.mark.parametrize("command", ["train", "solve"])
def test_a_table_says_why_it_takes_only_sums(cli, command):
    assert "is a table, which takes no total=peak" in cli.refused(
        command, "env=routing", "risk.total=peak"
    )


def test_a_wrong_total_is_named():
    with pytest.raises(InputError, match=r"limits\[0\]\.total must be .*drawdown"):
        make_risk(None, 0.9, None, None, [{"total": "max", "limit": 1}])
    with pytest.raises(InputError, match=r"beside risk\.total=peak"):
        make_risk(None, 0.9, None, None, BOTH, "peak")
