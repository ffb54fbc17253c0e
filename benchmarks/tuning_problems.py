"""Rules to tune, with the best E[G] that a long search or an exact method found for each."""

from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium
import numpy as np
from gymnasium.spaces import Box, Discrete

from benchmarks import everyday_problems
from benchmarks.operations_problems import PROBLEMS, echelon_base_stock


class Case(NamedTuple):
    """`rule` has its first guesses as defaults, and `best` are its tuned values."""

    make: Callable[[], gymnasium.Env]
    limits: list[dict[str, Any]]
    steps: int
    rule: Callable[..., Any]
    ranges: dict[str, tuple[float, float]]
    best: tuple[float, ...]
    cost: float


def capped_base_stock(seen, level=29.0, most=6.5):
    return int(min(max(round(level - seen.sum()), 0), round(most)))


def base_stock(seen, spent, step, level=8.5, old=0.6):
    return int(min(max(round(level - seen[1] - old * seen[0]), 0), 10)) * (step < 29)


def dual_index(seen, urgent=2.2, level=7.5, most=3.0):
    express = min(max(round(urgent - seen[0]), 0), 6)
    return np.array([min(max(round(level - seen.sum() - express), 0), round(most)), express])


def staffing(seen, base=1.0, by_rate=1.0, by_queue=0.5, band=1.25):
    wanted = base + by_rate * seen[2] + by_queue * seen[0]
    return int(seen[1] if abs(wanted - seen[1]) < band else min(max(round(wanted), 0), 8))


def release(seen, least=45.0, kept=15.0):
    return np.float32([max(least, seen[0] - kept)])


def echelons(seen, spent, step, shop=112.5, depot=90.0, factory=25.0):
    return echelon_base_stock((shop, depot, factory))(seen, spent, step)


class Restocking(gymnasium.Env):
    """100 periods of Poisson(6) demand. Holding costs 1, shortage 4 and an order 5. G is the mean.

    The exact (s, S), by stockpyl, is (4, 10), at 8.034 a period in the long run.
    """

    observation_space, action_space = Box(-np.inf, np.inf, (1,)), Discrete(100)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.stock, self.t = 4, 0
        return np.float32([self.stock]), {}

    def step(self, action):
        self.stock, self.t = self.stock + int(action) - self.np_random.poisson(6), self.t + 1
        cost = 5 * bool(action) + max(self.stock, -4 * self.stock)
        return np.float32([self.stock]), -cost / 100, False, self.t == 100, {}


def reorder(seen, point=8, up_to=20):
    return int(min(max(up_to - seen[0], 0), 99)) * bool(seen[0] <= point)


class Facilities(gymnasium.Env):
    """SimOpt's FACSIZE-1: three capacities at 1 a unit. C is 1 if any demand is over its own."""

    observation_space, action_space = Box(0.0, 1.0, (1,)), Box(0.0, np.inf, (3,))
    MIXING = np.linalg.cholesky([[2000, 1500, 500], [1500, 2000, 750], [500, 750, 2000]])

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return np.float32([0]), {}

    def step(self, action):
        while (demand := 100 + self.MIXING @ self.np_random.normal(size=3)).min() < 0:
            pass
        short = float((demand > action).any())
        return np.float32([0]), -float(action.sum()), True, False, {"cost": short}


def capacities(seen, first=250.0, second=250.0, third=250.0):
    return np.float32([first, second, third])


EVERYDAY = {
    "liquidation": 6540,
    "autoscaler": 2029,
    "dosing": 381,
    "truck": 794,
    "changeover": 755,
    "pension": -156.6,
}
OPERATIONS = {
    "lost_sales": (capped_base_stock, 292),
    "perishable": (base_stock, 477),
    "dual_sourcing": (dual_index, 603),
    "call_centre": (staffing, 1204),
    "reservoir": (release, 1036),
    "serial": (echelons, -989),
}


def _case(problem: Any, rule: Callable[..., Any], ranges: Any, cost: float) -> Case:
    names = rule.__code__.co_varnames[: rule.__code__.co_argcount][-len(ranges) :]
    limits = [{"alpha": problem.alpha, "limit": problem.limit}]
    ranges = dict(zip(names, ranges, strict=True))
    return Case(problem.make, limits, problem.steps, rule, ranges, problem.tuned, cost)


SUITE = {
    **{
        name: _case(own, own.rule, own.ranges.values(), EVERYDAY[name])
        for name, own in everyday_problems.PROBLEMS.items()
    },
    **{
        name: _case(PROBLEMS[name], x, PROBLEMS[name].ranges, y)
        for name, (x, y) in OPERATIONS.items()
    },
}
KNOWN = {
    "restocking": Case(
        Restocking, [], 300_000, reorder, {"point": (0, 12), "up_to": (5, 30)}, (4, 10), 8.034
    ),
    "facilities": Case(
        Facilities,
        [{"kind": "chance", "above": 0.5, "limit": 0.05}],
        300_000,
        capacities,
        dict.fromkeys(("first", "second", "third"), (100, 300)),
        (191.4, 190.8, 194.9),
        577.08,
    ),
}
