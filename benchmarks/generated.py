"""The verdict's three kinds of error over generated distributions, under repeated looks.

python -m benchmarks.generated [--samples 1000] [--distributions 10] [--sparse 3] [--planned 1000]

Each limit is set to the true value, so any bound on the wrong side of it counts as a false verdict.
"""

import argparse
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch

from benchmarks.coverage import Case, Draw, looks
from cvar_torch.envs.table_builder import build_table
from cvar_torch.limits import ChanceLimit, CVaRLimit, Limit, Limits, MeanLimit
from cvar_torch.policies import Policy
from cvar_torch.rules.judging import differences
from cvar_torch.verdict.sequence import Sequential

FAMILIES = ("jump above VaR", "jump below VaR", "few values", "skewed up", "skewed down")
SPARSE = "nearly always 0"
KINDS = ("cvar", "mean", "chance")
POINTS = 4000
"""A skewed distribution has this many values."""


@dataclass(frozen=True)
class Law:
    """A distribution of C, which is G too. As a table, its cap and floor are known."""

    family: str
    values: np.ndarray
    chances: np.ndarray
    alpha: float
    known: bool

    @property
    def mean(self) -> float:
        """E[C]."""
        return float(self.chances @ self.values)

    def limit(self, kind: str, above: float | None = None) -> Limit:
        """The limit that this distribution just meets."""
        reached = self.chances.cumsum()
        if kind == "mean":
            return MeanLimit(limit=self.mean)
        if kind == "cvar":
            in_tail = np.diff(np.maximum(reached, self.alpha), prepend=self.alpha)
            cvar = float(in_tail @ self.values / (1 - self.alpha))
            return CVaRLimit(alpha=self.alpha, limit=cvar)
        if above is None:
            above = self.values[min(np.searchsorted(reached, self.alpha), len(reached) - 2)]
        return ChanceLimit(above=float(above), limit=float(self.chances[self.values > above].sum()))

    def case(self) -> Case:
        """As a table or as a simulator."""
        if self.known:
            pairs = zip(self.chances, self.values, strict=True)
            return Case(build_table([("s", "a", "end", p, x, x) for p, x in pairs]), math.nan)
        edges = torch.special.ndtri(torch.tensor(self.chances.cumsum()[:-1]))
        values = torch.tensor(self.values)
        return Case(Draw(lambda noise: values[torch.bucketize(noise, edges)]), math.nan)

    def neighbour(self, rng: np.random.Generator) -> "Law":
        """The same values, with somewhat other chances."""
        chances = self.chances * np.exp(rng.uniform(-1, 1) * np.linspace(0, 1, len(self.values)))
        return Law(self.family, self.values, chances / chances.sum(), self.alpha, self.known)


def generate(count: int, seed: int = 0) -> Iterator[Law]:
    """Each family in turn, with its range known and unknown in turn."""
    rng = np.random.default_rng(seed)
    for index in range(count):
        family, alpha = FAMILIES[index % len(FAMILIES)], float(rng.choice([0.8, 0.9, 0.95]))
        if family.startswith("jump"):
            side = -1 if family == "jump above VaR" else 1
            rare = (1 - alpha) * (1 + side * rng.uniform(0.02, 0.2))
            values, chances = np.array([0.0, rng.uniform(1, 20)]), np.array([1 - rare, rare])
        elif family == "few values":
            values = np.sort(rng.choice(np.arange(-20.0, 30), rng.integers(3, 7), replace=False))
            chances = 0.02 + rng.dirichlet(np.full(len(values), 0.5))
        else:
            quantiles = torch.special.ndtri((torch.arange(POINTS).double() + 0.5) / POINTS).numpy()
            sign = 1 if family == "skewed up" else -1
            values = sign * np.exp(sign * rng.uniform(0.5, 1.5) * quantiles)
            chances = np.ones(POINTS)
        yield Law(family, values, chances / chances.sum(), alpha, known=index % 2 == 0)


def generate_sparse(count: int, planned: int, seed: int = 0) -> Iterator[Law]:
    """Costs that are 0 but for 5 to 20 lognormal losses in a sample of the planned size."""
    rng = np.random.default_rng(seed)
    quantiles = torch.special.ndtri((torch.arange(POINTS).double() + 0.5) / POINTS).numpy()
    for index in range(count):
        rare = rng.uniform(5, 20) / planned
        values = np.append(0.0, np.exp(rng.uniform(0.2, 1.5) * quantiles))
        chances = np.append(1 - rare, np.full(POINTS, rare / POINTS))
        yield Law(SPARSE, values, chances, 0.8, known=index % 2 == 1)


def missed(ours: Law, theirs: Law, size: int, samples: int) -> np.ndarray:
    """How often `compare`'s intervals miss: on the expected cost, then on each of `KINDS`."""
    limits = [ours.limit(kind) for kind in KINDS]
    others = [theirs.limit(kind, limits[-1].above) for kind in KINDS]
    truths = [ours.mean - theirs.mean]
    truths += [a.limit - b.limit for a, b in zip(limits, others, strict=True)]
    risk, samplers = Limits(limits), [law.case().sampler() for law in (ours, theirs)]
    policy, misses = Policy(samplers[0].spec), []
    for seed in range(samples):
        tests = [
            Sequential(sampler, policy, risk, 2 * seed + side, lambda: None)
            for side, sampler in enumerate(samplers)
        ]
        for test in tests:
            test.draw(size, size)
        pairs = zip(differences(risk, *tests), truths, strict=True)
        misses.append([not x.low - 1e-9 <= truth <= x.high + 1e-9 for x, truth in pairs])
    return np.mean(misses, axis=0)


def false_verdicts(law: Law, kind: str, planned: int, samples: int) -> tuple[float, float]:
    """The shares of samples with a false `met`, and with a false `not_met`, at any look."""
    limit = law.limit(kind)
    _, upper, lower = looks(law.case(), limit, planned, "plain", samples).T
    return np.mean(upper < limit.limit - 1e-9), np.mean(lower > limit.limit + 1e-9)


def main() -> None:
    """Print a row for each distribution and kind of limit."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=1000)
    parser.add_argument("--distributions", type=int, default=10)
    parser.add_argument("--sparse", type=int, default=3, help="more, which are nearly always 0")
    parser.add_argument("--planned", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    torch.set_num_threads(1)
    rng, worst = np.random.default_rng(options.seed), np.zeros(3)
    print("| Distribution | Alpha | Range | Figure | False `met` | False `not_met` | Missed |")
    print("|---" * 7 + "|")
    sparse = generate_sparse(options.sparse, options.planned, options.seed)
    for law in (*generate(options.distributions, options.seed), *sparse):
        misses = missed(law, law.neighbour(rng), options.planned, options.samples)
        found = [false_verdicts(law, kind, options.planned, options.samples) for kind in KINDS]
        start = f"| {law.family} | {law.alpha} | {'known' if law.known else 'unknown'}"
        print(f"{start} | expected cost | | | {misses[0]:.1%} |")
        for kind, rates, miss in zip(KINDS, found, misses[1:], strict=True):
            cells = " | ".join(f"{rate:.1%}" for rate in (*rates, miss))
            print(f"{start} | {kind} | {cells} |", flush=True)
        worst = np.maximum(worst, [*np.max(found, axis=0), misses.max()])
    print("| The worst | | | | " + " | ".join(f"{rate:.1%}" for rate in worst) + " |")


if __name__ == "__main__":
    main()
