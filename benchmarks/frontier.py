"""A frontier against the exact one and a sweep: `python -m benchmarks.frontier`."""

import argparse
import math
import time

import cvar_torch
from cvar_torch import exact
from cvar_torch.cli.tables import built_in
from cvar_torch.sampling.table.sampler import TableSampler


def show(name: str, table, alpha: float, run) -> None:
    """A run's exact figures beside the optimum at its limit, or for an end at its own CVaR."""
    policy = TableSampler(table).table_policy(run.policy)
    found = exact.evaluate_limits(table, policy, [{"alpha": alpha, "limit": 0}])
    cvar, limit = found.values[0], run.assessment.limit
    best = exact.solve_limits(table, [{"alpha": alpha, "limit": limit or cvar + 1e-6}])
    gap = f"{found.expected_cost / best.expected_cost - 1:.2%}" if best.feasible else "infeasible"
    print(
        f"{name:9}limit {limit!s:6} CVaR {cvar:8.4f}  cost {found.expected_cost:8.4f}  gap {gap}  "
        f"{run.assessment.verdict if limit else '':10}{run.work.steps:>14,} steps",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--table", default="routing")
    parser.add_argument("--alpha", type=float, default=0.95)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--sweep", type=float, nargs="*", help="only sweep these limits")
    options = parser.parse_args()
    table, alpha, seed = built_in(options.table).table, options.alpha, options.seed
    cvar_torch.train_policy(table, alpha, 1e3, budget=cvar_torch.Budget(steps=10**6))  # Compiles.

    limits = options.sweep
    if limits is None:
        start = time.process_time()
        frontier = cvar_torch.train_frontier(table, alpha, seed=seed)
        print(f"The frontier, with both ends: {time.process_time() - start:.1f} CPU seconds")
        for run in frontier:
            show("frontier", table, alpha, run)
        ends = [math.ceil(10 * frontier[place].assessment.cvar) / 10 for place in (0, -1)]
        limits = [ends[0], *(run.assessment.limit for run in frontier[1:-1]), ends[1]]
    for limit in limits:
        start = time.process_time()
        run = cvar_torch.train_policy(table, alpha, limit, seed=seed)
        show(f"{time.process_time() - start:.1f} s", table, alpha, run)


if __name__ == "__main__":
    main()
