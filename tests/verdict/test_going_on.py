"""A verdict goes on only with episodes of the same policy or rule, environment and costs."""

import warnings
from dataclasses import replace
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch

from benchmarks import coverage
from cvar_torch import GymEnvironment, build_table, evaluate_policy
from cvar_torch.policies import Policy
from cvar_torch.verdict import Evidence

LIMITS = [{"kind": "chance", "above": 0.5, "limit": 0.03}]


class Road(gym.Env):
    observation_space, action_space = gym.spaces.Discrete(1), gym.spaces.Discrete(2)

    def __init__(self, p=0.01):
        self.p = p

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        return 0, {"cost": 0}

    def step(self, action):
        crash = self.np_random.random() < self.p * (1 + 4 * action)
        return 0, -1.0, True, False, {"cost": float(crash)}


class Renamed(Road):
    pass


def judge(rule=lambda o: 0, go_on=None, factory=Road, **options):
    env = GymEnvironment(factory=factory, **options)
    return evaluate_policy(rule, env, limits=LIMITS, episodes=2000, go_on=go_on)


@pytest.fixture(scope="module")
def first():
    return judge()


@pytest.mark.slow_except("change1")
@pytest.mark.parametrize(
    "change", [{"kwargs": {"p": 0.02}}, {"rule": lambda o: 1}, {"cost": "negated_reward"}]
)
def test_another_environment_rule_or_cost_starts_afresh(first, change):
    with pytest.warns(UserWarning, match="starts afresh.*came out differently"):
        later = judge(go_on=first, **change)
    assert later.limits == judge(**change).limits
    assert "differently" in later.afresh


def test_the_same_behaviour_goes_on_under_other_names(first):
    def stay(observation):
        return 0

    later = judge(stay, first, Renamed)
    assert (later.outcomes.count, later.episodes, later.afresh) == (4000, 2000, None)
    assert later.steps > 2000  # The replay is counted.


def test_a_rule_that_draws_from_a_global_generator_goes_on():
    table = build_table([("s", "a", "end", 1, 0, 0), ("s", "b", "end", 1, 0, 1)])
    found = None
    for seed in range(3):
        rule = lambda state: "ab"[np.random.random() < 0.5]  # noqa: E731
        found = evaluate_policy(rule, table, episodes=200, seed=seed, go_on=found)
    assert found.outcomes.count == 600


def test_other_weights_or_another_level_start_afresh():
    sampler = coverage.CASES["normal"]().sampler()
    policy = Policy(sampler.spec)
    first = evaluate_policy(policy, sampler, 0.95, 4, episodes=100)
    for alpha, change in ((0.9, 0), (0.95, 1)):
        with torch.no_grad():
            next(policy.parameters()).add_(change)
        with pytest.warns(UserWarning, match="another policy, or other costs or levels"):
            later = evaluate_policy(policy, sampler, alpha, 4, episodes=50, go_on=first)
        assert later.outcomes.count == 50


@pytest.mark.parametrize(("name", "goes_on"), [("lognormal", True), ("lognormal 2", False)])
def test_an_importance_sampled_verdict_is_checked_too(name, goes_on):
    envs = [coverage.CASES[each]().env for each in ("lognormal", name)]
    policy = Policy(coverage.Direct(envs[0]).spec)
    first = evaluate_policy(policy, envs[0], episodes=8000, sampling="importance")
    assert first.sampling != "plain"
    with warnings.catch_warnings(action="ignore"):
        later = evaluate_policy(policy, envs[1], episodes=100, go_on=first)
    assert (later.afresh is None) == goes_on


def test_evidence_without_seeds_is_compared_with_new_episodes(first):
    state = first.evidence.state_dict()
    for name in ("witnesses", "cost_range", "dependence"):
        del state[name]
    old = replace(first, evidence=Evidence.from_state(state))
    assert judge(go_on=old).outcomes.count == 4000
    with pytest.warns(UserWarning, match="kept no seeds"):
        assert judge(go_on=old, kwargs={"p": 0.05}).outcomes.count == 2000


def test_the_command_goes_on_with_a_rule_until_its_environment_changes(cli, monkeypatch):
    Path("edited.py").write_text("def rule(observation):\n    return 0\n")
    start = ("rule=edited:rule", f"env.factory={__name__}:Road", "risk.limit=0.2", "risk.cap=1")
    cli.ok("evaluate", *start, "episodes=500", "hydra.run.dir=a")
    assert "Going on" in cli.ok("evaluate", "run=a", "episodes=100", "hydra.run.dir=b")
    monkeypatch.setattr(Road.__init__, "__defaults__", (0.1,))
    assert "starts afresh" in cli.ok("evaluate", "run=b", "episodes=100", "hydra.run.dir=c")
    assert [cli.result(name)["verdict_episodes"] for name in "abc"] == [500, 600, 100]
