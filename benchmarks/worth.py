"""What each mechanism of `ppo_cvar` is worth: the suite's gaps with one taken out at a time.

python -m benchmarks.worth [--without pairs blend] [--problems truck] [--seeds 0 1] [--jobs 2]
"""

import argparse
import statistics
from concurrent.futures import ProcessPoolExecutor

from benchmarks.ablations import ABLATIONS
from benchmarks.suite import Run, cases, gap, run


def cell(rule: Run, runs: list[Run], limit: float) -> str:
    """The median gap in per cent, with a mark for each run that is outside."""
    return f"{100 * gap(rule, runs):+.1f}" + "!" * sum(each.cvar > limit for each in runs)


def main() -> None:
    """Print a Markdown table with a row for each ablation."""
    parser, every = argparse.ArgumentParser(description=__doc__), cases()
    rows = ["nothing", *ABLATIONS]
    parser.add_argument("--without", nargs="+", choices=rows, default=rows)
    parser.add_argument("--problems", nargs="+", choices=every, default=list(every))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    parser.add_argument("--jobs", type=int, default=1, help="runs at a time")
    options = parser.parse_args()
    names = options.problems
    print(f"| Without | {' | '.join(f'`{name}`' for name in names)} | Mean |")
    print("|---" * (len(names) + 2) + "|", flush=True)
    with ProcessPoolExecutor(options.jobs) as pool:

        def submit(name: str, seed: int | None, without: str = "nothing"):
            return pool.submit(run, name, seed, False, 1, None if without == "nothing" else without)

        rules = {name: submit(name, None) for name in names}
        jobs = {
            without: {n: [submit(n, seed, without) for seed in options.seeds] for n in names}
            for without in options.without
        }
        for without, own in jobs.items():
            found = {n: (rules[n].result(), [job.result() for job in own[n]]) for n in names}
            cells = [cell(*pair, every[name].limit) for name, pair in found.items()]
            mean = 100 * statistics.mean(gap(*pair) for pair in found.values())
            print(f"| `{without}` | {' | '.join(cells)} | {mean:+.1f} |", flush=True)


if __name__ == "__main__":
    main()
