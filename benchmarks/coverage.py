"""How often the verdict's bounds hold, over many samples of known distributions.

python -m benchmarks.coverage [--samples 1000] [--sampling plain importance]
"""

import argparse
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from gymnasium.spaces import Discrete
from scipy import integrate, stats
from torch import Tensor

from cvar_torch.api import evaluate_policy, make_sampler
from cvar_torch.envs.simulator import Simulator, Transition
from cvar_torch.envs.table_builder import build_table
from cvar_torch.policies import Policy
from cvar_torch.sampling.base import Sampler

ALPHA = 0.95
SIZES = {"plain": (50, 1000, 10_000), "importance": (1000, 10_000)}
ATOMS = {0.0: 0.9, 1.0: 0.08, 5.0: 0.018, 50.0: 0.002}


class Draw(Simulator):
    """One step, whose risk cost is an increasing function of Gaussian noise."""

    observation_space = action_space = Discrete(1)
    horizon = noise_size = 1

    def __init__(self, loss: Callable[[Tensor], Tensor], cap: float | None = None) -> None:
        self.loss, self.risk_cap = loss, cap

    def reset(self, noise: Tensor) -> Tensor:
        """The one state."""
        return noise.new_zeros(len(noise))

    def step(self, state: Tensor, action: Tensor, noise: Tensor, t: int) -> Transition:
        """Draw the loss."""
        loss = self.loss(noise[:, 0].double())
        return Transition(state, loss, loss)


@dataclass(frozen=True)
class Case:
    """A distribution and its true CVaR."""

    sampler: Sampler
    cvar: float


def continuous(loss: Callable[[Tensor], Tensor], cap: float | None = None) -> Case:
    """The distribution of `loss` of a standard Gaussian, with its CVaR by quadrature."""

    def term(x: float) -> float:
        return float(loss(torch.tensor(x, dtype=torch.float64))) * float(stats.norm.pdf(x))

    tail = integrate.quad(term, stats.norm.ppf(ALPHA), 12)[0]
    return Case(make_sampler(Draw(loss, cap)), tail / (1 - ALPHA))


def atomic(capped: bool) -> Case:
    """`ATOMS`, as a table, which knows its cap, or as a simulator, which does not."""
    values, chances = np.array(list(ATOMS.items())).T
    cvar = min(xi + chances @ np.maximum(values - xi, 0) / (1 - ALPHA) for xi in values)
    if capped:
        rows = [("start", "go", "end", chance, 0, value) for value, chance in ATOMS.items()]
        return Case(make_sampler(build_table(rows)), cvar)
    edges = torch.tensor(stats.norm.ppf(chances.cumsum()[:-1]))
    return Case(make_sampler(Draw(lambda x: torch.tensor(values)[torch.bucketize(x, edges)])), cvar)


CASES: dict[str, Callable[[], Case]] = {
    "bounded, cap": lambda: continuous(lambda x: torch.sigmoid(x - 2), cap=1.0),
    "bounded": lambda: continuous(lambda x: torch.sigmoid(x - 2)),
    "atomic, cap": lambda: atomic(capped=True),
    "atomic": lambda: atomic(capped=False),
    "lognormal": lambda: continuous(torch.exp),
    "Pareto 2.5": lambda: continuous(lambda x: torch.exp(-0.4 * torch.special.log_ndtr(-x))),
}
WEIGHTED = ("bounded, cap", "atomic, cap", "lognormal")


def bounds(case: Case, episodes: int, sampling: str, samples: int) -> np.ndarray:
    """`[samples, 2]`: each verdict's lower and upper bound, infinite where it gave none."""
    policy, found = Policy(case.sampler.spec), []
    for seed in range(samples):
        a = evaluate_policy(
            policy, case.sampler, ALPHA, episodes=episodes, seed=seed, sampling=sampling
        )
        lower = -math.inf if a.cvar_lower is None else a.cvar_lower
        found.append((lower, math.inf if a.cvar_upper is None else a.cvar_upper))
    return np.array(found)


def main() -> None:
    """Print one row for each distribution, way of sampling and size."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=1000)
    parser.add_argument("--sampling", nargs="+", choices=list(SIZES), default=list(SIZES))
    options = parser.parse_args()
    torch.set_num_threads(1)
    print(
        "| Distribution | Sampling | Episodes | Upper bound given | False `met` "
        "| False `not_met` | Median bound over CVaR |\n|---|---|---|---|---|---|---|"
    )
    for sampling in options.sampling:
        for name in CASES if sampling == "plain" else WEIGHTED:
            case = CASES[name]()
            for episodes in SIZES[sampling]:
                lower, upper = bounds(case, episodes, sampling, options.samples).T
                given = np.isfinite(upper)
                width = f"{np.median(upper[given]) / case.cvar:.3f}" if given.any() else "none"
                print(
                    f"| {name} | {sampling} | {episodes:,} | {given.mean():.1%} "
                    f"| {np.mean(upper < case.cvar):.1%} | {np.mean(lower > case.cvar):.1%} "
                    f"| {width} |",
                    flush=True,
                )


if __name__ == "__main__":
    main()
