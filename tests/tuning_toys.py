"""A newsvendor, whose best orders have closed forms, and rules for it."""

import gymnasium
import numpy as np
from scipy import stats

from cvar_torch import Simulator, Transition

ALPHA = 0.9
EXCESS = stats.norm.pdf(stats.norm.ppf(ALPHA)) / (1 - ALPHA)


class Stall(gymnasium.Env):
    """Demand is N(100, 10). G is what is ordered, and C is the demand less that."""

    observation_space = gymnasium.spaces.Box(0, 1, (1,))
    action_space = gymnasium.spaces.Box(0, 1000, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.day, self.demand = 0, self.np_random.normal(100, 10)
        return np.zeros(1, np.float32), {}

    def step(self, action):
        self.day, half = self.day + 1, float(action[0]) / 2
        seen = np.ones(1, np.float32)
        return seen, -half, self.day == 2, False, {"cost": self.demand / 2 - half}


class BatchedStall(Simulator):
    observation_space, action_space = Stall.observation_space, Stall.action_space
    horizon, noise_size = 1, 1

    def reset(self, noise):
        return 0 * noise

    def step(self, state, action, noise, t):
        return Transition(state, action[:, 0], 100 + 10 * noise[:, 0] - action[:, 0])


def least_order(limit):
    """The one whose CVaR is on the limit."""
    return 100 + 10 * EXCESS - limit


def order(observation, amount=150.0, colour=3.0):
    return [amount]


def whole_order(observation, crates=15):
    return [10.0 * crates]


def brittle(observation, amount=150.0):
    if amount > 160:
        raise ValueError("too heavy")
    return [amount]


class Counting:
    """Orders everything on the first day, which it has to count for itself."""

    def __init__(self, amount=150.0):
        self.amount = amount

    def reset(self):
        self.day = 0

    def __call__(self, observation):
        self.day += 1
        return [2 * self.amount * (self.day == 1)]
