"""An environment that fails now and then."""

import sys
from functools import partial

import gymnasium as gym
import numpy as np
import pytest

from cvar_torch import Budget, GymEnvironment, evaluate_policy, train_policy
from cvar_torch.errors import EnvironmentFailure

judge = partial(evaluate_policy, limit=100, cap=100, episodes=1500)


class Flaky(gym.Env):
    """Fails at random after action 1, in the way that `how` says."""

    observation_space, action_space = gym.spaces.Box(0, 1, (1,)), gym.spaces.Discrete(2)

    def __init__(self, how="raise", chance=1e-3, draw=None):
        self.how, self.chance, self.draw = how, chance, draw

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.t = 0
        if self.how == "reset" and self.np_random.random() < 3 * self.chance:
            raise RuntimeError("no licence")
        return self.np_random.random(1, np.float32), {}

    def step(self, action):
        self.t += 1
        how = action and (self.draw or self.np_random.random)() < self.chance and self.how
        if how == "raise":
            raise RuntimeError("did not converge")
        if how == "exit":
            sys.exit()
        seen = self.np_random.random(1, np.float32) * (np.nan if how == "observation" else 1)
        return seen, 0.0, self.t == 5, False, {"cost": np.nan if how == "cost" else 1.0}


def rule(observation):
    return int(observation[0] > 0.2)


HOW = ["raise", "exit", "cost", "observation", "reset"]


@pytest.mark.parametrize("how", HOW)
def test_the_error_names_a_seed_and_actions_that_repeat_it(how):
    with pytest.raises(EnvironmentFailure, match=r"reset\(seed=\d+\)") as caught:
        judge(rule, partial(Flaky, how))
    error, env = caught.value, Flaky(how)
    assert f"seed={error.seed})" in str(error)
    assert "new copy came through" not in str(error)
    assert how == "reset" or "Its last action was 1." in str(error)

    def repeat():
        for place, actions in enumerate(error.actions):
            env.reset(seed=None if place else error.seed)
            results = [env.step(action) for action in actions]
        if np.isnan(results[-1][0] + results[-1][-1]["cost"]):
            raise RuntimeError

    with pytest.raises((RuntimeError, SystemExit)):
        repeat()


def test_it_says_so_if_they_do_not():
    with pytest.raises(EnvironmentFailure, match="new copy came through"):
        judge(rule, partial(Flaky, draw=np.random.random))


@pytest.mark.parametrize("how", HOW)
def test_failed_episodes_can_be_gone_on_from_and_never_count_towards_met(how):
    env = GymEnvironment(factory=Flaky, kwargs={"how": how}, on_failure="cap")
    with pytest.warns(UserWarning, match="Episodes that fail count as capped"):
        found = judge(rule, env)
    assert (found.verdict, found.withheld) == ("undecided", "failed episodes")
    assert 0 < found.failed < 20
    assert found.outcomes.count == 1500
    assert found.outcomes.capped == (0 if how == "reset" else found.failed)
    assert found.mean_risk == pytest.approx(5, abs=0.05)
    assert f"{found.failed} failed in the verdict" in str(found)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_an_environment_that_mostly_fails_still_stops():
    with pytest.raises(EnvironmentFailure, match="Most episodes fail"):
        judge(rule, GymEnvironment(factory=Flaky, kwargs={"chance": 0.9}, on_failure="cap"))


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_python_call_keeps_the_policy_in_its_error():
    with pytest.raises(EnvironmentFailure, match="error's policy") as caught:
        train_policy(partial(Flaky, chance=4e-4), algorithm="ppo_cvar", budget=Budget(steps=10**5))
    assert judge(caught.value.policy, partial(Flaky, chance=0), episodes=100).verdict == "met"
