"""Training under several limits with default settings, judged exactly.

    python -m benchmarks.limits [PART ...] [--seeds N] [--tables FIRST LAST] [--only NAME ...]

rows       six lists of limits on two_costs.csv
mean       a CVaR and a mean limit, on two_costs.csv and on new tables
generated  new tables with two and with three costs
gym        one of the rows, with the table hidden behind Gymnasium
scale      the time and peak memory of four limits on four costs, against the first alone
least      risk=least on the tables whose least CVaR is known
"""

import argparse
import resource
import statistics
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from typing import Any, NamedTuple

import numpy as np
import torch

from benchmarks import problems
from benchmarks.gym_problems import HiddenTable
from benchmarks.problems import LIMITS_KINDS, LimitsProblem, Problem, generate_limits
from cvar_torch import Budget, exact, train_policy
from cvar_torch.data.tables import read_table
from cvar_torch.envs.table import Table, TablePolicy, common_step
from cvar_torch.limits import CVaRLimit, Limit
from cvar_torch.policies import Policy
from cvar_torch.sampling.table import TableSampler

GYM_ROW = "cvar_mean"
LEAST_SHARE, LEAST_AT_ZERO = 0.01, 0.05
"""How near the least CVaR counts as reaching it: as a share, and where it is 0."""


class Run(NamedTuple):
    """One run, judged exactly. `gap` and `over` are shares of the optimum and of a limit."""

    gap: float
    over: float
    kept: bool
    verdict: str
    seconds: float


class HiddenCosts(HiddenTable):
    """A hidden table that reports each of its named costs in `info`."""

    def __init__(self, table: Table) -> None:
        super().__init__(table)
        rows = np.column_stack(list(table.risk_costs.values())).tolist()
        self.risk_cost = [dict(zip(table.risk_costs, row, strict=True)) for row in rows]

    def step(self, action: int) -> tuple[int, float, bool, bool, dict]:
        *outcome, info = super().step(action)
        return (*outcome, info.pop("cost") | info)


def on_table(table: Table, policy: Policy) -> TablePolicy:
    """A policy that was trained on the table."""
    sampler = TableSampler(table)
    sampler.choose_costs(policy.spec.costs)
    return sampler.table_policy(policy)


def off_table(table: Table, policy: Policy) -> TablePolicy:
    """One that was trained on `HiddenCosts`, asked at every sum up to its last level."""
    spec, edges = policy.spec, []
    assert spec.horizon is None
    for name, levels in zip(spec.costs, spec.all_levels, strict=True):
        step = common_step(table.cost_column(name))
        edges.append(np.arange(0, levels.edges[-1] + 1.5 * step, step))
    state, *sums = (a.ravel() for a in np.meshgrid(np.arange(table.size), *edges, indexing="ij"))
    inputs = state, np.column_stack(sums).squeeze(), np.zeros_like(state), table.mask[state]
    with torch.no_grad():
        chance = policy(*map(torch.as_tensor, inputs)).probs.numpy()
    shaped = chance.reshape(table.size, -1, table.width)
    return TablePolicy(edges[0], shaped, spec.costs, tuple(edges[1:]))


def judge(problem: LimitsProblem, seed: int, hidden: bool = False, **settings: Any) -> Run:
    """Train once and evaluate the result."""
    table, limits, began = problem.table, problem.limits, time.process_time()
    env = partial(HiddenCosts, table) if hidden else table
    result = train_policy(env, limits=limits, seed=seed, **settings)
    seconds, verdict = time.process_time() - began, result.assessment.verdict
    policy = (off_table if hidden else on_table)(table, result.policy)
    found = exact.evaluate_limits(table, policy, limits)
    overs = [value / limit.bound - 1 for limit, value in zip(limits, found.values, strict=True)]
    run = Run(
        found.expected_cost / problem.optimum - 1, max(overs), all(found.kept), verdict, seconds
    )
    each = " ".join(f"{over:+.2%}" for over in overs)
    print(f"  {problem.name}, seed {seed}: {run.gap:+.2%} cost, {each} limits, ", end="")
    print(f"{verdict}, {seconds:.0f} s", flush=True)
    return run


def summarise(part: str, runs: Sequence[Run]) -> None:
    """Print a part's figures."""
    gaps, seconds = [run.gap for run in runs], [run.seconds for run in runs]
    print(
        f"{part}: every limit kept in {sum(run.kept for run in runs)} of {len(runs)} runs "
        f"(at most {max(0.0, *(run.over for run in runs)):.1%} over), "
        f"{sum(run.verdict == 'met' for run in runs)} met; "
        f"gap median {statistics.median(gaps):.2%}, worst {max(gaps):.2%}; "
        f"CPU s median {statistics.median(seconds):.0f}, most {max(seconds):.0f}",
        flush=True,
    )


