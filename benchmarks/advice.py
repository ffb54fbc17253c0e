"""Whether following an error's or a summary's advice is enough to train.

python -m benchmarks.advice [--tasks minigrid popgym year] [--steps 60000] [--seeds 1]

The first two need `pip install minigrid popgym`.
"""

import argparse
import ast
import re
import warnings
from typing import Any

import gymnasium
import numpy as np
import torch

from cvar_torch import Budget, train_policy
from cvar_torch.errors import InputError
from cvar_torch.policies import recurrent

GRID = "minigrid:MiniGrid-Empty-5x5-v0"
HOURS = 8760


def minigrid(**settings: Any) -> str:
    """Its mission is refused, and the error names a wrapper."""
    try:
        train_policy(GRID, **settings)
    except InputError as error:
        keys = re.findall(r"FilterObservation\(env, (\[.*?\])\)", str(error))[0]
    else:
        return "It was not refused."

    def wrapped() -> gymnasium.Env:
        return gymnasium.wrappers.FilterObservation(gymnasium.make(GRID), ast.literal_eval(keys))

    run = train_policy(wrapped, **settings)
    random, cost = run.record["random_cost"]["mean"], run.assessment.expected_cost
    return f"With the parts {keys}, the return is {-cost:.2f}, and at random {-random:.2f}."


def popgym(**settings: Any) -> str:
    """The default policy stays at chance, and the summary names another."""
    from popgym.envs import RepeatPreviousEasy

    plain = train_policy(RepeatPreviousEasy, **settings)
    advised = train_policy(RepeatPreviousEasy, network=recurrent, **settings)
    hint = "a" if "policy=recurrent" in str(plain) else "no"
    returns = (-run.assessment.expected_cost for run in (plain, advised))
    return "The return is {:.2f}, with {hint} hint, and {:.2f} with a memory.".format(
        *returns, hint=hint
    )


class Store(gymnasium.Env):
    """A year of hourly orders. Stock costs its amount, and a shortage is the risk cost too."""

    observation_space = gymnasium.spaces.Box(0, 20, (1,))
    action_space = gymnasium.spaces.Discrete(10)

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        """See `gymnasium.Env.reset`."""
        super().reset(seed=seed)
        self.stock, self.hour = 3.0, 0
        return np.float32([self.stock]), {}

    def step(self, action: int) -> Any:
        """See `gymnasium.Env.step`."""
        left = min(self.stock + action, 20) - self.np_random.poisson(4)
        self.stock, self.hour = max(left, 0.0), self.hour + 1
        return (
            np.float32([self.stock]),
            -abs(left),
            self.hour == HOURS,
            False,
            {"cost": max(-left, 0)},
        )


def year(budget: Budget, **settings: Any) -> str:
    """A budget that is too small is refused, and the error names one. It gets four times that."""
    try:
        train_policy(Store, limit=HOURS, budget=Budget(steps=3 * HOURS), **settings)
    except InputError as error:
        steps = 4 * int(re.findall(r"at least budget.steps=(\d+)", str(error))[0])
    else:
        return "It was not refused."
    run = train_policy(Store, limit=HOURS, budget=Budget(steps=steps), **settings)
    random, cost = run.record["random_cost"]["mean"], run.assessment.expected_cost
    return (
        f"It took {run.work.steps:,} of {steps:,} steps. An hour costs {cost / HOURS:.2f}, and at "
        f"random {random / HOURS:.2f}."
    )


def main() -> None:
    """Print a line for each task and seed."""
    tasks = {task.__name__: task for task in (minigrid, popgym, year)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", nargs="+", choices=tasks, default=list(tasks))
    parser.add_argument("--steps", type=int, default=60_000)
    parser.add_argument("--seeds", type=int, default=1)
    options = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    for name in options.tasks:
        for seed in range(options.seeds):
            line = tasks[name](budget=Budget(steps=options.steps), seed=seed)
            print(f"{name}, seed {seed}: {line}", flush=True)


if __name__ == "__main__":
    main()
