"""The checks before training fit the budget, and are counted in it."""

import time
from functools import partial

import gymnasium as gym
import pytest
import torch

from cvar_torch import Budget, Simulator, evaluate_policy, train_policy
from cvar_torch.api import make_sampler
from cvar_torch.envs.simulator import Transition

pytestmark = pytest.mark.filterwarnings("ignore:The search for state")  # The steps are counted.

SPACE = gym.spaces.Discrete(2)


class Counted(gym.Env):
    observation_space = action_space = SPACE
    steps = 0

    def __init__(self, key="cost", wait=None):
        self.key, self.wait = key, wait

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.t = 0
        return 0, {}

    def step(self, action):
        Counted.steps += 1
        self.t += 1
        if self.wait:
            self.wait()
        return 0, -float(action), self.t == 5, False, {self.key: self.np_random.random()}


class CountedRows(Simulator):
    observation_space = action_space = SPACE
    horizon, noise_size = 5, 1

    def reset(self, noise):
        return torch.zeros(len(noise))

    def step(self, state, action, noise, t):
        Counted.steps += len(state)
        return Transition(state, action.float(), noise[:, 0])


@pytest.mark.slow_except("Counted-4-300", "env2-None-1000")
@pytest.mark.parametrize(
    ("env", "limit", "steps"),
    [
        (Counted, 4, 300),
        (Counted, 4, 4000),
        (partial(Counted, "x"), None, 1000),
        (CountedRows(), 4, 1000),
    ],
)
@pytest.mark.filterwarnings("ignore:.*C is taken to be G")
def test_every_step_is_within_the_budget_and_reported(env, limit, steps):
    Counted.steps = 0
    run = train_policy(env, 0.95, limit, budget=Budget(steps=steps))
    assert run.work.steps == Counted.steps <= steps
    assert 0 < run.work.check_steps <= 0.15 * steps
    assert f"{run.work.check_steps} of the steps checked the environment" in str(run)


def test_slow_steps_shorten_the_checks(monkeypatch):
    clock = [0.0]
    monkeypatch.setattr(time, "monotonic", lambda: clock[0])
    sampler = make_sampler(partial(Counted, wait=lambda: clock.append(clock.pop() + 0.02)))
    sampler.fit_checks(None, 30)
    sampler.prepare(limited=True)
    assert sampler.allowance.bill[1] == pytest.approx(clock[0])
    assert 0 < clock[0] < 0.1 * 30


def test_a_budget_of_seconds_alone_is_kept_on_slow_steps(monkeypatch):
    clock = [0.0]
    monkeypatch.setattr(time, "monotonic", lambda: clock[0])
    slow = partial(Counted, wait=lambda: clock.append(clock.pop() + 0.02))
    run = train_policy(slow, 0.95, 4, budget=Budget(seconds=10))
    assert run.work.iterations > 0
    assert 7 < clock[0] < 10.5


@pytest.mark.slow
def test_a_verdict_goes_on_under_longer_checks_than_its_run_had():
    run = train_policy(Counted, 0.95, 4, budget=Budget(steps=500))
    later = evaluate_policy(run, Counted, 0.95, 4, episodes=20, go_on=run.assessment)
    assert later.outcomes.count == run.assessment.outcomes.count + 20
