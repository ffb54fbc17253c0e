"""Small environments whose episodes are known in closed form."""

import os
import random
import signal
import time
from functools import partial
from pathlib import Path

import gymnasium
import numpy as np
from gymnasium import spaces

from benchmarks.cases import Market, OneStep


class Countdown(gymnasium.Env):
    """Lasts 1 step or 9, evenly. Step t has reward -t and cost 1, and the last 100 more."""

    observation_space = spaces.Discrete(10, start=5)
    action_space = spaces.Discrete(3, start=-1)

    def __init__(self, key="cost", six=False, end="terminated"):
        self.key, self.six, self.end = key, six, end

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.t, self.left = 0, 1 + 8 * int(self.np_random.integers(2))
        return 5 + self.left, self._mask() | {self.key: 1e6}

    def step(self, action):
        assert self.left > 0, "stepped after the end"
        assert self._mask()["action_mask"][action + 1], "took a forbidden action"
        self.t, self.left = self.t + 1, self.left - 1
        over, cost = self.left == 0, 1.0 + 100 * (self.left == 0)
        flags = (over, False) if self.end == "terminated" else (False, over)
        if self.six:
            return 5 + self.left, -self.t, cost, *flags, self._mask()
        return 5 + self.left, -self.t, *flags, self._mask() | {self.key: cost}

    def _mask(self):
        return {"action_mask": (np.arange(3) != self.left % 3).astype(np.int8) * (self.left > 0)}


def countdown_cost(observation, action, reward, reached, info):
    """Countdown's own cost, but only if it is given the right step's values."""
    return (observation - reached) + 100 * (reached == 5) + (info["cost"] > 1e5)


class Dice(gymnasium.Env):
    """One step, whose cost comes from the generator that `source` names."""

    observation_space = spaces.Discrete(1)
    action_space = spaces.Discrete(2)

    def __init__(self, source="np_random", chance=1.0):
        self.source, self.chance, self.own = source, chance, np.random.default_rng(0)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return 0, {}

    def step(self, action):
        print("", end="x" * (self.source == "noisy"), flush=self.source == "noisy")
        sources = {"numpy": np.random, "python": random, "own": self.own}
        draw = sources.get(self.source, self.np_random).random()
        return 0, 1.0, True, False, {"cost": draw} if draw < self.chance else {"other": 0}


class Endless(gymnasium.Env):
    """Never ends, and goes wrong at step 3 in the way that `fault` names."""

    observation_space = spaces.Box(-1, 1, (2,))
    action_space = spaces.Discrete(2)

    def __init__(self, fault=None, folder=None):
        self.fault, self.folder = fault, folder

    def reset(self, *, seed=None, options=None):
        self.t = -1
        return np.zeros(2, np.float32), {"cost": 0.0}

    def step(self, action):
        self.t += 1
        fault = self.fault if self.t == 3 else None
        if self.folder and self.t == 0:
            Path(self.folder, str(os.getpid())).touch()
        if fault == "raise":
            raise KeyError("broken")
        if fault == "die":
            os.kill(os.getpid(), signal.SIGKILL)
        if fault == "hang":
            time.sleep(1000)
        seen = np.full(3 if fault == "shape" else 2, np.nan if fault == "observation" else 0)
        reward = {"reward": np.nan, "rewards": np.ones(2)}.get(fault, 1.0)
        info = {"cost": np.inf if fault == "cost" else 1.0}
        if fault == "mask":
            info["action_mask"] = np.zeros(2, np.int8)
        return (seen, reward, False, False, info)[: 4 if fault == "old" else 5]


class Echo(gymnasium.Env):
    """Shows one observation for two steps, and insists on actions from its space."""

    def __init__(self, observation_space, action_space, observation):
        self.observation_space, self.action_space = observation_space, action_space
        self.observation = observation

    def reset(self, *, seed=None, options=None):
        self.t = 0
        return self.observation, {}

    def step(self, action):
        assert self.action_space.contains(action), action
        self.t += 1
        return self.observation, 0.0, self.t == 2, False, {"cost": 0.0}


class Three(gymnasium.Env):
    """Three steps. Each has the reward (1, -2, -4), a delay of 8, and the last a damage of 16."""

    observation_space, action_space = spaces.Discrete(4), spaces.Discrete(2)

    def __init__(self, reward=(1, -2, -4)):
        self.reward = np.float32(reward)[()]

    def reset(self, *, seed=None, options=None):
        self.t = 0
        return 0, {}

    def step(self, action):
        self.t += 1
        info = {"delay": 8} | ({"damage": 16.0} if self.t == 3 else {})
        return self.t, self.reward, self.t == 3, False, info


def reached(observation, action, reward, next_observation, info):
    return next_observation


class Drawing(OneStep):
    """The cost comes from a function that the constructor, or each reset, makes."""

    def __init__(self, once=None, each=None):
        self.action_space = spaces.Discrete(2)
        self.draw, self.each = once and once(self), each

    def reset(self, *, seed=None, options=None):
        self.draw = self.each(seed) if self.each else self.draw
        return 0, {"cost": 0.0}

    def step(self, action):
        return 0, 0.0, True, False, {"cost": float(self.draw())}


def closure(_):
    market = {"parts": [Market(42)]}
    return lambda: market["parts"][0].rng.random()


def own_space(env):
    env.weather = spaces.Dict(wind=spaces.Box(0, 1, (), np.float64))
    return lambda: env.weather.sample()["wind"] + env.action_space.sample()


def global_seed(seed):
    np.random.seed(seed)
    return np.random.random


def drawn_in_reset(seed):
    return partial(float, np.random.default_rng(7 if seed is None else seed).random())


def hidden(_):
    """A stream that is the same in every copy, and that holds no generator."""
    return iter(np.random.default_rng(0).random(5000)).__next__


class Weather(gymnasium.Env):
    """A step costs its action, and ten times a normal draw. If `late`, all is paid at the end."""

    observation_space, action_space = spaces.Box(-np.inf, np.inf, (1,)), spaces.Discrete(2)
    length = 4

    def __init__(self, late=False, shared=True):
        self.late, self.shared = late, shared

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.t, self.owed = 0, 0.0
        return np.zeros(1, np.float32), {}

    def step(self, action):
        draw = (self.np_random if self.shared else np.random).normal()
        self.t, self.owed = self.t + 1, self.owed + action + 10 * draw
        paid = self.owed * (self.t == self.length or not self.late)
        self.owed -= paid
        return np.zeros(1, np.float32), -paid, self.t == self.length, False, {"cost": draw}
