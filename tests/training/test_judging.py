"""How a run shares its budget with selection and the verdict, and goes on with an open one."""

import copy

import numpy as np
import pytest
import torch
from gymnasium.spaces import Discrete

from benchmarks import problems
from cvar_torch import Budget, Simulator, Transition, exact, train_policy
from cvar_torch.api import make_sampler
from cvar_torch.limits import NoRisk
from cvar_torch.policies import Policy
from cvar_torch.training.trainer import Settings, Trainer

ROADS = problems.listed()[0].table
"""CVaR at 0.95 is 8 times the motorway's chance."""


class Quiet(Simulator):
    """Long episodes in which nothing is ever at risk."""

    observation_space = action_space = Discrete(1)
    horizon, noise_size = 100, 1

    def reset(self, noise):
        return noise.new_zeros(len(noise))

    def step(self, state, action, noise, t):
        return Transition(state, state + 1, state)


def true_cvar(policy):
    return exact.evaluate(ROADS, make_sampler(ROADS).table_policy(policy), 0.95).cvar


@pytest.mark.slow
def test_a_tiny_budget_still_ends_inside_the_limit():
    options = {"limit": 2, "budget": Budget(episodes=100_000)}
    results = [train_policy(ROADS, seed=seed, **options) for seed in range(4)]
    found = [true_cvar(result.policy) for result in results]
    assert max(found) <= 2
    assert np.median(found) > 0.2  # Not by always falling back on the road with no risk.
    assert all(result.work.episodes <= 100_000 for result in results)


def test_long_episodes_leave_the_verdict_what_selection_does_not_need():
    budget = Budget(steps=60_000, iterations=1)
    result = train_policy(Quiet(), limit=1, budget=budget, algorithm="pg_cvar_mb")
    assert result.assessment.steps > 30_000
    assert result.work.steps <= 60_000


def test_a_warm_start_that_training_only_spoils_is_returned():
    safe = Policy(make_sampler(ROADS).spec)
    with torch.no_grad():
        safe.network.terms[0] = torch.tensor([0.45, 0.55]).log()
    safe.sharpness.fill_(0.95)  # Training starts without it, at a CVaR of 3.6.
    assert true_cvar(safe) == 0
    result = train_policy(
        ROADS, limit=-1, warm_start=safe, budget=Budget(iterations=1, episodes=40_000)
    )
    assert result.least_risky
    assert true_cvar(result.policy) == 0


def test_an_open_verdict_goes_on_when_the_run_is_resumed_with_more():
    def trainer(episodes, state=None):
        settings = Settings(budget=Budget(episodes=episodes))
        made = Trainer(make_sampler(ROADS), NoRisk(0.95, 8.5), settings)
        if state is not None:
            made.load_state_dict(copy.deepcopy(state))
        return made

    first = trainer(20_000)
    while first.progress < 0.9:
        first.iterate()
    first.course.phase = "finished"
    before, state = first.run(), first.state_dict()
    assert before.assessment.verdict == "undecided"

    same, more = (trainer(episodes, state).run() for episodes in (20_000, 400_000))
    assert same.assessment.limits == before.assessment.limits
    assert same.work.episodes == before.work.episodes
    assert more.assessment.verdict == "met"
    assert true_cvar(more.policy) == pytest.approx(true_cvar(before.policy), abs=1e-12)
    added = more.work.episodes - before.work.episodes
    assert added == more.assessment.episodes - before.assessment.episodes
    assert np.isclose(more.assessment.cvar, true_cvar(more.policy), atol=0.6)


@pytest.mark.parametrize("steps", [1000, 2400])
@pytest.mark.parametrize("algorithm", ["pg_cvar_mb", "ppo_cvar"])
def test_a_budget_of_a_few_episodes_is_kept(steps, algorithm):
    result = train_policy(Quiet(), limit=1, budget=Budget(steps=steps), algorithm=algorithm)
    assert result.work.iterations > 0
    assert result.work.steps <= steps
