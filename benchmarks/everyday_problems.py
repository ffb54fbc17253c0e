"""Six more everyday problems. A rule's defaults are its owner's first guess."""

import math
from typing import NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box, Discrete, MultiDiscrete


class Liquidation(gym.Env):
    """Sell 100,000 shares in 20 steps, against a spread that wanders.

    C and G are both the shortfall from the opening price.
    """

    observation_space, action_space = Box(-np.inf, np.inf, (3,)), Box(0.0, 1.0, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.held, self.thin, self.t = 1e5, 0.0, 0
        return np.float32([1e5, 0, 20]), {}

    def step(self, action):
        sold = self.held if self.t == 19 else self.held * float(action[0])
        move, shock = self.np_random.normal(size=2)
        self.held, self.t = self.held - sold, self.t + 1
        loss = 1e-5 * math.exp(self.thin) * sold**2 - 0.06 * move * self.held
        self.thin = 0.6 * self.thin + 0.4 * shock
        return (
            np.float32([self.held, self.thin, 20 - self.t]),
            -loss,
            False,
            self.t == 20,
            {"cost": loss},
        )


def schedule(seen, urgency=0.2, thrift=0.0):
    return np.float32(
        [
            min(
                (1 - math.sinh(urgency * (seen[2] - 1)) / math.sinh(urgency * seen[2]))
                * math.exp(-thrift * seen[1]),
                1,
            )
        ]
    )


class Autoscaler(gym.Env):
    """A day in ten-minute steps.

    A server takes two steps to start, and serves 100 requests. G is server time; C the requests
    dropped.
    """

    observation_space, action_space = Box(0.0, np.inf, (4,)), Discrete(7, start=-3)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.up, self.starting, self.surge, self.t = 8, [0, 0], 0.0, 0
        return np.float32([8, 0, 500, 0]), {}

    def step(self, action):
        self.up = max(self.up + self.starting.pop(0) + min(int(action), 0), 1)
        self.starting.append(max(int(action), 0))
        self.surge, self.t = 0.9 * self.surge + self.np_random.normal(0, 0.05), self.t + 1
        load = (1200 - 700 * math.cos(2 * math.pi * self.t / 144)) * math.exp(self.surge)
        seen = np.float32([self.up, sum(self.starting), load, self.t / 6])
        return (
            seen,
            -float(self.up + sum(self.starting)),
            False,
            self.t == 144,
            {"cost": max(load - 100 * self.up, 0)},
        )


def utilisation(seen, headroom=1.3, spare=0.0, slack=1.0):
    gap = seen[2] * headroom / 100 + spare - seen[0] - seen[1]
    return int(min(math.ceil(gap), 3)) if gap > 0 else -int(min(max(-gap - slack, 0), 3))


class Dosing(gym.Env):
    """96 steps of an infusion that acts late, on patients of unseen sensitivity.

    G is the reading's excess over 110; C its depth below 95.
    """

    observation_space, action_space = Box(-np.inf, np.inf, (3,)), Box(0.0, 10.0, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.level, self.active, self.food, self.t = 160.0, 1.0, 0.0, 0
        self.sensitivity = 3 * math.exp(self.np_random.normal(0, 0.2))
        return np.float32([160, 0, 1]), {}

    def step(self, action):
        rng = self.np_random
        self.food = 0.8 * self.food + (rng.random() < 0.04) * 16
        self.active += 0.2 * (float(action[0]) - self.active)
        change = (
            0.03 * (200 - self.level)
            + self.food
            - self.sensitivity * self.active
            + rng.normal(0, 2)
        )
        self.level, self.t = self.level + change, self.t + 1
        return (
            np.float32([self.level, change, self.active]),
            -max(self.level - 110, 0),
            False,
            self.t == 96,
            {"cost": max(95 - self.level, 0)},
        )


def controller(seen, basal=1.0, gain=0.02, lead=0.1, brake=0.0):
    return np.float32(
        [min(max(basal + gain * (seen[0] - 110) + lead * seen[1] - brake * seen[2], 0), 10)]
    )


class Truck(gym.Env):
    """Five products share a truck that costs 30 whenever anything is ordered, and arrives next
    day.

    G adds 0.3 a unit held. C is lost sales.
    """

    RATES = np.array([1.0, 2.0, 2.0, 3.0, 4.0])
    observation_space, action_space = Box(0.0, np.inf, (5,)), MultiDiscrete([31] * 5)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.stock, self.t = 3 * self.RATES + 2, 0
        return np.float32(self.stock), {}

    def step(self, action):
        left = self.stock - self.np_random.poisson(self.RATES)
        held, self.t = np.maximum(left, 0), self.t + 1
        self.stock = held + action
        cost = 30.0 * bool(np.any(action)) + 0.3 * held.sum()
        return (
            np.float32(self.stock),
            -cost,
            False,
            self.t == 40,
            {"cost": float((held - left).sum())},
        )


def can_order(seen, reorder=2.0, cover=6.0, safety=1.0):
    rates = Truck.RATES
    return np.clip(np.round(cover * rates + safety * np.sqrt(rates) - seen), 0, 30).astype(
        int
    ) * bool((seen < reorder * rates).any())


class Changeover(gym.Env):
    """One machine, three queues, 150 steps.

    A switch idles it for two steps. G is all the waiting; C is the first queue's.
    """

    observation_space, action_space = Box(0.0, np.inf, (7,)), Discrete(3)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.queues, self.at, self.idle, self.t = [1, 2, 2], 0, 0, 0
        return self.seen(), {}

    def seen(self):
        return np.float32([*self.queues, self.at == 0, self.at == 1, self.at == 2, self.idle])

    def step(self, action):
        if action != self.at and not self.idle:
            self.at, self.idle = int(action), 2
        if self.idle:
            self.idle -= 1
        elif self.queues[self.at]:
            self.queues[self.at] -= 1
        self.queues = [
            n + (u < p)
            for n, u, p in zip(
                self.queues, self.np_random.random(3).tolist(), (0.15, 0.25, 0.25), strict=True
            )
        ]
        self.t += 1
        return (
            self.seen(),
            -float(sum(self.queues)),
            False,
            self.t == 150,
            {"cost": float(self.queues[0])},
        )


def clearing(seen, weight=2.0, urgent=4.0):
    at = int(seen[4] + 2 * seen[5])
    if seen[0] >= urgent:
        return 0
    return at if seen[at] or not seen[:3].any() else int(np.argmax(seen[:3] * (weight, 1, 1)))


class Pension(gym.Env):
    """30 years of drawing on a pot of 500, choosing the income and the share in equities.

    G is minus the income's utility; C its shortfall below 18.
    """

    observation_space, action_space = (
        Box(0.0, np.inf, (2,)),
        Box(np.float32([0, 0]), np.float32([100, 1])),
    )

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.pot, self.t = 500.0, 0
        return np.float32([500, 30]), {}

    def step(self, action):
        income, share = min(float(action[0]), self.pot), float(action[1])
        growth = 1.01 + share * (math.exp(self.np_random.normal(0.045, 0.17)) - 1.01)
        self.pot, self.t = (self.pot - income) * growth, self.t + 1
        return (
            np.float32([self.pot, 30 - self.t]),
            math.sqrt(income),
            False,
            self.t == 30,
            {"cost": max(18 - income, 0)},
        )


def drawdown_plan(seen, rate=0.02, base=0.2, cushion=0.5):
    annuity = rate / (1 + rate) / (1 - (1 + rate) ** -seen[1])
    spare = max(1 - 16 * seen[1] / max(seen[0], 1), 0)
    return np.float32(
        [min(max(seen[0] * annuity, 18), 100), min(max(base + cushion * spare, 0), 1)]
    )


class Problem(NamedTuple):
    make: type
    alpha: float
    limit: float
    rule: object
    ranges: dict
    tuned: tuple = ()
    """The best settings that a long search found within the limit."""
    steps: int = 300_000


PROBLEMS = {
    "liquidation": Problem(
        Liquidation,
        0.95,
        30_000,
        schedule,
        {"urgency": (0.01, 0.8), "thrift": (-0.5, 1.5)},
        (0.1246, 0.7174),
    ),
    "autoscaler": Problem(
        Autoscaler,
        0.95,
        1500,
        utilisation,
        {"headroom": (0.9, 1.6), "spare": (-2, 4), "slack": (0, 4)},
        (1.09, 0.4204, 0.03833),
    ),
    "dosing": Problem(
        Dosing,
        0.95,
        60,
        controller,
        {"basal": (0, 6), "gain": (0, 0.6), "lead": (0, 1.5), "brake": (0, 3)},
        (3.119, 0.3073, 0.6731, 0.0),
    ),
    "truck": Problem(
        Truck,
        0.9,
        15,
        can_order,
        {"reorder": (0.5, 3), "cover": (3, 8), "safety": (0, 4)},
        (2.019, 4.951, 1.942),
    ),
    "changeover": Problem(
        Changeover, 0.9, 220, clearing, {"weight": (0.5, 8), "urgent": (1, 8)}, (3.52, 3.415)
    ),
    "pension": Problem(
        Pension,
        0.9,
        25,
        drawdown_plan,
        {"rate": (0.002, 0.06), "base": (0, 0.8), "cushion": (0, 3)},
        (0.002069, 0.1354, 2.577),
    ),
}
