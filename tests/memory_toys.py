"""Problems that need a memory, and users' networks that have one."""

import gymnasium as gym
import numpy as np
import torch
from gymnasium import spaces
from torch import nn
from torch.distributions import Normal

from cvar_torch import Simulator, Transition


class Cue(gym.Env):
    """A sign shows once. Naming it wrongly 3 to 5 steps later costs 1. C counts action 1."""

    observation_space, action_space = spaces.Box(-1, 1, (2,)), spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.cue, self.left = self.np_random.integers(2), self.np_random.integers(4, 7)
        return np.float32([2 * self.cue - 1, 0]), {}

    def step(self, action):
        self.left -= 1
        wrong = self.left == 0 and action != self.cue
        seen = np.float32([0, self.left == 1])
        return seen, -float(wrong), bool(self.left == 0), False, {"cost": float(action)}


class Copying(Simulator):
    """A number shows once. The last action, two or three steps later, should be that number."""

    observation_space, action_space = spaces.Box(-1, 1, (1,)), spaces.Box(-1, 1, (1,))
    horizon, noise_size, differentiable = 4, 2, True

    def reset(self, noise):
        return noise.tanh()

    def observe(self, state, t):
        return state[:, :1] * (t == 0)

    def step(self, state, action, noise, t):
        done = (state[:, 1] > 0) & (t == 2) | (t == 3)
        miss = (action[:, 0] - state[:, 0]).square() * done
        return Transition(state, miss, miss, done)


class Gru(nn.Module):
    def __init__(self, spec, width=16):
        super().__init__()
        self.cell, self.head = nn.GRUCell(spec.features, width), nn.Linear(width, spec.actions)
        self.first, self.continuous = nn.Parameter(torch.zeros(width)), spec.continuous

    def initial_state(self, n):
        return self.first.expand(n, -1)

    def forward(self, inputs, state):
        state = self.cell(inputs.features, state)
        return Normal(self.head(state), 0.3) if self.continuous else self.head(state), state


class Lstm(nn.Module):
    """Its state is a pair, with the episodes along the second dimension."""

    def __init__(self, spec):
        super().__init__()
        self.lstm, self.head = nn.LSTM(spec.features, 5, 2), nn.Linear(5, spec.actions)

    def initial_state(self, n):
        return torch.zeros(2, n, 5), torch.ones(2, n, 5)

    def forward(self, inputs, state):
        output, state = self.lstm(inputs.features[None], state)
        return self.head(output[0]), state
