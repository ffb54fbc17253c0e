"""Whether following an error's or a summary's advice is enough to train.

python -m benchmarks.advice [--tasks minigrid popgym] [--steps 60000] [--seeds 1]

It needs `pip install minigrid popgym`.
"""

import argparse
import ast
import re
import warnings
from typing import Any

import gymnasium
import torch

from cvar_torch import Budget, train_policy
from cvar_torch.errors import InputError
from cvar_torch.policies import recurrent

GRID = "minigrid:MiniGrid-Empty-5x5-v0"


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


def main() -> None:
    """Print a line for each task and seed."""
    tasks = {task.__name__: task for task in (minigrid, popgym)}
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