def footprint(
    table: Table, limits: Sequence[Limit], seed: int, **settings: Any
) -> tuple[float, float]:
    """The CPU seconds of a run whose kernels are loaded already, and this process's peak MB."""
    train_policy(table, limits=limits, budget=Budget(iterations=2, episodes=20_000))
    began = time.process_time()
    train_policy(table, limits=limits, seed=seed, **settings)
    return time.process_time() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def scale(problem: LimitsProblem, seeds: Iterable[int], **settings: Any) -> None:
    """Print the medians of one limit and of all, each run in a process of its own."""
    medians = []
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        for limits in (problem.limits[:1], problem.limits):
            measure = partial(footprint, problem.table, limits, **settings)
            medians.append(np.median(list(pool.map(measure, seeds)), axis=0))
    (seconds, memory), (more_seconds, more_memory) = medians
    print(
        f"scale, {problem.name}: one limit {seconds:.1f} s and {memory:.0f} MB, "
        f"{len(problem.limits)} limits {more_seconds:.1f} s and {more_memory:.0f} MB: "
        f"{more_seconds / seconds:.2f} and {more_memory / memory:.2f} times",
        flush=True,
    )


def reaches_least(problem: Problem, seed: int, **settings: Any) -> bool:
    """Train for the least CVaR, and say whether the policy is near it."""
    table, alpha, began = problem.table, problem.alpha, time.process_time()
    policy = train_policy(table, alpha, risk="least", seed=seed, **settings).policy
    seconds, least = time.process_time() - began, exact.solve(table, alpha, None).least_cvar
    found = exact.evaluate_limits(table, on_table(table, policy), [CVaRLimit(alpha=alpha)])
    cheapest = exact.solve(table, alpha, least).expected_cost
    near = found.values[0] - least <= (LEAST_SHARE * abs(least) or LEAST_AT_ZERO)
    print(f"  {problem.name} at {alpha}, seed {seed}: CVaR {found.values[0]:.4f}, ", end="")
    print(f"least {least:.4f}{'' if near else ' (missed)'}; ", end="")
    print(
        f"cost {found.expected_cost:.4f}, at the least {cheapest:.4f}; {seconds:.0f} s", flush=True
    )
    return near


def known_least() -> list[Problem]:
    """The built-in tables, `three_routes`, and `routing` at a rare tail."""
    listed = problems.listed()
    three = Problem("three_routes", read_table(problems.TABLES / "three_routes.csv"), 0.95, 4.5)
    return [*listed, three, Problem("routing", listed[-1].table, 0.999, 27)]


def run_part(part: str, options: argparse.Namespace, each: Callable[..., Iterable[Any]]) -> None:
    """Run one part. `each` maps a function over problems and seeds."""
    seeds, (first, last) = range(options.seeds), options.tables
    settings = {"budget": Budget(steps=options.steps)} if options.steps else {}

    def wanted(name: str) -> bool:
        return not options.only or name in options.only

    def generated(*counts: int, on_means: bool = False) -> list[LimitsProblem]:
        drawn = [(k, c, n) for n in range(first, last + 1) for c in counts for k in LIMITS_KINDS]
        return [generate_limits(k, c, n, on_means) for k, c, n in drawn if wanted(f"{k}{c}_{n}")]

    def over(function: Callable[..., Any], cases: Sequence[Any]) -> list[Any]:
        jobs = [(case, seed) for seed in seeds for case in cases if wanted(case.name)]
        return list(each(partial(function, **settings), *zip(*jobs, strict=True))) if jobs else []

    if part == "scale":
        for problem in generated(4):
            scale(problem, seeds, **settings)
    elif part == "least":
        near = over(reaches_least, known_least())
        print(f"least: near the least CVaR in {sum(near)} of {len(near)} runs", flush=True)
    else:
        cases = generated(2, 3) if part == "generated" else problems.two_costs()
        if part == "mean":
            cases = [*problems.cvar_and_mean(), *generated(2, on_means=True)]
        if part == "gym" and not options.only:
            cases = [case for case in cases if case.name == GYM_ROW]
        if runs := over(partial(judge, hidden=part == "gym"), cases):
            summarise(part, runs)


def main() -> None:
    """Run the parts that are named, or all."""
    parts = ("rows", "mean", "generated", "gym", "scale", "least")
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}")
    parser.add_argument("--seeds", type=int, default=5, help="runs of each problem")
    parser.add_argument("--tables", type=int, nargs=2, default=(0, 1), help="seeds of new tables")
    parser.add_argument("--only", nargs="+", help="problems by name, such as chance or links3_0")
    parser.add_argument("--steps", type=int, help="a budget in place of the default one")
    parser.add_argument("--jobs", type=int, default=1, help="runs at a time")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"unknown part {unknown.pop()}")
    with ProcessPoolExecutor(options.jobs) as pool:
        for part in options.parts or parts:
            run_part(part, options, pool.map)


if __name__ == "__main__":
    main()
