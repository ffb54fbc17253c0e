"""Limits on a peak and on a drawdown, on a problem that is small enough to enumerate.

Run as `python -m benchmarks.totals [--algorithms NAME ...] [--limits NAME ...] [--seeds N]`.
"""

import argparse
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any

import gymnasium
import numpy as np
import torch
from gymnasium.spaces import Discrete
from scipy.optimize import linprog
from torch import Tensor

from cvar_torch import Budget, train_policy
from cvar_torch.envs.simulator import Simulator, Transition
from cvar_torch.policies import Policy

HORIZON, STAKES = 5, 3
WINS = (0.85, 0.65)
"""The chance of a win in a calm round and in a stormy one, which are equally likely."""
LIMITS = {
    "drawdown": {"total": "drawdown", "alpha": 0.8, "limit": 2.5},
    "peak": {"total": "peak", "alpha": 0.6, "limit": 1.7},
    "chance": {"total": "drawdown", "kind": "chance", "above": 2, "limit": 0.08},
    "mean": {"total": "peak", "kind": "mean", "limit": 0.6},
}
STEPS = {
    "replay_cvar": 200_000,
    "model_cvar": 1_000_000,
    "ppo_cvar": 3_000_000,
    "pg_cvar_mb": 15_000_000,
}

Point = tuple[int, int, float, float, float]
"""The step, the weather, the peak, and the present and the deepest drawdown."""


class Stakes(Simulator):
    """Each round's stake of 0, 1 or 2 is won or lost. Both costs are the loss."""

    observation_space, action_space = Discrete(len(WINS)), Discrete(STAKES)
    horizon, noise_size = HORIZON, 2
    differentiable = graded_actions = True

    def reset(self, noise: Tensor) -> Tensor:
        return (noise[:, 0] > 0).long()

    def step(self, state: Tensor, action: Tensor, noise: Tensor, t: int) -> Transition:
        lost = torch.special.ndtr(noise[:, 1]) > torch.tensor(WINS)[state]
        loss = action * (2.0 * lost - 1)
        return Transition(self.reset(noise), loss, loss)


class StakesEnv(gymnasium.Env):
    """The same, one episode at a time."""

    observation_space, action_space = Stakes.observation_space, Stakes.action_space

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        super().reset(seed=seed)
        self.round, self.weather = 0, int(self.np_random.random() < 0.5)
        return self.weather, {}

    def step(self, action: int) -> Any:
        loss = float(action) * (1 if self.np_random.random() > WINS[self.weather] else -1)
        self.round, self.weather = self.round + 1, int(self.np_random.random() < 0.5)
        return self.weather, -loss, False, self.round == HORIZON, {"cost": loss}


def moves(point: Point, stake: int) -> Iterator[tuple[float, float, Point]]:
    """Each outcome's chance, loss and next point."""
    t, weather, peak, present, deepest = point
    for chance, loss in ((WINS[weather], -stake), (1 - WINS[weather], stake)):
        now = max(present + loss, 0)
        for following in range(len(WINS)):
            totals = max(peak, loss) if t else loss, now, max(deepest, now)
            yield chance / len(WINS), loss, (t + 1, following, *totals)


def total_of(point: Point, limit: dict[str, Any]) -> float:
    """The limit's total at an episode's end."""
    return point[2] if limit["total"] == "peak" else point[4]


def bounds(limit: dict[str, Any]) -> list[Callable[[float], float]]:
    """Functions of the total, the least of whose expectations is the limit's statistic."""
    if "alpha" not in limit:
        return [(lambda x: x > limit["above"]) if "above" in limit else (lambda x: x)]
    every = range(1 - STAKES, (STAKES - 1) * HORIZON)
    return [lambda x, xi=xi: xi + max(x - xi, 0) / (1 - limit["alpha"]) for xi in every]


def optimum(limit: dict[str, Any]) -> float:
    """The least E[G] of any policy, by a linear programme over the visits to every point."""
    points = [(0, weather, 0, 0, 0) for weather in range(len(WINS))]
    for point in points:
        after = (x for stake in range(STAKES) for *_, x in moves(point, stake) if x[0] < HORIZON)
        points += [x for x in dict.fromkeys(after) if x not in points]
    flow, costs = np.zeros((len(points), len(points) * STAKES)), np.zeros(len(points) * STAKES)
    risks = np.zeros((len(bounds(limit)), len(costs)))
    for column in range(len(costs)):
        flow[column // STAKES, column] = 1
        for chance, loss, after in moves(points[column // STAKES], column % STAKES):
            costs[column] += chance * loss
            if after[0] < HORIZON:
                flow[points.index(after), column] -= chance
            else:
                risks[:, column] += [chance * f(total_of(after, limit)) for f in bounds(limit)]
    starts = [(point[0] == 0) / len(WINS) for point in points]
    found = (linprog(costs, [risk], [limit["limit"]], flow, starts) for risk in risks)
    return min(result.fun for result in found if result.success)


def exactly(policy: Policy, limit: dict[str, Any]) -> tuple[float, float]:
    """A policy's E[G] and statistic, over every episode that it can have."""
    mass, cost = {(0, weather, 0, 0, 0): 1 / len(WINS) for weather in range(len(WINS))}, 0.0
    names = {"peak of C": 2, "present drawdown of C": 3, "drawdown of C": 4}
    for _ in range(HORIZON):
        seen, later = torch.tensor(list(mass), dtype=torch.float64), defaultdict(float)
        spent = seen[:, [names[name] for name in policy.spec.costs]].squeeze(1)
        with torch.no_grad():
            chances = policy(seen[:, 1].long(), spent, seen[:, 0].long()).probs.tolist()
        for (point, share), own in zip(mass.items(), chances, strict=True):
            for stake in range(STAKES):
                for chance, loss, after in moves(point, stake):
                    later[after] += share * own[stake] * chance
                    cost += share * own[stake] * chance * loss
        mass = later
    each = (sum(p * f(total_of(x, limit)) for x, p in mass.items()) for f in bounds(limit))
    return cost, min(each)


def main() -> None:
    """Train under each limit with each algorithm, and print the policy's exact figures."""
    parser = argparse.ArgumentParser(description=__doc__)
    usual = ["model_cvar", "ppo_cvar", "replay_cvar", "pg_cvar_mb", "pathwise"]
    parser.add_argument("--algorithms", nargs="+", default=usual)
    parser.add_argument("--limits", nargs="+", default=list(LIMITS), choices=LIMITS)
    parser.add_argument("--seeds", type=int, default=1)
    options = parser.parse_args()
    torch.set_num_threads(1)
    for name in options.limits:
        limit = LIMITS[name]
        print(f"{name}: the optimum is {(best := optimum(limit)):.4f}.")
        for algorithm in options.algorithms:
            for seed in range(options.seeds):
                env = StakesEnv if algorithm == "model_cvar" else Stakes()
                began, budget = time.process_time(), Budget(steps=STEPS.get(algorithm))
                result = train_policy(
                    env, limits=[limit], algorithm=algorithm, budget=budget, seed=seed
                )
                cost, value = exactly(result.policy, limit)
                print(
                    f"  {algorithm}, seed {seed}: {result.assessment.verdict}, {value:.4f} against "
                    f"{limit['limit']}; {1 - cost / best:.2%} from the optimum; "
                    f"{time.process_time() - began:.0f} CPU s",
                    flush=True,
                )


if __name__ == "__main__":
    main()
