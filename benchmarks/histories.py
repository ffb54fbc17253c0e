"""Portfolios trained on invented histories, and judged on the market that made each history.

Run as `python -m benchmarks.histories [--plain N] [--memory N] [--first SEED] [--margin]`.
"""

import argparse
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import minimize
from scipy.signal import lfilter

from cvar_torch import train_policy
from cvar_torch.applications.base import Bootstrap, play
from cvar_torch.applications.episodes import Actor, acting, following, sample
from cvar_torch.applications.portfolio import Portfolio
from cvar_torch.arrays import Floats

ALPHA, MONTHS = 0.95, 12
TRUE_MONTHS, JUDGING, SCENARIOS = 200_000, 40_000, 10_000
MEMORY = 0.4
"""The autocorrelation of every asset's monthly return: momentum, or with a minus, reversion."""


class Market(NamedTuple):
    """Monthly returns with one common factor and Student's t shocks of 6 degrees of freedom."""

    mean: Floats
    spread: Floats
    exposure: Floats
    memory: float

    @staticmethod
    def invent(random: np.random.Generator, memory: float) -> "Market":
        """3 to 12 assets, with yearly volatilities of 5 to 25% and Sharpe ratios of 0.2 to 0.7."""
        assets = random.integers(3, 13)
        volatility = random.uniform(0.05, 0.25, assets)
        drift = volatility * random.uniform(0.2, 0.7, assets)
        return Market(drift / 12, volatility / 12**0.5, random.uniform(0.2, 0.8, assets), memory)

    def returns(self, random: np.random.Generator, months: int) -> Floats:
        """`[month, asset]`."""
        shocks = random.standard_t(6, (months, 1 + len(self.mean))) * (4 / 6) ** 0.5
        mixed = self.exposure * shocks[:, :1] + (1 - self.exposure**2) ** 0.5 * shocks[:, 1:]
        moves = lfilter([(1 - self.memory**2) ** 0.5], [1, -self.memory], mixed, axis=0)
        return (self.mean + self.spread * moves).clip(min=-0.95)


def from_file(returns: Floats, **options: object) -> Portfolio:
    """The application on a dated file of these returns."""
    dates = (np.datetime64("2000-01") + np.arange(len(returns))).astype("datetime64[D]")
    lines = ["date," + ",".join(f"asset {index}" for index in range(returns.shape[1]))]
    lines += [
        f"{day}," + ",".join(f"{x:.6f}" for x in row)
        for day, row in zip(dates, returns, strict=True)
    ]
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "history.csv").write_text("\n".join(lines))
        return Portfolio(path, unit="fraction", **options)


