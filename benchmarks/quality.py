"""How close training ends to the exact optimum, and whether it ends inside the limit.

    python -m benchmarks.quality [SETTING ...] [--seeds N] [--generated FIRST LAST | --routes]

Each run is the `train` command with only `env.path`, `risk.alpha`, `risk.limit` and the setting's
own overrides. The `policy.csv` that it writes is evaluated exactly. `paper_sa` takes five minutes
a run, so it runs only when it is named.
"""

import argparse
import contextlib
import csv
import io
import json
import math
import statistics
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

from benchmarks.problems import KINDS, TABLES, Problem, generate, listed
from cvar_torch import exact, train
from cvar_torch.data.policy_csv import read_policy
from cvar_torch.data.tables import read_table
from cvar_torch.envs.table import Table

SETTINGS = {
    "defaults": ([], 10),
    "mlp": (["policy=mlp"], 10),
    "sa": (["algorithm=pg_cvar_sa"], 3),
    "paper_sa": (["experiment=paper_sa"], 3),
    "paper_mb": (["experiment=paper_mb"], 3),
    "mean": (["risk=mean"], 3),
    "none": (["risk=none"], 3),
}
"""Each setting's overrides, and its usual number of seeds."""


class Run(NamedTuple):
    """One run, judged exactly. `gap` and `over` are shares of the optimum and of the limit."""

    gap: float
    over: float
    verdict: str
    seconds: float


def write_table(table: Table, path: Path) -> None:
    """Write a table as a user would, the start's rows first."""
    state = table.pair_state[table.row_pair]
    with path.open("w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["state", "action", "next_state", "probability", "cost", "risk_cost"])
        for row in (state != table.start).argsort(kind="stable"):
            action = table.actions[table.pair_action[table.row_pair[row]]]
            numbers = table.probability[row], table.cost[row], table.risk_cost[row]
            target = table.states[table.next_state[row]]
            writer.writerow([table.states[state[row]], action, target, *map(float, numbers)])


def judge(problem: Problem, overrides: list[str], seed: int) -> Run:
    """Train once and evaluate the result."""
    with tempfile.TemporaryDirectory() as name:
        path, folder = Path(name) / "table.csv", Path(name) / "run"
        write_table(problem.table, path)
        given = [f"env.path={path}", f"risk.alpha={problem.alpha}", f"risk.limit={problem.limit}"]
        began = time.process_time()
        with contextlib.redirect_stdout(io.StringIO()):
            train.main(["env=table", *given, *overrides, f"seed={seed}", f"hydra.run.dir={folder}"])
        seconds = time.process_time() - began
        table = read_table(path)
        found = exact.evaluate(table, read_policy(folder / "policy.csv", table), problem.alpha)
        verdict = json.loads((folder / "result.json").read_text())["verdict"]
    optimum = exact.solve(table, problem.alpha, problem.limit).expected_cost
    gap = (found.expected_cost - optimum) / abs(optimum)
    run = Run(gap, (found.cvar - problem.limit) / (abs(problem.limit) or 1), verdict, seconds)
    print(f"  {problem.name}, seed {seed}: {run.gap:+.2%} cost, {run.over:+.2%} CVaR, ", end="")
    print(f"{verdict}, {seconds:.0f} s", flush=True)
    return run


def row(setting: str, runs: list[Run]) -> str:
    """A line of the summary table."""
    gaps, seconds = [run.gap for run in runs], [run.seconds for run in runs]
    cells = [
        setting,
        f"{sum(run.over <= 1e-9 for run in runs)} of {len(runs)}",
        f"{max(0.0, *(run.over for run in runs)):.1%}",
        f"{sum(run.verdict == 'met' for run in runs)}",
        f"{statistics.median(gaps):.2%}",
        f"{max(gaps):.2%}",
        f"{statistics.median(seconds):.0f}, {math.ceil(max(seconds))}",
    ]
    return f"| {' | '.join(cells)} |"


def main() -> None:
    """Run the settings that are named, or all."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("settings", nargs="*", help=f"any of {', '.join(SETTINGS)}")
    parser.add_argument("--seeds", type=int, help="instead of each setting's usual number")
    parser.add_argument("--generated", type=int, nargs=2, help="use new tables, by their seeds")
    parser.add_argument("--routes", action="store_true", help="use three_routes at two limits")
    parser.add_argument("--jobs", type=int, default=1, help="runs at a time")
    options = parser.parse_args()
    problems = listed()
    if options.routes:
        table = read_table(TABLES / "three_routes.csv")
        problems = [Problem("three_routes", table, 0.95, limit) for limit in (4.5, 5.5)]
    elif options.generated:
        first, last = options.generated
        problems = [generate(kind, seed) for seed in range(first, last + 1) for kind in KINDS]
    print("| Setting | Inside | Most over | `met` | Median gap | Worst gap | CPU s: median, most |")
    print("|---|---|---|---|---|---|---|", flush=True)
    with ProcessPoolExecutor(options.jobs) as pool:
        for setting in options.settings or [name for name in SETTINGS if name != "paper_sa"]:
            overrides, seeds = SETTINGS[setting]
            jobs = [(p, overrides, s) for s in range(options.seeds or seeds) for p in problems]
            print(row(setting, list(pool.map(judge, *zip(*jobs, strict=True)))), flush=True)


if __name__ == "__main__":
    main()
