"""What each of the learner's remedies is worth: the same runs with one switched off at a time.

    python -m benchmarks.remedies [--seeds N] [--off NAME ...] [--steps N]

The tables run on a small budget and without the search over xi, as a simulator would.
Each cell is the median gap, with the worst in brackets.
"""

import argparse
import statistics

from benchmarks.problems import listed
from cvar_torch import Budget, exact, train_policy
from cvar_torch.algorithms import Parts, Remedies
from cvar_torch.sampling.table.sampler import TableSampler

TABLES, STEPS = ("lava_grid", "maintenance", "inventory", "routing"), 3_000_000


def main() -> None:
    """Print a row for the defaults, and one for each remedy."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3, help="runs of each table")
    parser.add_argument("--off", nargs="+", choices=vars(Remedies()), default=vars(Remedies()))
    parser.add_argument("--steps", type=int, default=STEPS, help="each run's budget")
    options = parser.parse_args()
    seeds = range(options.seeds)
    problems = [problem for problem in listed() if problem.name in TABLES]
    optima = [exact.solve(p.table, p.alpha, p.limit).expected_cost for p in problems]
    print(f"| Off | Inside | {' | '.join(p.name for p in problems)} |")
    for name in (None, *options.off):
        parts = Parts(remedies=Remedies.of({name: False} if name else {}))
        settings = {"parts": parts, "search": False, "budget": Budget(steps=options.steps)}
        inside, medians = [], []
        for problem, optimum in zip(problems, optima, strict=True):
            sampler, gaps = TableSampler(problem.table), []
            for seed in seeds:
                result = train_policy(sampler, problem.alpha, problem.limit, seed=seed, **settings)
                policy = sampler.table_policy(result.policy)
                found = exact.evaluate(problem.table, policy, problem.alpha)
                inside.append(found.cvar <= problem.limit)
                gaps.append(found.expected_cost / optimum - 1)
            medians.append(f"{statistics.median(gaps):.1%} ({max(gaps):.1%})")
        print(f"| {name} | {sum(inside)} of {len(inside)} | {' | '.join(medians)} |", flush=True)


if __name__ == "__main__":
    main()
