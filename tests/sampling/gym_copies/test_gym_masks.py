"""The three usual ways of giving an action mask, however the copies run."""

from contextlib import closing
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv, VectorWrapper

from cvar_torch import GymEnvironment, evaluate_policy
from cvar_torch.api import make_sampler
from cvar_torch.policies import Policy


class Doors(gym.Env):
    """One door of three is shut at each of a few steps, and walking into it costs 1."""

    observation_space, action_space = spaces.Box(0, 1, (1,)), spaces.Discrete(3)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.left = self.np_random.integers(1, 4)
        return self._next(0.0)

    def step(self, action):
        self.left -= 1
        observation, info = self._next(float(action == self.shut))
        return observation, float(action), self.left == 0, False, info

    def _next(self, cost):
        self.shut = self.np_random.integers(3)
        return self.show(np.zeros(1, np.float32), {"cost": cost})

    def open(self):
        return (np.arange(3) != self.shut).astype(np.int8)

    def show(self, observation, info):
        return observation, info


class InInfo(Doors):
    def show(self, observation, info):
        return observation, info | {"action_mask": self.open()}


class ByMethod(Doors):
    def action_masks(self):
        return self.open().astype(bool).tolist()


class InObservation(Doors):
    def __init__(self, space=None):
        mask = spaces.MultiBinary(3) if space is None else space
        parts = {"a": spaces.Discrete(4), "action_mask": mask, "x": Doors.observation_space}
        self.observation_space = spaces.Dict(parts)

    def show(self, observation, info):
        return {"a": 2, "action_mask": self.open(), "x": observation}, info


def vector(make, mode):
    return VectorWrapper(SyncVectorEnv([make] * 3, autoreset_mode=mode))


def bumps(factory, **options):
    with closing(make_sampler(GymEnvironment(factory=factory, **options))) as sampler:
        sampler.prepare(limited=True)
        return sampler.outcomes(Policy(sampler.spec), 60, 0).mean_risk


@pytest.mark.slow_except("ByMethod", "InObservation")
@pytest.mark.parametrize(
    "make",
    [
        ByMethod,
        lambda: gym.wrappers.RecordEpisodeStatistics(ByMethod()),
        InObservation,
        partial(InObservation, spaces.Box(0, 1, (3,))),
        partial(InObservation, spaces.MultiDiscrete([2, 2, 2])),
    ],
)
def test_a_forbidden_action_is_never_taken(make):
    assert bumps(make) == 0


def test_without_a_mask_it_is():
    assert bumps(Doors) > 0.3


@pytest.mark.slow_except(
    "AutoresetMode.NEXT_STEP-ByMethod", "AutoresetMode.SAME_STEP-InObservation"
)
@pytest.mark.parametrize("make", [ByMethod, InObservation])
@pytest.mark.parametrize("mode", list(AutoresetMode))
def test_nor_in_a_vector(make, mode):
    assert bumps(partial(vector, make, mode)) == 0


@pytest.mark.slow
def test_nor_in_an_asynchronous_vector():
    assert bumps(partial(AsyncVectorEnv, [ByMethod] * 2)) == 0


class Maskable:
    """Acts as a `MaskablePPO` does: the last action that is allowed."""

    def predict(self, observation, deterministic=False, action_masks=None):
        return 2 if action_masks is None else np.flatnonzero(action_masks)[-1], None


@pytest.mark.parametrize("make", [InInfo, ByMethod, InObservation])
def test_a_model_is_given_the_mask(make):
    assert evaluate_policy(Maskable(), make, episodes=50).mean_risk == 0
