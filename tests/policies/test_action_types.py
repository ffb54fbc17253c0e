"""The actions of training and of a saved policy's `act` agree, in every kind of space."""

from contextlib import closing

import gymnasium
import numpy as np
import pytest
from gymnasium.spaces import Box, Discrete, MultiDiscrete
from scipy import stats

from cvar_torch import GymEnvironment, load_policy, save_policy
from cvar_torch.policies import Policy
from cvar_torch.sampling.gym import inspection
from cvar_torch.sampling.gym.sampler import gym_sampler
from cvar_torch.seeds import seeded

SPACES = [
    Box(0, np.inf, (1,), np.int32),
    Box(-np.inf, np.inf, (1,), np.int64),
    Box(0, 255, (1,), np.uint8),
    Box(0, 1, (2,), np.bool_),
    Box(1e6 + 0.1, 1e6 + 0.3, (1,), np.float64),
    Box(-0.3, 0.7, (), np.float16),
    MultiDiscrete([[2, 3], [4, 1]], np.int8, start=[[0, -1], [5, 2]]),
]


@pytest.mark.parametrize("space", SPACES, ids=str)
def test_training_and_act_agree(space, tmp_path, monkeypatch):
    monkeypatch.setattr(inspection, "STEPS", 2)
    sent = []

    class Listening(gymnasium.Env):
        observation_space, action_space = Discrete(1), space

        def reset(self, *, seed=None, options=None):
            return 0, {}

        def step(self, action):
            sent.append(action)
            return 0, 0.0, True, False, {"cost": 0.0}

    with closing(gym_sampler(GymEnvironment(factory=Listening, copies=1))) as sampler, seeded(0):
        sampler.prepare(limited=True)
        policy = Policy(sampler.spec)
        sampler.outcomes(policy, 200, 0)
        loaded = load_policy(save_policy(policy, tmp_path))
        acted = [loaded.act(0) for _ in range(200)]
    for action in (*sent, *acted):
        assert (type(action), action.dtype) == (np.ndarray, space.dtype)
        assert space.contains(action)
    ours, theirs = (np.array(x, float).reshape(200, -1) for x in (sent[-200:], acted))
    assert stats.ks_2samp(ours, theirs, method="asymp").pvalue.min() > 1e-4
    assert len(np.unique(ours[:, 0])) > 1
    if isinstance(space, Box) and not space.is_bounded():
        assert np.abs(theirs).max() < 10
