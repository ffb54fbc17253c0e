"""Train on everyday simulators, and set the result beside a tuned rule.

    python -m benchmarks.suite [--problems truck serial] [--seeds 0 1 2] [--jobs 2]
    python -m benchmarks.suite --without mirroring    # An ablation.
    python -m benchmarks.suite --fresh        # Other units, horizons and timing of the costs.
    python -m benchmarks.suite --from-rule    # Warm starts, on a third of the budget.
    python -m benchmarks.suite --ample        # Ten times the budget.
    python -m benchmarks.suite --set-aside    # For a final report only. Never tune on these.

A run gets only the environment, alpha, the limit and `budget.steps`, and is judged on separate
episodes. `reservoir` needs mo-gymnasium, and `serial` needs gym-invmgmt.
"""

import argparse
import statistics
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext
from functools import partial
from typing import Any, NamedTuple

import gymnasium
import torch

from benchmarks import everyday_problems, more_problems, set_aside_problems
from benchmarks.ablations import ABLATIONS
from benchmarks.hidden_state import Bearing
from benchmarks.operations_problems import PROBLEMS, Perishable
from cvar_torch import Budget, GymEnvironment, evaluate_policy, train_policy

JUDGING_STEPS = 150_000


class Case(NamedTuple):
    """A problem, and its tuned rule."""

    make: Callable[[], gymnasium.Env]
    alpha: float
    limit: float
    steps: int
    rule: Callable[..., Any]


class Varied(gymnasium.Env):
    """A problem of its own: G and C in other units, and perhaps held back until the last step."""

    def __init__(self, make: Callable, cost: float, risk: float, late: bool = False) -> None:
        self.source = make()
        self.observation_space = self.source.observation_space
        self.action_space = self.source.action_space
        self.cost, self.risk, self.late = cost, risk, late

    def reset(self, **options: Any) -> tuple[Any, dict]:
        self.owed = 0.0, 0.0
        return self.source.reset(**options)

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict]:
        seen, reward, ended, cut, info = self.source.step(action)
        due = self.owed[0] + self.cost * reward, self.owed[1] + self.risk * info["cost"]
        held = self.late and not (ended or cut)
        self.owed, due = (due, (0.0, 0.0)) if held else ((0.0, 0.0), due)
        return seen, due[0], ended, cut, {"cost": due[1]}


def service_when_worn(observation: Any, spent: float) -> int:
    """`Bearing`'s best rule with no memory."""
    return int(observation[0] > 1.8 and spent < 4)


def _tuned(problems: dict[str, everyday_problems.Problem]) -> dict[str, Case]:
    return {
        name: Case(
            x.make,
            x.alpha,
            x.limit,
            x.steps,
            partial(x.rule, **dict(zip(x.ranges, x.tuned, strict=True))),
        )
        for name, x in problems.items()
    }


def set_aside() -> dict[str, Case]:
    """Problems that the defaults were not tuned on."""
    return _tuned(set_aside_problems.PROBLEMS)


def cases() -> dict[str, Case]:
    """The suite."""
    listed = {
        name: Case(x.make, x.alpha, x.limit, x.steps, x.rule(x.tuned))
        for name, x in PROBLEMS.items()
    }
    listed |= _tuned(everyday_problems.PROBLEMS | more_problems.PROBLEMS)
    return listed | {"bearing": Case(Bearing, 0.9, 4.5, 500_000, service_when_worn)}


def fresh() -> dict[str, Case]:
    """Variations that the defaults were not tuned on."""
    usual = cases()

    def varied(name: str, make: Callable | None = None, **changes: Any) -> Case:
        case = usual[name]
        return case._replace(**({"make": make} if make else {}), **changes)

    short = lambda: gymnasium.wrappers.TimeLimit(usual["lost_sales"].make(), 20)  # noqa: E731
    return {
        "lost_sales, 20 weeks": varied("lost_sales", short, alpha=0.9, limit=18),
        "dual_sourcing, other units": varied(
            "dual_sourcing", partial(Varied, usual["dual_sourcing"].make, 1e-3, 100), limit=1200
        ),
        "perishable, costs at the end": varied(
            "perishable", partial(Varied, Perishable, 1, 1, late=True)
        ),
    }


