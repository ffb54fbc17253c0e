"""Kill training with SIGKILL at random moments, resume it, and compare it with an unbroken run.

python -m benchmarks.kills [--kills 20] [--seed 0]
"""

import argparse
import contextlib
import io
import random
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import torch

from cvar_torch import load_policy, train
from cvar_torch.storage.events import read_scalars
from cvar_torch.storage.run_folder import RunFolder

BUDGETS = {
    "pg_cvar_mb": ["algorithm.batch=40", "budget.iterations=400", "budget.episodes=1e6"],
    "pg_cvar_sa": ["budget.iterations=4200", "budget.episodes=3e5"],
    "ppo_cvar": ["algorithm.batch=100", "budget.iterations=80", "budget.episodes=5e5"],
}
CASES = [(name, sampling) for name in BUDGETS for sampling in ("plain", "importance")]
OFTEN = "checkpoint.seconds=0.05"


def quietly(arguments: list[str]) -> None:
    """Train in this process."""
    with contextlib.redirect_stdout(io.StringIO()):
        train.main(arguments)


def started(arguments: list[str]) -> subprocess.Popen[str]:
    """A training process, once it has said that its folder is ready."""
    command = [sys.executable, "-m", "cvar_torch.train", *arguments]
    process = subprocess.Popen(command, stdout=subprocess.PIPE, text=True)
    assert process.stdout is not None
    if not any(line.startswith(("Training in", "Resuming in")) for line in process.stdout):
        raise SystemExit(f"Training did not start: {' '.join(command)}")
    return process


def kill_within(process: subprocess.Popen[str], seconds: float, run: RunFolder) -> bool:
    """Kill a process after a while. False if its run had finished by then."""
    with contextlib.suppress(subprocess.TimeoutExpired):
        process.wait(seconds)
    process.kill()
    process.communicate()
    return not run.manifest()["finished"]


def same(first: RunFolder, second: RunFolder) -> bool:
    """Whether results and weights agree bit for bit, and no curve doubles back."""
    ours, theirs = (load_policy(run.path).state_dict() for run in (first, second))
    steps = [step for step, _ in second.curves()["cost/mean"]]
    return (
        first.result() | {"seconds": 0} == second.result() | {"seconds": 0}
        and all(torch.equal(ours[name], theirs[name]) for name in ours)
        and steps == sorted(set(steps))
    )


def trial(case: tuple[str, str], kills: int, folder: Path, rng: random.Random) -> bool:
    """Kill one run `kills` times, each time after resuming it, and print how it ended."""
    arguments = [f"algorithm={case[0]}", f"sampling={case[1]}", *BUDGETS[case[0]], OFTEN]
    whole, start = RunFolder(folder / "whole"), time.monotonic()
    quietly([*arguments, f"hydra.run.dir={whole.path}"])
    span = min(time.monotonic() - start, whole.result()["seconds"])
    reached, equal, attempt = [], True, 0
    run = RunFolder(folder / "0")
    while len(reached) < kills:
        again = [f"resume={run.path}"] if run.has("run.json") else arguments
        process = started([*again, f"hydra.run.dir={run.path}"])
        if kill_within(process, rng.uniform(0, 1.5 * span / kills), run):
            reached.append(
                max((step for step, _ in read_scalars(run.path).get("cost/mean", [])), default=0)
            )
        else:
            equal, attempt = equal and same(whole, run), attempt + 1
            run = RunFolder(folder / str(attempt))
    quietly([f"resume={run.path}", f"hydra.run.dir={run.path}"])
    equal = equal and same(whole, run)
    print(
        f"{case[0]:<11} {case[1]:<11} killed after iterations {reached} of "
        f"{whole.result()['iterations']}: {'equal' if equal else 'DIFFERENT'}",
        flush=True,
    )
    return equal


def main() -> None:
    """Share the kills among the algorithms, with and without importance sampling."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    rng, outcomes = random.Random(options.seed), []
    for index, case in enumerate(CASES[: options.kills]):
        with tempfile.TemporaryDirectory() as folder:
            kills = len(range(index, options.kills, len(CASES)))
            outcomes.append(trial(case, kills, Path(folder), rng))
    print(f"{options.kills} kills: {sum(outcomes)} of {len(outcomes)} runs equal unbroken ones.")
    sys.exit(0 if all(outcomes) else 1)


if __name__ == "__main__":
    main()
