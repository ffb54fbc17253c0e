"""Two cores against one, and the time and memory of whole runs. It needs an idle machine.

python -m benchmarks.scaling [ranks workers startup memory large]
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np
import torch
import torch.distributed as dist

from benchmarks.problems import listed
from cvar_torch import Budget, GymEnvironment
from cvar_torch.algorithms import MiniBatch
from cvar_torch.api import make_sampler
from cvar_torch.limits import Risk
from cvar_torch.ranks import linked
from cvar_torch.training.trainer import Settings, Trainer

BATCHES = (40_000, 250_000, 1_000_000)


class Busy(gymnasium.Env):
    """Twenty steps, each of which computes for a few tenths of a millisecond."""

    observation_space = gymnasium.spaces.Box(-1.0, 1.0, (4,))
    action_space = gymnasium.spaces.Discrete(2)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict]:
        super().reset(seed=seed)
        self.steps = 0
        return np.zeros(4, np.float32), {}

    def step(self, action: int) -> tuple[Any, float, bool, bool, dict]:
        sum(i * i for i in range(10_000))
        self.steps += 1
        seen = self.np_random.uniform(-1, 1, 4).astype(np.float32)
        return seen, float(action), self.steps == 20, False, {"cost": float(action * seen[0])}


def wall_rate(env: Any, risk: Risk, batch: int, warm_up: int, iterations: int) -> float:
    """Training steps a second of wall-clock time."""
    torch.set_num_threads(1)
    sampler = make_sampler(env)
    settings = Settings(MiniBatch(batch, 0.0), search=False, budget=Budget(steps=10**15))
    trainer = Trainer(sampler, risk, settings)
    for _ in range(warm_up):
        trainer.iterate()
    began = time.perf_counter()
    steps = sum(trainer.iterate().outcomes.steps for _ in range(iterations))
    rate = steps / (time.perf_counter() - began)
    sampler.close()
    return rate


def _rank(rank: int, size: int, store: str, together: Any, rates: Any) -> None:
    if size > 1:
        os.environ["GLOO_SOCKET_IFNAME"] = "lo"
        dist.init_process_group("gloo", f"file://{store}", rank=rank, world_size=size)
    p = next(problem for problem in listed() if problem.name == "routing")
    with linked(60):
        for batch in BATCHES:
            together.wait()
            rate = wall_rate(p.table, Risk(p.alpha, p.limit), batch, 20, 15_000_000 // batch)
            if rank == 0:
                rates.put(rate)
    if size > 1:
        dist.destroy_process_group()


def ranks(folder: Path, rounds: int = 5) -> None:
    """Two ranks against one on `routing`. Two unrelated runs show what the machine allows."""
    context = torch.multiprocessing.get_context("spawn")
    queue, forms = context.SimpleQueue(), ((1, 1), (2, 2), (2, 1))
    rates = np.empty((rounds, len(forms), len(BATCHES)))
    for turn, form in np.ndindex(rounds, len(forms)):
        processes, size = forms[form]
        arguments = (size, str(folder / f"store{turn}"), context.Barrier(processes), queue)
        torch.multiprocessing.spawn(_rank, arguments, processes)
        rates[turn, form] = [queue.get() * processes / size for _ in BATCHES]
    for batch, (one, two, unrelated) in zip(BATCHES, np.median(rates, 0).T, strict=True):
        print(
            f"Table, {batch:,} episodes a batch: {one:,.0f} and {two:,.0f} steps/s, "
            f"{two / one:.2f} times; two unrelated runs {unrelated / one:.2f} times"
        )


def workers(folder: Path, rounds: int = 3) -> None:
    """Two worker processes against stepping in the trainer's own, on a slow simulator."""
    forms: list[dict[str, Any]] = [{}, {"vector": "subprocess", "workers": 2}]
    envs = [GymEnvironment(factory=Busy, **form) for form in forms]
    rates = [[wall_rate(env, Risk(0.95, 3), 200, 0, 1) for env in envs] for _ in range(rounds)]
    one, two = np.median(rates, 0)
    print(f"Slow simulator: {one:,.0f} and {two:,.0f} steps/s, {two / one:.2f} times")


def command(label: str, folder: Path, *overrides: str, **variables: str) -> None:
    """Print the wall-clock time and peak memory of one `train` process."""
    run = Path(tempfile.mkdtemp(dir=folder)) / "run"
    line = [sys.executable, "-m", "cvar_torch.train", *overrides, f"hydra.run.dir={run}"]
    began = time.perf_counter()
    process = subprocess.Popen(line, env=os.environ | variables, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"{label} failed")
    seconds, peak = time.perf_counter() - began, usage.ru_maxrss / 1024
    print(f"{label}: {seconds:.1f} s, {peak:.0f} MiB", flush=True)


def startup(folder: Path) -> None:
    """The default run, before and after its loops are compiled and cached."""
    for state in ("cold", "warm"):
        command(f"Default run, {state}", folder, NUMBA_CACHE_DIR=str(folder / "cache"))


def memory(folder: Path) -> None:
    """Ten times the iterations, and ten times the batch."""
    fixed = ("algorithm.growth=0", "training.select=false")
    for env, batch, iterations in (("routing", 200_000, 10), ("storage", 10_000, 2)):
        for b, n in ((batch, iterations), (batch, 10 * iterations), (10 * batch, iterations)):
            settings = (f"env={env}", f"algorithm.batch={b}", f"budget.iterations={n}", *fixed)
            command(f"{env}, {n} batches of {b:,}", folder, *settings)


def large(folder: Path, layers: int = 25, width: int = 5000) -> None:
    """A random layered table of a million rows."""
    rng, path = np.random.default_rng(0), folder / "large.csv"
    with path.open("w") as file:
        file.write("state,action,next_state,probability,cost,risk_cost\n")
        for layer, state, action in np.ndindex(layers, width, 4):
            cost, reached = rng.random(), rng.integers(width, size=2)
            for to, p, risk in zip(reached, (0.9, 0.1), (0, 3 - action), strict=True):
                file.write(
                    f"{layer}_{state},{action},{layer + 1}_{to},{p},{cost + action},{risk}\n"
                )
    settings = (f"env.path={path}", "risk.limit=10", "budget.iterations=100")
    command("A million rows, 100 iterations", folder, *settings)


def main() -> None:
    """Run the parts that are named, or all."""
    parts = {part.__name__: part for part in (ranks, workers, startup, memory, large)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}")
    for name in parser.parse_args().parts or parts:
        with tempfile.TemporaryDirectory() as folder:
            parts[name](Path(folder))


if __name__ == "__main__":
    main()
