"""Small problems and rules whose figures are known in closed form."""

import gymnasium as gym
import numpy as np
import torch
from gymnasium import spaces

import cvar_torch
from cvar_torch import Simulator, Transition

ROADS = [
    ("home", "motorway", "work", 0.98, 1, 0),
    ("home", "motorway", "work", 0.02, 1, 20),
    ("home", "lanes", "work", 1, 3, 0),
]
"""The motorway costs 1 and has a CVaR at 0.95 of 8. The lanes cost 3 and have no risk."""


def motorway(state, spent, step):
    return "motorway"


def lanes(state):
    return "lanes"


class Dial(gym.Env):
    """Three steps. Action a costs 3 - a, and adds a to `cost` and 2a to `wear`."""

    observation_space = spaces.Dict(
        {"clock": spaces.Discrete(4, start=10), "level": spaces.Box(0, 9, (2, 1))}
    )
    action_space = spaces.Discrete(2, start=1)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.t = 0
        return self.seen(), {}

    def seen(self):
        return {"clock": 10 + self.t, "level": np.full((2, 1), self.t, np.float32)}

    def step(self, action):
        assert action in self.action_space
        self.t += 1
        info = {"cost": float(action), "wear": 2.0 * action}
        return self.seen(), action - 3.0, self.t == 3, False, info


class Endless(gym.Env):
    observation_space = spaces.Discrete(1)
    action_space = spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return 0, {}

    def step(self, action):
        return 0, 1.0, False, False, {"cost": float(action)}


class Stake(Simulator):
    """Two steps. A stake a gains a, and adds a times a standard Normal to C."""

    observation_space = spaces.Box(-np.inf, np.inf, (1,))
    action_space = spaces.Box(0, 4, (1,))
    horizon, noise_size = 2, 1

    def reset(self, noise):
        return torch.zeros_like(noise)

    def step(self, state, action, noise, t):
        return Transition(state + 1, -action[:, 0], (action * noise)[:, 0])


@cvar_torch.batched
def stake_two(observation, spent, step):
    return np.full((len(observation), 1), 2.0)


def fails_late(observation, spent, step):
    return 1 // (2 - step) * 0 + 1
