"""Each application's learned policy against its best simple rule, and against a linear program.

Run as `python -m benchmarks.applications [NAME ...] [--algorithms A ...] [--no-rules]`.
"""

import argparse
import itertools
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy import sparse
from scipy.optimize import linprog

from cvar_torch.api import train_policy
from cvar_torch.applications.base import Rule, play
from cvar_torch.applications.portfolio import Portfolio
from cvar_torch.applications.reinsurance import Reinsurance
from cvar_torch.applications.storage import Storage
from cvar_torch.arrays import Floats
from cvar_torch.training.budget import Budget
from cvar_torch.training.trainer import Result

ALPHA = 0.95
TUNING, JUDGING = 100_000, 500_000
"""Episodes that tune a rule, and other episodes that judge it."""


def largest_within(risk: Callable[[float], float], limit: float, most: float) -> float:
    """The largest argument up to `most` at which a rising `risk` is within the limit."""
    low, high = 0.0, most
    for _ in range(12):
        middle = (low + high) / 2
        low, high = (middle, high) if risk(middle) <= limit else (low, middle)
    return low


def best_mix(env: Portfolio, limit: float, episodes: int) -> tuple[str, Rule]:
    """Every split in tenths, each at the largest exposure within the limit."""

    def scaled(split: Floats, episodes: int) -> Floats:
        def risk(share: float) -> float:
            return play(env, env.constant_mix(share * split), episodes)[1]

        return largest_within(risk, limit, 1.0) * split

    tenths = itertools.product(range(11), repeat=len(env.assets))
    splits = [np.array(split) / 10 for split in tenths if sum(split) == 10]
    # A rough pass keeps a few splits for the full number of episodes.
    for count in (episodes // 20, episodes):
        mixes = [scaled(split, count) for split in splits]
        mixes.sort(key=lambda mix: play(env, env.constant_mix(mix), count)[0])
        splits = [mix / mix.sum() for mix in mixes[:5]]
    return f"constant mix {mixes[0].round(3)}", env.constant_mix(mixes[0])


def best_thresholds(env: Storage, limit: float, episodes: int) -> tuple[str, Rule]:
    """Every pair of thresholds from a grid of price quantiles, or idling."""
    prices = env.price_quantiles(np.linspace(0.01, 0.99, 30))
    pairs = [(-np.inf, np.inf), *itertools.combinations_with_replacement(prices, 2)]
    scores = {pair: play(env, env.thresholds(*pair), episodes // 5) for pair in pairs}
    low, high = min(pairs, key=lambda pair: (scores[pair][1] > limit, scores[pair][0]))
    return f"thresholds {low:.1f} and {high:.1f}", env.thresholds(low, high)


def best_retention(env: Reinsurance, limit: float, episodes: int) -> tuple[str, Rule]:
    """The largest retention within the limit, which is the cheapest since cover is loaded."""
    retention = largest_within(
        lambda d: play(env, env.constant_retention(d), episodes)[1], limit, 2 * limit
    )
    return f"constant retention {retention:.2f}", env.constant_retention(retention)


def one_period_optimum(net_returns: Floats, limit: float) -> float:
    """The least expected loss by Rockafellar and Uryasev's program, in weights, xi and excesses."""
    count, assets = net_returns.shape
    excess = sparse.hstack([-net_returns, -np.ones((count, 1)), -sparse.eye(count)])
    cvar = np.r_[np.zeros(assets), 1.0, np.full(count, 1 / (count * (1 - ALPHA)))]
    invested = np.r_[np.ones(assets), np.zeros(count + 1)]
    solution = linprog(
        np.r_[-net_returns.mean(0), np.zeros(count + 1)],
        A_ub=sparse.vstack([excess, cvar[None], invested[None]]),
        b_ub=np.r_[np.zeros(count), limit, 1.0],
        bounds=[(0, None)] * assets + [(None, None)] + [(0, None)] * count,
    )
    return float(solution.fun)


def train(
    label: str, env: Any, limit: float | None, options: argparse.Namespace, algorithm: str = "auto"
) -> Result:
    """Train and print one line."""
    # The risk-neutral run only has to show that it breaks the limit.
    steps = options.steps or (None if limit is not None else 8_000_000)
    began, budget = time.process_time(), Budget(steps=steps)
    result = train_policy(env, ALPHA, limit, algorithm=algorithm, seed=options.seed, budget=budget)
    found = result.assessment
    print(
        f"  {label}, {result.algorithm}: cost {found.expected_cost:.4f} "
        f"± {found.expected_cost_error:.4f}, "
        f"CVaR {found.cvar:.3f}{'' if limit is None else ', ' + found.verdict}, "
        f"{result.work.steps:,} steps, {time.process_time() - began:.0f} CPU s",
        flush=True,
    )
    return result


def compare(
    make: Callable[[], Any], tune: Callable[..., tuple[str, Rule]], options: argparse.Namespace
) -> None:
    """Each algorithm at the default limit, then the risk-neutral policy and the tuned rule."""
    env = make()
    limit = env.default_limit
    print(f"{type(env).__name__}, limit {limit:g}")
    for algorithm in options.algorithms:
        train("constrained", make(), limit, options, algorithm)  # Anew, so that nothing is cached.
    if options.no_rules:
        return
    train("risk-neutral", env, None, options)
    name, rule = tune(env, limit, round(TUNING * options.effort))
    cost, cvar = play(env, rule, round(JUDGING * options.effort), seed=1)
    print(f"  {name}: cost {cost:.4f}, CVaR {cvar:.3f}", flush=True)


def battery_on_file(options: argparse.Namespace) -> None:
    """The held-out profit of the cross-validated policy, and of one that is left free."""
    if options.prices is None:
        print("The battery on a file is left out: give --prices FILE [--column NAME].")
        return
    for dependence in (None, "free")[: 2 - options.no_rules]:
        env = Storage(options.prices, column=options.column, dependence=dependence)
        label = f"limit {env.default_limit:g}, dependence {dependence or 'cross-validated'}"
        review = train(label, env, env.default_limit, options, options.algorithms[0]).review
        print("\n".join([f"  {review['headline']}", *review["lines"]]), flush=True)


def one_period(options: argparse.Namespace, count: int = 2000, limit: float = 15.0) -> None:
    """One yearly step on a file of scenarios, which the linear program gets too."""
    market, generator = Portfolio(), torch.Generator().manual_seed(0)
    noise = torch.randn(count, market.noise_size, generator=generator)
    returns = (12 * market.log_mean + 12**0.5 * noise @ market.loading).expm1().double().numpy()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "scenarios.csv"
        np.savetxt(path, returns, delimiter=",", header=",".join(market.assets), comments="")
        env = Portfolio(path, unit="fraction", horizon=1)
    optimum = one_period_optimum(env.wealth * (returns - env.fee), limit)
    print(f"One period, {count:,} scenarios, limit {limit:g}\n  linear program: cost {optimum:.4f}")
    found = train("constrained", env, limit, options).assessment
    gap, error = found.expected_cost - optimum, found.expected_cost_error
    print(f"  gap {gap / abs(optimum):.2%} ± {error / abs(optimum):.2%}")


def main() -> None:
    """Run the comparisons that are named, or all."""
    runs: dict[str, Callable[[argparse.Namespace], None]] = {
        "portfolio": lambda options: compare(Portfolio, best_mix, options),
        "storage": lambda options: compare(Storage, best_thresholds, options),
        "reinsurance": lambda options: compare(Reinsurance, best_retention, options),
        "one_period": one_period,
        "battery": battery_on_file,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(runs)}")
    parser.add_argument("--steps", type=int, help="each run's budget, instead of the default")
    parser.add_argument("--effort", type=float, default=1.0, help="scales the rules' episodes")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--algorithms", nargs="+", default=["auto", "pg_cvar_mb"])
    parser.add_argument("--no-rules", action="store_true", help="leave out what is compared with")
    parser.add_argument("--prices", help="a file of hourly prices, for battery")
    parser.add_argument("--column", help="its column of prices")
    options = parser.parse_args()
    if unknown := set(options.names) - set(runs):
        parser.error(f"unknown name {min(unknown)}")
    torch.set_num_threads(1)
    torch.optim.Adam([torch.zeros(1)])  # The first optimiser imports much, on nobody's time.
    for name in options.names or runs:
        runs[name](options)


if __name__ == "__main__":
    main()
