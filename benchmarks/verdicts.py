"""The verdict at the end of whole training runs, judged exactly.

    python -m benchmarks.verdicts [runs] [margin] [--seeds N] [--against CHECKOUT]

runs     small budgets on tables, hidden tables and two limits: how often `met` is false
margin   the distance from the returned policy's CVaR to the limit, on two hidden tables
"""

import argparse
import statistics
import subprocess
import sys
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import closing
from functools import partial
from typing import Any, NamedTuple

import torch

from benchmarks import limits, problems
from benchmarks.gym_problems import HiddenTable
from benchmarks.simulators import hidden
from cvar_torch import Budget, exact, train_policy
from cvar_torch.api import make_sampler
from cvar_torch.envs.table import Table, TablePolicy
from cvar_torch.limits import CVaRLimit, Limit
from cvar_torch.policies import Policy

SMALL_RUNS = {
    "tables": (Budget(steps=600_000, iterations=80), 20),
    "hidden tables": (Budget(steps=30_000, episodes=6000, iterations=20), 7),
    "two limits": (Budget(steps=600_000, iterations=80), 14),
}
"""Each group's budget, and its number of seeds."""
HIDDEN = ("two_roads", "duality_gap", "lava_grid", "routing")
MARGIN_CASES = ("routing", "lava_grid")


class Small(NamedTuple):
    """A problem for small runs."""

    group: str
    env: Any
    table: Table
    limits: list[Limit]
    tabulate: Callable[[Table, Policy], TablePolicy]


def small_problems() -> Iterator[Small]:
    """Six tables, four of them behind Gymnasium too, and lists of limits on two costs."""
    for problem in problems.listed():
        table, listed = problem.table, [CVaRLimit(alpha=problem.alpha, limit=problem.limit)]
        yield Small("tables", table, table, listed, limits.on_table)
        if problem.name in HIDDEN:
            yield Small(
                "hidden tables", partial(HiddenTable, table), table, listed, limits.off_table
            )
    for several in problems.two_costs():
        if len(several.limits) == 2:
            table = several.table
            yield Small("two limits", table, table, list(several.limits), limits.on_table)


def runs(seeds: int | None) -> None:
    """Print how the verdicts of small runs compare with the truth."""
    counts: dict[str, Counter[str]] = {group: Counter() for group in SMALL_RUNS}
    for problem in small_problems():
        (budget, usual), count = SMALL_RUNS[problem.group], counts[problem.group]
        with closing(make_sampler(problem.env)) as sampler:
            for seed in range(seeds or usual):
                result = train_policy(sampler, limits=problem.limits, budget=budget, seed=seed)
                policy = problem.tabulate(problem.table, result.policy)
                inside = all(exact.evaluate_limits(problem.table, policy, problem.limits).kept)
                verdict = result.assessment.verdict
                count.update(["runs", verdict, *["outside"] * (not inside)])
                count["false met"] += verdict == "met" and not inside
                count["false not_met"] += verdict == "not_met" and inside
        print(f"  {problem.group}, with {problem.table.name}: {dict(count)}", flush=True)
    columns = ("runs", "outside", "met", "undecided", "not_met", "false met", "false not_met")
    print(f"| Problems | {' | '.join(columns)} |\n" + "|---" * (1 + len(columns)) + "|")
    for group, count in (counts | {"all": sum(counts.values(), Counter())}).items():
        print(f"| {group} | {' | '.join(str(count[name]) for name in columns)} |")


def distances(name: str, algorithm: str, seeds: int, steps: int) -> Iterator[tuple[float, str]]:
    """Each run's distance inside the limit, and its verdict."""
    case = hidden(name)
    assert case.judge is not None
    assert case.limit is not None
    with closing(make_sampler(case.env)) as sampler:
        for seed in range(seeds):
            options = {"algorithm": algorithm, "seed": seed, "budget": Budget(steps=steps)}
            result = train_policy(sampler, case.alpha, case.limit, **options)
            cost, cvar = case.judge(result.policy)
            verdict, gap = result.assessment.verdict, cost / case.optimum - 1
            print(f"  {name}, {result.algorithm}, seed {seed}: CVaR {cvar:.3f}, ", end="")
            print(f"{verdict}, {gap:+.1%} cost", flush=True)
            yield case.limit - cvar, verdict


def earlier_distances(
    folder: str, name: str, seeds: int, steps: int
) -> Iterator[tuple[float, str]]:
    """The same for `ppo_cvar` in another checkout, from the table of its own benchmark."""
    command = [sys.executable, "-m", "benchmarks.simulators", "--algorithm", "ppo_cvar"]
    command += ["--cases", name, "--steps", str(steps), "--seeds", *map(str, range(seeds))]
    text = subprocess.run(command, cwd=folder, check=True, capture_output=True, text=True).stdout
    header, _, *rows = ([cell.strip() for cell in line.split("|")] for line in text.splitlines())
    for row in (dict(zip(header, cells, strict=True)) for cells in rows):
        yield float(row["Limit"]) - float(row["CVaR"]), row["Verdict"]


def margin(options: argparse.Namespace, seeds: int) -> None:
    """Print the median distance and the number of runs that end `met`."""
    for name in MARGIN_CASES:
        series = {each: distances(name, each, seeds, options.steps) for each in options.algorithms}
        if options.against:
            series[options.against] = earlier_distances(options.against, name, seeds, options.steps)
        for label, found in series.items():
            inside, verdicts = zip(*found, strict=True)
            median, met = statistics.median(inside), verdicts.count("met")
            print(f"{name}, {label}: {median:.3f} inside, {met} of {seeds} met", flush=True)


def main() -> None:
    """Run the parts that are named, or both."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", default=["runs", "margin"])
    parser.add_argument("--seeds", type=int, help="by default, 204 runs and 10 for each margin")
    parser.add_argument("--steps", type=int, default=500_000, help="the budget for margin")
    parser.add_argument("--algorithms", nargs="+", default=["auto", "ppo_cvar"])
    parser.add_argument("--against", help="a checkout of an earlier version")
    options = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    if "runs" in options.parts:
        runs(options.seeds)
    if "margin" in options.parts:
        margin(options, options.seeds or 10)


if __name__ == "__main__":
    main()
