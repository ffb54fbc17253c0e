"""Environments with state that outlives a reset. A worker imports them without PyTorch."""

import datetime
import itertools
import os
import time
from collections import deque
from functools import partial
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
from gymnasium import spaces

DAYS = 3650
NEXT_DAY = 0


class Calendar(gym.Env):
    """Five steps. On the last tenth of the days, which `pick` chooses from, each loses 2 more."""

    observation_space, action_space = spaces.Box(0, 9, (1,)), spaces.Discrete(2)
    shared = 0

    def __init__(self, pick, **state):
        self.pick = pick
        vars(self).update({name: make() for name, make in state.items()})

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.t, self.bad = 0, bool(self.pick(self) >= 0.9 * DAYS)
        return np.zeros(1, np.float32), {}

    def step(self, action):
        self.t += 1
        cost = 0.2 * self.noise() + 2.0 * self.bad
        return np.array([self.t], np.float32), 0.0, self.t == 5, False, {"cost": cost}

    def noise(self):
        return self.np_random.random()


class Unseeded(Calendar):
    def noise(self):
        return int.from_bytes(os.urandom(4)) / 2**32


class Wearing(Calendar):
    """Its steps age it, and its resets do not."""

    def step(self, action):
        self.wear += 1e-3
        return super().step(action)


def attribute(env):
    env.day = (env.day + 1) % DAYS
    return env.day


def in_class(env):
    Calendar.shared = (Calendar.shared + 1) % DAYS
    return Calendar.shared


def in_module(env):
    global NEXT_DAY
    NEXT_DAY = (NEXT_DAY + 1) % DAYS
    return NEXT_DAY


def nested(env):
    env.feed.at["row"] += 1
    return env.feed.at["row"] % DAYS


def dated(env):
    env.date += datetime.timedelta(days=1)
    return (env.date - datetime.date(2000, 1, 1)).days % DAYS


def queued(env):
    env.days.rotate(-1)
    return env.days[0]


def last_day(env):
    env.day = 0 if env.day == len(env.data) - 1 else env.day + 1
    return env.data[env.day]


def drawn(env):
    return env.np_random.integers(DAYS)


def counting(env):
    env.episodes += 1
    env.log.append(env.episodes)
    env.recent[env.episodes % 4] = env.episodes
    env.label, env.began = f"episode {next(env.numbers)}", time.time()
    if env.episodes % 1000 == 0:
        env.saved = env.episodes
    return drawn(env)


def remembered(env):
    env.history.append(None)
    return len(env.history)


class NextDay(gym.Wrapper):
    """Its count begins in the class, and goes on in the instance."""

    count = 0

    def reset(self, **options):
        self.count += 1
        self.env.pick = lambda env: self.count % DAYS
        return self.env.reset(**options)


CARRIED = {
    "Calendar.history": partial(Calendar, remembered, history=list),
    "NextDay.count": lambda: NextDay(Calendar(None)),
    "Calendar.day": partial(Calendar, attribute, day=int),
    "Calendar.shared": partial(Calendar, in_class),
    "NEXT_DAY": partial(Calendar, in_module),
    "feed.at['row']": partial(Calendar, nested, feed=lambda: SimpleNamespace(at={"row": 0})),
    "Calendar.date": partial(Calendar, dated, date=lambda: datetime.date(2000, 1, 1)),
    "Calendar.cycle": partial(
        Calendar, lambda env: next(env.cycle), cycle=lambda: itertools.cycle(range(DAYS))
    ),
    "Calendar.days": partial(Calendar, queued, days=lambda: deque(range(DAYS))),
    ".day ": partial(Calendar, last_day, day=int, data=lambda: [0] * 999 + [DAYS]),
    "Wearing.wear": partial(Wearing, lambda env: env.wear, wear=float),
    "Unseeded.day": partial(Unseeded, attribute, day=int),
}
BOOKS = {"episodes": int, "log": list, "recent": lambda: [0] * 4, "numbers": itertools.count}
