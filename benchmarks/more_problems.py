"""Four problems of kinds that the others lack. `tune` found each rule's `tuned` settings."""

import math

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box, Discrete

from benchmarks.everyday_problems import Problem


class Depot(gym.Env):
    """60 days of lumpy demand. An order costs 40 and takes two days. C is the lost sales."""

    observation_space, action_space = Box(0.0, np.inf, (2,)), Discrete(81)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.stock, self.coming, self.t = 30, 0, 0
        return np.float32([30, 0]), {}

    def step(self, action):
        left = self.stock - self.np_random.poisson(self.np_random.uniform(1, 9))
        self.stock, self.coming, self.t = max(left, 0) + self.coming, int(action), self.t + 1
        cost = 40 * bool(action) + 0.4 * max(left, 0)
        seen = np.float32([self.stock, self.coming])
        return seen, -cost, False, self.t == 60, {"cost": float(max(-left, 0))}


def reorder(seen, point=18.0, up_to=45.0):
    return int(np.clip(round(up_to - seen.sum()), 0, 80)) * bool(seen.sum() <= point)


class Betting(gym.Env):
    """25 even bets of up to 20, at chances that are shown. C and G are the loss, at the end."""

    observation_space, action_space = Box(-np.inf, np.inf, (2,)), Box(0.0, 20.0, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.won, self.chance, self.t = 0.0, self.np_random.uniform(0.4, 0.8), 0
        return np.float32([0, self.chance]), {}

    def step(self, action):
        self.won += float(action[0]) * (1 if self.np_random.random() < self.chance else -1)
        self.chance, self.t = self.np_random.uniform(0.4, 0.8), self.t + 1
        loss = -self.won * (self.t == 25)
        return np.float32([self.won, self.chance]), -loss, False, self.t == 25, {"cost": loss}


def kelly(seen, least=0.5, size=30.0):
    return np.float32([np.clip((seen[1] - least) * size, 0, 20)])


class Press(gym.Env):
    """Make 100 parts, at up to three a step, or stop for a service that costs 4.

    G adds 1 a step. Speed wears the press, and C is the damage from its rare breakdowns.
    """

    observation_space, action_space = Box(0.0, np.inf, (2,)), Discrete(4)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.left, self.wear, self.t = 100, 0.0, 0
        return np.float32([100, 0]), {}

    def step(self, action):
        speed, (use, luck, size) = int(action), self.np_random.random(3).tolist()
        breaks = luck < 1e-4 * speed * self.wear**2
        self.wear = 0.0 if breaks or not speed else self.wear + 0.2 * use * speed**2
        self.left, self.t = max(self.left - speed, 0), self.t + 1
        seen, cost = np.float32([self.left, self.wear]), 1.0 + 4 * (not speed)
        return seen, -cost, not self.left, self.t == 200, {"cost": breaks * (50 + 100 * size)}


def service_early(seen, service=5.0, slow=4.0, finish=5.0):
    return 0 if seen[1] > service and seen[0] > finish else 2 if seen[1] > slow else 3


class Greenhouse(gym.Env):
    """Two days in half hours, with a slow boiler of up to 500 kW and a vent that opens from 0 to 1.

    G is the fuel, which is dearer by day. C adds up the cold and the damp.
    """

    observation_space = Box(-np.inf, np.inf, (5,))
    action_space = Box(np.float32([0, 0]), np.float32([500, 1]))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.air, self.damp, self.pipes, self.weather, self.t = 19.0, 75.0, 100.0, 0.0, 0
        return np.float32([19, 75, 100, 4, -1]), {}

    def step(self, action):
        (heat, vent), (front, dew) = action.tolist(), self.np_random.normal(size=2).tolist()
        self.weather, self.t = 0.95 * self.weather + 0.8 * front, self.t + 1
        sun = -math.cos(2 * math.pi * self.t / 48)
        outside = 8 + 4 * sun + self.weather
        self.pipes += 0.3 * (heat - self.pipes)
        self.air += 0.01 * self.pipes + 0.5 * max(sun, 0)
        self.air -= (0.06 + 0.15 * vent) * (self.air - outside)
        self.damp += 2 + dew - (0.02 + 0.2 * vent) * (self.damp - 50)
        harm = max(17 - self.air, 0) + 0.2 * max(self.damp - 85, 0)
        seen = np.float32([self.air, self.damp, self.pipes, outside, sun])
        return seen, -0.05 * heat * (1 + 0.3 * sun), False, self.t == 96, {"cost": harm}


def thermostat(seen, target=19.0, gain=30.0, by_weather=8.0, dry=78.0):
    heat = gain * (target - seen[0]) + by_weather * (16 - seen[3])
    return np.float32([np.clip(heat, 0, 500), np.clip(0.03 * (seen[1] - dry), 0, 1)])


PROBLEMS = {
    "depot": Problem(
        Depot, 0.95, 25, reorder, {"point": (5, 30), "up_to": (25, 75)}, (16.95, 50.39)
    ),
    "betting": Problem(
        Betting, 0.9, 10, kelly, {"least": (0.45, 0.75), "size": (5, 150)}, (0.4909, 50.5)
    ),
    "press": Problem(
        Press,
        0.9,
        80,
        service_early,
        {"service": (1, 12), "slow": (0, 10), "finish": (0, 25)},
        (4.51, 5.375, 5.63),
    ),
    "greenhouse": Problem(
        Greenhouse,
        0.9,
        30,
        thermostat,
        {"target": (15, 21), "gain": (0, 100), "by_weather": (0, 15), "dry": (65, 90)},
        (16.38, 88.37, 14.71, 77.99),
    ),
}
