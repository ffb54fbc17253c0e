"""The judges of the Gymnasium benchmarks, against sampling, the solver and a closed form."""

import inspect
from dataclasses import replace

import pytest
import torch
from gymnasium.envs.toy_text import TaxiEnv
from torch.distributions import Normal

from benchmarks.gym_problems import Position
from benchmarks.simulators import CASES
from cvar_torch import evaluate_policy
from cvar_torch.policies import MLP, Levels, Policy, Spec
from cvar_torch.sampling.gym.sampler import gym_sampler


def some_policy(case, **changes):
    torch.manual_seed(0)
    spec = replace(gym_sampler(case.env).spec, levels=Levels(0.0, 1.5, 9), **changes)
    policy = Policy(spec, MLP)
    torch.nn.init.normal_(policy.network.head.weight, std=0.5)
    return policy


@pytest.mark.slow
@pytest.mark.parametrize(("name", "episodes"), [("routing", 8000), ("taxi", 300)])
def test_exact_values_match_the_environments_own_episodes(name, episodes):
    if name == "taxi" and "is_rainy" not in inspect.signature(TaxiEnv).parameters:
        pytest.skip("This Gymnasium's Taxi has no rain.")
    case = CASES[name]()
    env = replace(case.env, copies=16)
    policy = some_policy(case)
    seen, values = evaluate_policy(policy, env, episodes=episodes), case.judge(policy)
    assert abs(seen.expected_cost - values.expected_cost) < 4 * seen.expected_cost_error + 0.5 * (
        name == "taxi"  # It seldom delivers, so a sample may show no spread at all.
    )
    error = seen.outcomes.cvar_deviation(case.alpha) / seen.outcomes.count**0.5
    assert abs(seen.cvar - values.cvar) < 4 * error


def test_the_judge_for_time_limits_matches_the_solver_where_the_limit_is_far_off():
    case = CASES["routing"]()
    policy = some_policy(case)
    assert case.judge.with_time_limit(policy, 1000) == pytest.approx(case.judge(policy))


def test_the_closed_form_is_reached_by_its_own_policy():
    class Optimal(torch.nn.Module):
        def forward(self, inputs):
            return Normal(2 * (inputs.observation[:, :1] - 0.3) - 1, 1e-6)

    policy = Policy(Spec(Position.observation_space, Position.action_space), lambda _: Optimal())
    values = Position.judge(policy, 0.95, draws=10)
    assert values.cvar == pytest.approx(1.6 * 2.062713, rel=1e-5)
    assert values.expected_cost == pytest.approx(Position.optimum(0.95, values.cvar), rel=1e-5)
    seen = evaluate_policy(policy, Position, episodes=8000)
    assert seen.expected_cost == pytest.approx(values.expected_cost, rel=1e-4)
    assert abs(seen.cvar - values.cvar) < 4 * seen.outcomes.cvar_deviation(0.95) / 7000**0.5
