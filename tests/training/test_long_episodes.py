"""Budgets on long or slow episodes, under a clock that the environment moves."""

import re
import time
import warnings
from functools import partial

import gymnasium as gym
import numpy as np
import pytest

from cvar_torch import Budget, train_policy
from cvar_torch.algorithms import PPO
from cvar_torch.errors import InputError
from cvar_torch.limits import Risk
from cvar_torch.sampling.making import sampler_for
from cvar_torch.training.trainer import Settings, Trainer

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
train = partial(train_policy, limit=1e5, algorithm="ppo_cvar")


class Meter:
    steps, seconds = 0, 0.0

    @staticmethod
    def clear():
        Meter.steps, Meter.seconds = 0, 0.0


class Store(gym.Env):
    observation_space, action_space = gym.spaces.Box(0, 20, (1,)), gym.spaces.Discrete(2)

    def __init__(self, length=100, pause=0.0):
        self.length, self.pause = length, pause

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.t = 0
        return np.float32([0]), {}

    def step(self, action):
        Meter.steps, Meter.seconds, self.t = Meter.steps + 1, Meter.seconds + self.pause, self.t + 1
        demand = self.np_random.random()
        return np.float32([demand]), -action, self.t == self.length, False, {"cost": demand}


@pytest.fixture(autouse=True)
def clock(monkeypatch):
    Meter.clear()
    monkeypatch.setattr(time, "monotonic", lambda: Meter.seconds)


def needed(env, **budget):
    with pytest.raises(InputError, match="needs at least") as refusal:
        train(env, budget=Budget(**budget))
    return int(re.search(r"at least budget\.\w+=(\d+)", str(refusal.value))[1])


@pytest.mark.parametrize("env", [Store, lambda: gym.wrappers.TimeLimit(Store(10**9), 100)])
def test_too_few_steps_are_refused_at_once_with_a_number_that_is_kept(env):
    steps = needed(env, steps=350)
    assert Meter.steps < 200
    Meter.clear()
    run = train(env, budget=Budget(steps=steps))
    assert run.work.iterations > 0
    assert Meter.steps <= steps


def test_an_episode_that_outlasts_the_budget_is_not_run_to_its_end():
    def env(pause):
        return lambda: gym.wrappers.TimeLimit(Store(10**9, pause), 8760)

    assert needed(env(0), steps=300) > 8760
    assert Meter.steps < 400
    assert needed(env(0.01), seconds=2) > 87.6
    assert Meter.seconds < 2.5


@pytest.mark.parametrize("pause", [0.02, pytest.param(0.0015, marks=pytest.mark.slow)])
def test_too_few_seconds_are_refused_with_a_number_that_is_kept(pause):
    length = 100 if pause > 0.01 else 700
    env = partial(Store, length, pause)
    seconds = needed(env, seconds=3 * length * pause)
    assert Meter.seconds < 1.5 * length * pause
    Meter.clear()
    assert train(env, budget=Budget(seconds=seconds)).work.iterations > 0
    assert Meter.seconds <= seconds


def test_a_run_says_what_its_budget_buys_and_warns_of_too_few():
    with pytest.warns(UserWarning, match=r"episodes of 10 steps, 2 of them in the tail.*too few"):
        train(partial(Store, 10), budget=Budget(steps=400))
    risk, settings = Risk(limit=9), Settings(PPO(), budget=Budget(episodes=30_000))
    with sampler_for(partial(Store, 10), risk) as sampler, warnings.catch_warnings(action="error"):
        trainer = Trainer(sampler, risk, settings)
    said = "The budget buys about 30,000 episodes of 10 steps, 1,500 of them in the tail."
    assert trainer.start.notes == (said,)


@pytest.mark.slow
def test_a_year_of_hourly_steps_trains_to_the_end():
    run = train(partial(Store, 8760), budget=Budget(steps=9 * 8760))
    assert run.work.iterations > 0
    assert run.work.steps <= 9 * 8760
    assert run.assessment.outcomes.length == 8760
    assert run.assessment.mismatch is None
