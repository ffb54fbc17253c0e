"""Train on Gymnasium environments with default settings, and judge against optima or targets.

python -m benchmarks.simulators [--cases maze taxi] [--seeds 0 1] [--algorithm ppo_cvar]
python -m benchmarks.simulators --cases maze --without novelty restarts  # ppo_cvar, less these
"""

import argparse
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch

from benchmarks import gym_problems, problems, replay
from benchmarks.guarded_maze import GuardedMaze
from benchmarks.gym_problems import HiddenTable, Position, TableJudge, Values
from cvar_torch import Budget, GymEnvironment, evaluate_policy, train_policy
from cvar_torch.algorithms import ALGORITHMS, PPO, Algorithm
from cvar_torch.applications.storage import Storage
from cvar_torch.exact import solve
from cvar_torch.policies import Policy


@dataclass(frozen=True)
class Case:
    """An environment, its limit, and the optimal E[G] or, where none is known, a target."""

    env: Any
    alpha: float
    limit: float | None
    optimum: float
    judge: Callable[[Policy], Values]
    steps: int | None = None
    """The budget, if not the default."""
    algorithm: str = "auto"


def sampled(
    env: Any,
    limit: float | None,
    target: float,
    steps: int | None,
    episodes: int,
    alpha: float = 0.95,
) -> Case:
    """A case that is judged on episodes outside the run's budget."""

    def judge(policy: Policy) -> Values:
        seen = evaluate_policy(policy, env, alpha, limit, episodes=episodes)
        return Values(seen.expected_cost, seen.cvar)

    return Case(env, alpha, limit, target, judge, steps)


def hidden(name: str) -> Case:
    """A built-in table behind a plain environment."""
    problem = next(problem for problem in problems.listed() if problem.name == name)
    table, alpha, limit = problem.table, problem.alpha, problem.limit
    env = GymEnvironment(factory=partial(HiddenTable, table))
    optimum = solve(table, alpha, limit).expected_cost
    return Case(env, alpha, limit, optimum, TableJudge(table, alpha, toy_text=False), 500_000)


def toy_text(name: str, cost: Callable[..., float], limit: float, **kwargs: bool) -> Case:
    """One of Gymnasium's own. The optimum ignores Taxi's time limit, which is far off."""
    env = GymEnvironment(name, kwargs=kwargs, cost=cost)
    table = gym_problems.toy_text_table(env.maker()(), cost)
    optimum = solve(table, 0.95, limit).expected_cost
    return Case(env, 0.95, limit, optimum, TableJudge(table, 0.95, toy_text=True), 1_000_000)


def position(alpha: float = 0.95, limit: float = 3.3) -> Case:
    """Continuous actions, with a closed form."""
    env, optimum = GymEnvironment(factory=Position), Position.optimum(alpha, limit)
    return Case(env, alpha, limit, optimum, partial(Position.judge, alpha=alpha))


def unlimited(name: str, target: float, steps: int | None, vector: str = "sync") -> Case:
    """One of Gymnasium's own with no limit. `target` is minus the return to reach."""
    env = GymEnvironment(name, cost="negated_reward", vector=vector)
    return sampled(env, None, target, steps, 200)


def few_steps(name: str) -> Case:
    """One of the problems of `benchmarks.replay`."""
    problem = replay.PROBLEMS[name]
    sizes = problem.steps, problem.episodes
    return sampled(problem.env, problem.limit, -problem.target, *sizes, replay.ALPHA)


NEED_EXTRAS = ("lunar_lander", "ball_circle", "hopper")
"""These run only when they are named. `benchmarks.replay` says what to install."""
CASES: dict[str, Callable[[], Case]] = {
    "routing": partial(hidden, "routing"),
    "lava_grid": partial(hidden, "lava_grid"),
    "cliff": partial(toy_text, "CliffWalkingSlippery", gym_problems.cliff_cost, 15.0),
    "taxi": partial(toy_text, "Taxi", gym_problems.taxi_cost, 3.5, is_rainy=True),
    "maze": partial(sampled, GymEnvironment(factory=GuardedMaze), 10.0, -1.5, 1_000_000, 20_000),
    "pendulum_ppo": lambda: replace(unlimited("Pendulum-v1", 200.0, 300_000), algorithm="ppo_cvar"),
    **{name: partial(few_steps, name) for name in replay.PROBLEMS},
    "cartpole": partial(unlimited, "CartPole-v1", -500.0, 200_000),
    "cartpole_native": partial(unlimited, "CartPole-v1", -500.0, None, "native"),
    "storage": lambda: sampled(Storage(), 24.0, -65.2, None, 100_000),
    "position": position,
}


REMEDIES = ("novelty", "restarts", "kinks", "parts")


class FlatStart(PPO):
    """With PyTorch's own first weights in the policy."""

    def initialise(self, policy: Policy) -> None:
        pass


def without(remedies: list[str]) -> Algorithm:
    """`ppo_cvar` with some of its remedies switched off."""
    off = {"novelty": {"novelty": 0}, "restarts": {"restarts": 0}, "parts": {"part_steps": 10**9}}
    options = {key: x for name in remedies for key, x in off.get(name, {}).items()}
    return (FlatStart if "kinks" in remedies else PPO)(**options)


def row(name: str, case: Case, algorithm: str | Algorithm, seed: int) -> str:
    """One run, as a line of the table."""
    began, budget = time.process_time(), Budget(steps=case.steps)
    result = train_policy(
        case.env, case.alpha, case.limit, algorithm=algorithm, seed=seed, budget=budget
    )
    seconds, seen = time.process_time() - began, result.assessment
    cost, cvar = case.judge(result.policy)
    limit = math.inf if case.limit is None else case.limit
    cells = [
        name,
        result.algorithm,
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
    usual = [name for name in CASES if name not in NEED_EXTRAS]
    parser.add_argument("--cases", nargs="+", choices=CASES, default=usual)
    parser.add_argument("--seeds", nargs="+", type=int, default=list(range(3)))
    parser.add_argument("--algorithm", choices=["auto", *ALGORITHMS])
    parser.add_argument("--without", nargs="+", choices=REMEDIES)
    parser.add_argument("--steps", type=int, help="in place of the case's budget")
    options = parser.parse_args()
    torch.set_num_threads(1)
    algorithm = without(options.without) if options.without else options.algorithm
    print(
        "| Case | Algorithm | Seed | E[G] | Optimum or target | Gap | CVaR | Limit | Inside "
        "| Verdict | Steps | CPU s |"
    )
    print("|---" * 12 + "|")
    for name in options.cases:
        case = CASES[name]()
        case = replace(case, steps=options.steps or case.steps)
        for seed in options.seeds:
            print(row(name, case, algorithm or case.algorithm, seed), flush=True)


if __name__ == "__main__":
    main()
