"""How often the verdict's bounds hold, over many samples of known distributions.

python -m benchmarks.coverage [--samples 1000] [--tables plain importance sparse gym afresh kinds]

A false `met` is an upper bound below the truth, so it counts the worst limit there could be.
"""

import argparse
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from gymnasium.spaces import Discrete
from scipy import integrate, special, stats
from torch import Tensor

from benchmarks.cases import Crash, Trader
from cvar_torch.api import evaluate_policy, make_sampler
from cvar_torch.envs.simulator import Simulator, Transition
from cvar_torch.envs.table_builder import build_table
from cvar_torch.importance import Importance
from cvar_torch.limits import ChanceLimit, CVaRLimit, Limit, Limits, MeanLimit
from cvar_torch.policies import Policy
from cvar_torch.sampling.base import Episodes, Sampler
from cvar_torch.verdict.sequence import Sequential

ALPHA = 0.95
ATOMS = {0.0: 0.9, 1.0: 0.08, 5.0: 0.018, 50.0: 0.002}
Loss = Callable[[Tensor], Tensor]


class Draw(Simulator):
    """One step, whose risk cost is an increasing function of Gaussian noise."""

    observation_space = action_space = Discrete(1)
    horizon = noise_size = 1

    def __init__(self, loss: Loss, cap: float | None = None) -> None:
        self.loss, self.risk_cap = loss, cap

    def reset(self, noise: Tensor) -> Tensor:
        """The one state."""
        return noise.new_zeros(len(noise))

    def step(self, state: Tensor, action: Tensor, noise: Tensor, t: int) -> Transition:
        """Draw the loss."""
        loss = self.loss(noise[:, 0].double())
        return Transition(state, loss, loss)


class Direct(Sampler):
    """The plain episodes of a `Draw`, without the cost of running a policy."""

    def __init__(self, draw: Draw) -> None:
        self.draw, self.name, self.spec = draw, "draws", make_sampler(draw).spec

    def sample(
        self, policy: Policy, count: int, seed: int, *_: Any, **__: Any
    ) -> Iterator[Episodes]:
        """See `Sampler.sample`."""
        loss = self.draw.loss(
            torch.from_numpy(np.random.default_rng(seed).normal(size=count))
        ).numpy()
        yield Episodes(loss, loss, np.ones(count, np.int64), np.zeros(count, bool))

    def stated_cap(self, column: int = 0) -> float | None:
        """See `Sampler.stated_cap`."""
        return self.draw.risk_cap


@dataclass(frozen=True)
class Case:
    """A distribution and its true CVaR and mean."""

    env: Any
    cvar: float
    mean: float = math.nan
    cap: float | None = None

    def sampler(self, sampling: str = "plain") -> Sampler:
        """The quickest that will do."""
        direct = sampling == "plain" and isinstance(self.env, Draw)
        return Direct(self.env) if direct else make_sampler(self.env)


def continuous(loss: Loss, cap: float | None = None) -> Case:
    """The distribution of `loss` of a standard Gaussian, with its figures by quadrature."""

    def term(x: float) -> float:
        return float(loss(torch.tensor(x, dtype=torch.float64))) * float(stats.norm.pdf(x))

    edge = float(special.ndtri(ALPHA))
    body, tail = (integrate.quad(term, *ends)[0] for ends in ((-12, edge), (edge, 25)))
    return Case(Draw(loss, cap), tail / (1 - ALPHA), body + tail)


def pareto(index: float) -> Case:
    """P(C > x) = x ** -index."""
    return continuous(lambda x: torch.exp(-torch.special.log_ndtr(-x) / index))


def atomic(capped: bool) -> Case:
    """`ATOMS`, as a table, which knows its cap, or as a simulator, which does not."""
    values, chances = np.array(list(ATOMS.items())).T
    cvar = min(xi + chances @ np.maximum(values - xi, 0) / (1 - ALPHA) for xi in values)
    if capped:
        rows = [("start", "go", "end", chance, 0, value) for value, chance in ATOMS.items()]
        return Case(build_table(rows), cvar, chances @ values)
    edges = torch.tensor(stats.norm.ppf(chances.cumsum()[:-1]))
    draw = Draw(lambda x: torch.tensor(values)[torch.bucketize(x, edges)])
    return Case(draw, cvar, chances @ values)


