"""What each mechanism of `ppo_cvar` is worth: the same runs with one taken out at a time.

python -m benchmarks.worth [--without pairs aim] [--problems truck] [--seeds 0 1] [--jobs 2]
"""

import argparse
import statistics
from concurrent.futures import Future, ProcessPoolExecutor
from itertools import product

from benchmarks.ablations import ABLATIONS
from benchmarks.suite import Run, cases, run

QUICK = [
    "lost_sales",
    "dosing",
    "changeover",
    "autoscaler",
    "depot",
    "press",
    "liquidation",
    "greenhouse",
]
HEADER = "| Without | Runs | Median change | Mean change | Most changed | Outside | `met` |"

Runs = dict[tuple[str, int], Run]
"""By problem and seed."""


def row(without: str, ablated: Runs, usual: Runs, rules: dict[str, Run]) -> str:
    """Changes of E[G] are shares of the rule's. Counts go from the usual runs' to the others'."""
    limits = {name: case.limit for name, case in cases().items()}
    changes = {
        key: (x.cost - usual[key].cost) / abs(rules[key[0]].cost) for key, x in ablated.items()
    }
    by_problem = {
        name: statistics.mean(x for key, x in changes.items() if key[0] == name)
        for name, _ in changes
    }
    most = max(by_problem, key=lambda name: abs(by_problem[name]))
    outside = [sum(runs[key].cvar > limits[key[0]] for key in ablated) for runs in (usual, ablated)]
    met = [sum(runs[key].met for key in ablated) for runs in (usual, ablated)]
    cells = [
        f"`{without}`",
        f"{len(ablated)}",
        f"{statistics.median(changes.values()):+.1%}",
        f"{statistics.mean(changes.values()):+.1%}",
        f"`{most}` {by_problem[most]:+.0%}",
        *(f"{before} to {after}" for before, after in (outside, met)),
    ]
    return f"| {' | '.join(cells)} |"


def results(jobs: dict[object, Future]) -> dict:
    """Wait for them."""
    return {key: job.result() for key, job in jobs.items()}


def main() -> None:
    """Print a Markdown table with a row for each ablation."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--without", nargs="+", choices=ABLATIONS, default=list(ABLATIONS))
    parser.add_argument("--problems", nargs="+", choices=cases(), default=QUICK)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    parser.add_argument("--jobs", type=int, default=1, help="runs at a time")
    options = parser.parse_args()
    keys = list(product(options.problems, options.seeds))
    print(f"{HEADER}\n" + "|---" * 7 + "|", flush=True)
    with ProcessPoolExecutor(options.jobs) as pool:
        rules = {name: pool.submit(run, name, None, False, 1, None) for name in options.problems}
        usual, *ablated = (
            {key: pool.submit(run, *key, False, 1, without) for key in keys}
            for without in [None, *options.without]
        )
        for without, jobs in zip(options.without, ablated, strict=True):
            print(row(without, results(jobs), results(usual), results(rules)), flush=True)


if __name__ == "__main__":
    main()
