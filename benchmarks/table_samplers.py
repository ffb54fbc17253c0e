"""What the sampler for large batches of a table gains, in the CPU time of whole runs.

    python -m benchmarks.table_samplers [--seeds N]

Each built-in table is trained with the defaults, with `Chain` and then with the general loops
alone. The two draw different episodes, so their runs differ in length.
"""

import argparse
import math
import time
from contextlib import nullcontext
from unittest import mock

import numpy as np
import torch

from benchmarks.problems import Problem, listed
from cvar_torch import Budget, train_policy
from cvar_torch.sampling.table.chain import Chain


def run(problem: Problem, chained: bool, seed: int, budget: Budget) -> tuple[float, int]:
    """The CPU seconds and the steps of one run."""
    unchained = mock.patch.object(Chain, "least_batch", return_value=math.inf)
    with nullcontext() if chained else unchained:
        began = time.process_time()
        found = train_policy(problem.table, problem.alpha, problem.limit, seed=seed, budget=budget)
        return time.process_time() - began, found.work.steps


def show(name: str, runs: np.ndarray) -> None:
    """Print a row, from `[runs, with and without, seconds and steps]`."""
    (fast, fast_steps), (slow, slow_steps) = runs.mean(0)
    gain = slow / fast
    print(
        f"| {name} | {fast:.1f} | {slow:.1f} | {gain:.2f} | {gain * fast_steps / slow_steps:.2f} |",
        flush=True,
    )


def main() -> None:
    """Measure every built-in table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=1)
    seeds, problems, every = range(parser.parse_args().seeds), listed(), []
    torch.set_num_threads(1)
    for chained in (True, False):  # Compiles the loops.
        run(problems[0], chained, 0, Budget(steps=5_000_000))
    print("| Table | Seconds with | Without | Gain | Gain for each step |\n|---|---|---|---|---|")
    for problem in problems:
        runs = [[run(problem, on, seed, Budget()) for on in (True, False)] for seed in seeds]
        show(problem.name, np.array(runs))
        every += runs
    show("All", np.array(every))


if __name__ == "__main__":
    main()