def sparse(chance: float, size: Loss, mean: float) -> Case:
    """0, but with a small chance `size` of the logarithm of a uniform, which has this `mean`."""

    def loss(x: Tensor) -> Tensor:
        logarithm = torch.special.log_ndtr(-x) - math.log(chance)
        return torch.where(logarithm < 0, size(logarithm), 0.0)

    return Case(Draw(loss), chance * mean / (1 - ALPHA), chance * mean)


def noisy_breakdown() -> Case:
    """A standard Gaussian, and 50 more in its worst 1 of 500."""
    edge, normal = float(special.ndtri(0.998)), continuous(lambda x: x)
    return Case(Draw(lambda x: x + 50 * (x > edge)), normal.cvar + 0.1 / (1 - ALPHA), 0.1)


def rare_loss() -> Case:
    """A loss of 20 in 2% of episodes, and in one of 20,000 a run of 500 such losses."""
    rows = [
        ("s", "a", "end", 0.97995, 1, 0),
        ("s", "a", "end", 0.02, 1, 20),
        ("s", "a", "0", 5e-5, 1, 0),
    ]
    rows += [(str(t), "a", str(t + 1), 1, 0, 20) for t in range(500)]
    return Case(build_table(rows), 18.0)


def crash() -> Case:
    """Each of up to three steps costs 10 with chance 0.05. Any crash is in the tail."""
    lengths = {1: 0.3, 2: 0.21, 3: 0.49}
    beyond_one = sum(p * (0.05 * n - 1 + 0.95**n) for n, p in lengths.items())
    return Case(Crash, 10 + 10 * beyond_one / (1 - ALPHA))


CASES: dict[str, Callable[[], Case]] = {
    "bounded, cap": lambda: continuous(lambda x: torch.sigmoid(x - 2), cap=1.0),
    "bounded": lambda: continuous(lambda x: torch.sigmoid(x - 2)),
    "atomic, cap": partial(atomic, capped=True),
    "atomic": partial(atomic, capped=False),
    "normal": lambda: continuous(lambda x: x + 2),
    "lognormal": lambda: continuous(torch.exp),
    "lognormal 2": lambda: continuous(lambda x: torch.exp(2 * x)),
    "Pareto 2.5": partial(pareto, 2.5),
    "Pareto 2.1": partial(pareto, 2.1),
    "Pareto 1.5": partial(pareto, 1.5),
    "0/1, 1 in 500": partial(sparse, 0.002, torch.ones_like, 1.0),
    "overflow, 1 in 500": partial(sparse, 0.002, torch.neg, 1.0),
    "overflow, 1 in 100": partial(sparse, 0.01, torch.neg, 1.0),
    "Pareto 1.5, 1 in 200": partial(sparse, 0.005, lambda x: torch.exp(-x / 1.5), 3.0),
    "noise, 1 in 500 at 50": noisy_breakdown,
    "rare loss, cap": rare_loss,
    "Trader, cap": lambda: Case(Trader, 4.0, cap=10.0),
    "Crash": crash,
}
USUAL = ("bounded, cap", "bounded", "atomic, cap", "atomic", "lognormal", "Pareto 2.5")
HEAVY = ("lognormal 2", "Pareto 2.1", "Pareto 1.5")
ROWS = {
    "plain": [(name, size) for name in USUAL for size in (50, 1000, 10_000)]
    + [(name, 1000) for name in HEAVY]
    + [(name, 200) for name in ("normal", "lognormal", "Pareto 2.5")],
    "importance": [
        (name, size)
        for name in ("bounded, cap", "atomic, cap", "lognormal")
        for size in (1000, 10_000)
    ]
    + [("rare loss, cap", 5000)],
    "sparse": [(name, size) for name in CASES if ", 1 in " in name for size in (5000, 20_000)],
    "gym": [("Trader, cap", 4000), ("Crash", 4000)],
}
AFRESH = (1000, 4000, 16_000)