def best_mix(env: Portfolio, limit: float, random: np.random.Generator) -> Floats:
    """The best constant mix on the training part by SLSQP, which shares nothing with training."""
    samples, block = env.source.earlier, env.history.block
    starts = random.integers(len(samples), size=(SCENARIOS, MONTHS // block, 1))
    scenarios = samples[(starts + np.arange(block)).reshape(SCENARIOS, -1) % len(samples)]
    tail = round((1 - ALPHA) * SCENARIOS)

    def loss(weights: Floats) -> tuple[Floats, Floats]:
        """Each scenario's, and its gradient."""
        growth = 1 + scenarios @ weights
        final = env.wealth * growth.prod(1)
        return env.wealth - final, -np.einsum("st,sta->sa", final[:, None] / growth, scenarios)

    def mean(weights: Floats) -> tuple[float, Floats]:
        losses, slopes = loss(weights)
        return losses.mean(), slopes.mean(0)

    def room(weights: Floats) -> tuple[float, Floats]:
        losses, slopes = loss(weights)
        worst = np.argpartition(-losses, tail)[:tail]
        return limit - losses[worst].mean(), -slopes[worst].mean(0)

    count = samples.shape[1]
    limits = [
        {"type": "ineq", "fun": lambda w: room(w)[0], "jac": lambda w: room(w)[1]},
        {"type": "ineq", "fun": lambda w: 1 - w.sum(), "jac": lambda w: -np.ones(count)},
    ]
    first, bounds = np.full(count, 0.5 / count), [(0, 1)] * count
    weights = minimize(mean, first, jac=True, bounds=bounds, constraints=limits, tol=1e-3).x
    # The scenarios leave out fees and are a sample, so the simulator has the last word on scale.
    cvar = play(env, env.constant_mix(weights), JUDGING)[1]
    return weights * min(limit / cvar if cvar > 0 else 1.0, 1 / max(weights.sum(), 1e-9))


def trial(seed: int, memory: float, margin: bool) -> Floats:
    """Train on one history. Returns the true figures, the mix's, and what the intervals cover."""
    random = np.random.default_rng(seed)
    market, years = Market.invent(random, memory), random.integers(10, 21)
    env = from_file(market.returns(random, MONTHS * years), margin=margin)
    long = market.returns(random, TRUE_MONTHS)
    truth, limit = env.on(Bootstrap(long, long[:, 0], MONTHS)), env.default_limit

    def true(actor: Actor) -> Floats:
        with torch.no_grad():
            outcomes = sample(truth, actor, JUDGING, seed=1).outcomes()
        return np.array([outcomes.mean_cost, outcomes.cvar(ALPHA)])

    began = time.process_time()
    result = train_policy(env, ALPHA, limit, seed=seed)
    seconds, honest = time.process_time() - began, result.review["honest"]
    ours = true(acting(result.policy))
    mix = true(following(env.constant_mix(best_mix(env, limit, random))))
    covered = (honest["low"] <= ours) & (ours <= honest["high"])
    stated = (
        f"{value:.1f} ({low:.1f} to {high:.1f})"
        for value, low, high in zip(honest["value"], honest["low"], honest["high"], strict=True)
    )
    print(
        f"seed {seed}, {len(market.mean)} assets, {years} years, memory {memory:g}, "
        f"limit {limit:g}: {result.review['dependence']['chosen']}, {result.assessment.verdict} at "
        f"{result.assessment.cvar:.2f}; "
        f"true {ours[0]:.2f} / {ours[1]:.2f}, mix {mix[0]:.2f} / {mix[1]:.2f}; "
        f"stated {' / '.join(stated)}; {seconds:.0f} CPU s",
        flush=True,
    )
    return np.array([*ours, *mix, *covered, ours[1] <= limit])


def summarise(title: str, rows: list[Floats]) -> None:
    """Medians and counts over some trials."""
    if not rows:
        return
    table = np.array(rows)
    cost, cvar, mix_cost, mix_cvar = np.median(table[:, :4], axis=0)
    gaps = np.median(table[:, :2] - table[:, 2:4], axis=0)
    print(
        f"{title}: median true E[G] {cost:.2f} against the mix's {mix_cost:.2f}, CVaR {cvar:.2f} "
        f"against {mix_cvar:.2f}; median differences {gaps[0]:+.2f} and {gaps[1]:+.2f}. Of "
        "{} histories, intervals cover E[G] in {:.0f} and CVaR in {:.0f}; the true CVaR is within "
        "the limit in {:.0f}.".format(len(table), *table[:, 4:].sum(0)),
        flush=True,
    )


def main() -> None:
    """Histories without memory, then with momentum and reversion in turn."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plain", type=int, default=20, help="histories without memory")
    parser.add_argument("--memory", type=int, default=6, help="histories with it")
    parser.add_argument("--first", type=int, default=0, help="the first history's seed")
    parser.add_argument("--margin", action="store_true", help="train with env.margin=true")
    options = parser.parse_args()
    torch.set_num_threads(1)
    seeds = range(options.first, options.first + options.plain + options.memory)
    plain, others = seeds[: options.plain], seeds[options.plain :]
    summarise("No memory", [trial(seed, 0.0, options.margin) for seed in plain])
    summarise("Memory", [trial(seed, MEMORY * (-1) ** seed, options.margin) for seed in others])


if __name__ == "__main__":
    main()