class Run(NamedTuple):
    """One run, judged on separate episodes."""

    cost: float
    cvar: float
    met: bool
    seconds: float


def run(name: str, seed: int | None, from_rule: bool, times: float, without: str | None) -> Run:
    """Train and judge. With no seed, judge the rule."""
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    case = (cases() | fresh() | set_aside())[name]
    env, request = GymEnvironment(factory=case.make, vector="sync"), (case.alpha, case.limit)
    subject, met, began = case.rule, False, time.process_time()
    if seed is not None:
        budget = Budget(steps=int(times * case.steps))
        start = case.rule if from_rule else None
        with ABLATIONS[without]() if without else nullcontext():
            subject = train_policy(env, *request, budget=budget, seed=seed, warm_start=start)
        met = subject.assessment.verdict == "met"
    seconds = time.process_time() - began
    return Run(*judged(subject, case), met, seconds)


def judged(subject: Any, case: Case) -> tuple[float, float]:
    """E[G] and CVaR of a policy or a rule, on separate episodes."""
    env = GymEnvironment(factory=case.make, vector="sync")
    episodes = int(JUDGING_STEPS / (evaluate_policy(case.rule, env, episodes=2).steps / 2))
    seen = evaluate_policy(subject, env, case.alpha, case.limit, episodes=episodes, seed=1000)
    return seen.expected_cost, seen.cvar


def gap(rule: Run, runs: list[Run]) -> float:
    """The median E[G] above the rule's, as a share of that."""
    return (statistics.median(each.cost for each in runs) - rule.cost) / abs(rule.cost)


def row(name: str, case: Case, rule: Run, runs: list[Run]) -> str:
    """A line of the table."""
    costs = [each.cost for each in runs]
    cells = [
        f"`{name}`",
        f"{case.limit:g} at {case.alpha:g}",
        f"{rule.cost:.4g} / {rule.cvar:.4g}",
        f"{statistics.median(costs):.4g}",
        f"{gap(rule, runs):+.1%}",
        f"{max(costs):.4g}",
        ", ".join(f"{each.cvar / case.limit:.2f}" for each in runs),
        f"{sum(each.met for each in runs)}",
        f"{max(each.seconds for each in runs):.0f}",
    ]
    return f"| {' | '.join(cells)} |"


def main() -> None:
    """Print a Markdown table with a row for each problem, and the totals."""
    parser, every = argparse.ArgumentParser(description=__doc__), cases() | fresh() | set_aside()
    parser.add_argument("--problems", nargs="+", choices=every)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--without", choices=ABLATIONS)
    for flag in ("--fresh", "--set-aside", "--from-rule", "--ample"):
        parser.add_argument(flag, action="store_true")
    parser.add_argument("--jobs", type=int, default=1, help="runs at a time")
    options, gaps, inside, met = parser.parse_args(), [], [], []
    names = (
        options.problems
        or (set_aside if options.set_aside else fresh if options.fresh else cases)()
    )
    print("| Problem | Limit | Rule | Median | Gap | Worst | CVaR over the limit | `met` | s |")
    print("|---" * 9 + "|", flush=True)
    with ProcessPoolExecutor(options.jobs) as pool:
        given = options.from_rule, 10**options.ample / 3**options.from_rule, options.without
        jobs = {n: [pool.submit(run, n, s, *given) for s in [None, *options.seeds]] for n in names}
        for name, own in jobs.items():
            rule, *runs = (job.result() for job in own)
            print(row(name, every[name], rule, runs), flush=True)
            gaps.append(gap(rule, runs))
            inside += [each.cvar <= every[name].limit for each in runs]
            met += [each.met for each in runs]
    print(
        f"Median gap {statistics.median(gaps):+.1%}. "
        f"Of {len(met)} runs, {sum(inside)} are inside and {sum(met)} are met."
    )


if __name__ == "__main__":
    main()