def looks(case: Case, limit: Limit, planned: int, sampling: str, samples: int) -> np.ndarray:
    """`[samples, 3]`: the upper bound at the planned size, and the least upper and the largest
    lower bound of all looks, which follow every round up to four times that size."""
    sampler, risk = case.sampler(sampling), Limits([limit])
    sampler.ready_for(risk)
    policy, found = Policy(sampler.spec), np.full((samples, 3), [math.inf, math.inf, -math.inf])
    for seed, row in enumerate(found):
        test = Sequential(sampler, policy, risk, seed, lambda: None)
        if sampling == "importance":
            test.teach(Importance().build(sampler, policy, risk), ALPHA, planned)
        test.plan(size := test.whole(planned - test.evidence.episodes))
        while (count := test.evidence.count) < 4 * size:
            test.draw(test.next_size(4 * size - count, 2.0), size if count < size else 4 * size)
            seen = test.findings()[0]
            upper = math.inf if seen.upper is None else seen.upper
            row[0] = upper if test.evidence.count == size else row[0]
            row[1:] = (
                min(row[1], upper),
                max(row[2], -math.inf if seen.lower is None else seen.lower),
            )
    sampler.close()
    return found


def afresh(case: Case, samples: int) -> np.ndarray:
    """`[samples]`: the least upper bound of a user who starts again at each size in `AFRESH`."""
    sampler = case.sampler()
    judge = partial(evaluate_policy, Policy(sampler.spec), sampler, ALPHA)
    uppers = [[judge(episodes=n, seed=seed).cvar_upper for n in AFRESH] for seed in range(samples)]
    return np.nan_to_num(np.array(uppers, float), nan=math.inf).min(1)


def print_row(name: str, size: int, found: np.ndarray, truth: float) -> None:
    """One row of `looks`."""
    planned, least, lower = found.T
    given = np.isfinite(planned)
    width = f"{np.median(planned[given]) / truth:.3f}" if given.any() else "none"
    rates = (given, planned < truth, least < truth, lower > truth)
    cells = " | ".join(f"{np.mean(each):.1%}" for each in rates)
    print(f"| {name} | {size:,} | {cells} | {width} |", flush=True)


def print_table(table: str, samples: int) -> None:
    """One of `ROWS`, or that of fresh starts, or that of the other kinds of limit."""
    print(f"\n{table}, {samples:,} samples\n")
    if table == "afresh":
        print(f"| Distribution | False `met` at any of {AFRESH} episodes |\n|---|---|")
        for name in ("atomic, cap", "atomic", "Pareto 2.5", "Pareto 1.5"):
            case = CASES[name]()
            print(f"| {name} | {np.mean(afresh(case, samples) < case.cvar):.1%} |", flush=True)
        return
    print(
        "| Distribution | Planned episodes | Upper bound given | False `met` | At any look "
        "| False `not_met` at any look | Median bound over truth |\n" + "|---" * 7 + "|"
    )
    sampling = table if table == "importance" else "plain"
    for name, size in ROWS.get(table, ()):
        case = CASES[name]()
        limit = CVaRLimit(alpha=ALPHA, limit=case.cvar, cap=case.cap)
        print_row(name, size, looks(case, limit, size, sampling, samples), case.cvar)
    if table == "kinds":
        for name in ("bounded, cap", "atomic", "lognormal", "Pareto 1.5"):
            case = CASES[name]()
            found = looks(case, MeanLimit(limit=case.mean), 1000, sampling, samples)
            print_row(f"mean of {name}", 1000, found, case.mean)
        chance = ChanceLimit(above=2 + float(special.ndtri(0.97)), limit=0.03)
        print_row(
            "chance of 3%", 1000, looks(CASES["normal"](), chance, 1000, sampling, samples), 0.03
        )


def main() -> None:
    """Print the tables."""
    tables = [*ROWS, "afresh", "kinds"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=1000)
    parser.add_argument("--tables", "--sampling", nargs="+", choices=tables, default=tables)
    options = parser.parse_args()
    torch.set_num_threads(1)
    for table in options.tables:
        print_table(table, options.samples)


if __name__ == "__main__":
    main()
