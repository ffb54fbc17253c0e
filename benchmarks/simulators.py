"""Train on Gymnasium environments with default settings, and judge against known optima.

python -m benchmarks.simulators [--cases routing taxi] [--seeds 0 1] [--algorithm pg_cvar_mb]
"""

import argparse
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch

from benchmarks import gym_problems, problems
from benchmarks.gym_problems import HiddenTable, Position, TableJudge, Values
from cvar_torch import Budget, GymEnvironment, train_policy
from cvar_torch.algorithms import ALGORITHMS
from cvar_torch.exact import solve
from cvar_torch.policies import Policy


@dataclass(frozen=True)
class Case:
    """An environment, its limit and its optimum. With no judge, the run's fresh episodes judge."""

    env: GymEnvironment
    alpha: float
    limit: float | None
    optimum: float
    judge: Callable[[Policy], Values] | None = None


def hidden(name: str) -> Case:
    """A built-in table behind a plain environment."""
    problem = next(problem for problem in problems.listed() if problem.name == name)
    table, alpha, limit = problem.table, problem.alpha, problem.limit
    env = GymEnvironment(factory=partial(HiddenTable, table))
    optimum = solve(table, alpha, limit).expected_cost
    return Case(env, alpha, limit, optimum, TableJudge(table, alpha, toy_text=False))


def toy_text(name: str, cost: Callable[..., float], limit: float, **kwargs: bool) -> Case:
    """One of Gymnasium's own. The optimum ignores Taxi's time limit, which is far off."""
    env = GymEnvironment(name, kwargs=kwargs, cost=cost)
    table = gym_problems.toy_text_table(env.maker()(), cost)
    optimum = solve(table, 0.95, limit).expected_cost
    return Case(env, 0.95, limit, optimum, TableJudge(table, 0.95, toy_text=True))


def position(alpha: float = 0.95, limit: float = 3.3) -> Case:
    """Continuous actions, with a closed form."""
    env, optimum = GymEnvironment(factory=Position), Position.optimum(alpha, limit)
    return Case(env, alpha, limit, optimum, partial(Position.judge, alpha=alpha))


def cartpole(vector: str = "sync") -> Case:
    """No limit. A mean return of 475 is a gap of 5%."""
    env = GymEnvironment("CartPole-v1", cost="negated_reward", vector=vector)
    return Case(env, 0.95, None, -500.0)


CASES: dict[str, Callable[[], Case]] = {
    "routing": partial(hidden, "routing"),
    "lava_grid": partial(hidden, "lava_grid"),
    "cliff": partial(toy_text, "CliffWalkingSlippery", gym_problems.cliff_cost, 15.0),
    "taxi": partial(toy_text, "Taxi", gym_problems.taxi_cost, 3.5, is_rainy=True),
    "cartpole": cartpole,
    "cartpole_native": partial(cartpole, "native"),
    "position": position,
}


def row(name: str, case: Case, algorithm: str, seed: int, steps: int | None) -> str:
    """One run, as a line of the table."""
    began = time.process_time()
    result = train_policy(
        case.env, case.alpha, case.limit, algorithm=algorithm, seed=seed, budget=Budget(steps=steps)
    )
    seconds, seen = time.process_time() - began, result.assessment
    cost, cvar = case.judge(result.policy) if case.judge else (seen.expected_cost, seen.cvar)
    limit = math.inf if case.limit is None else case.limit
    cells = [
        name,
        seed,
        f"{cost:.4f}",
        f"{case.optimum:.4f}",
        f"{(cost - case.optimum) / abs(case.optimum):.2%}",
        f"{cvar:.3f}",
        "none" if case.limit is None else f"{limit:g}",
        "yes" if cvar <= limit else "no",
        seen.verdict,
        f"{result.work.steps:,}",
        f"{seconds:.0f}",
    ]
    return "| " + " | ".join(map(str, cells)) + " |"


def main() -> None:
    """Print a Markdown table, a row for each case and seed."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--seeds", nargs="+", type=int, default=list(range(5)))
    parser.add_argument("--algorithm", choices=ALGORITHMS, default="ppo_cvar")
    parser.add_argument("--steps", type=int, help="in place of the default budget")
    options = parser.parse_args()
    torch.set_num_threads(1)
    print(
        "| Case | Seed | E[G] | Optimum | Gap | CVaR | Limit | Inside | Verdict | Steps | CPU s |"
    )
    print("|---" * 11 + "|")
    for name in options.cases:
        case = CASES[name]()
        for seed in options.seeds:
            print(row(name, case, options.algorithm, seed, options.steps), flush=True)


if __name__ == "__main__":
    main()
