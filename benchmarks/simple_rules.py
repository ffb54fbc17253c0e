"""The portfolio's best simple rule, against a cutting-plane method that shares no code with it.

Run as `python -m benchmarks.simple_rules [--histories N] [FILE_OF_FRACTIONS ...]`.
"""

import argparse

import numpy as np
import torch
from scipy.optimize import linprog
from scipy.stats.qmc import Sobol

from benchmarks.histories import Market, from_file
from cvar_torch.applications.portfolio import Portfolio
from cvar_torch.arrays import Floats
from cvar_torch.limits import Risk

ALPHA, SCENARIOS, ROUNDS = 0.95, 2**17, 60
SHARES = (0.1, 0.25, 0.5, 0.8, 1.2)
"""The limits, as shares of the CVaR of the asset with the best mean."""


class Scenarios:
    """Years of the training part, played in NumPy with their fees."""

    def __init__(self, env: Portfolio) -> None:
        self.env, self.returns, block = env, env.source.earlier, env.history.block
        points = Sobol(env.horizon // block, rng=1).random(SCENARIOS)
        harm = sum(np.roll(self.returns.mean(1), -k) for k in range(block))
        starts = np.argsort(harm)[(points * len(harm)).astype(int)]
        rows = (starts[:, :, None] + np.arange(block)).reshape(SCENARIOS, -1)
        self.rows = (rows % len(self.returns)).T

    def figures(self, weights: Floats) -> Floats:
        """E[G] and CVaR."""
        fee, gross = self.env.fee, self.returns @ weights
        # The weights drift with each month's returns. The fee's own share of that is left out.
        drifted = weights * (1 + self.returns) / (1 + gross[:, None])
        paid = fee * np.abs(weights - drifted).sum(1)
        growth = 1 + gross[self.rows[0]] - fee * weights.sum()
        growth = growth * (1 + gross[self.rows[1:]] - paid[self.rows[:-1]]).prod(0)
        losses, tail = self.env.wealth * (1 - growth), round((1 - ALPHA) * SCENARIOS)
        return np.array([losses.mean(), np.partition(losses, -tail)[-tail:].mean()])

    def best(self, limit: float) -> float:
        """The least E[G] within the limit, by linear programmes on finite differences."""
        count = self.returns.shape[1]
        at, least, cuts, levels = np.full(count, 0.9 / count), 0.0, [], []
        for turn in range(ROUNDS):
            here = self.figures(at)
            slopes = np.array([self.figures(at + 1e-6 * axis) - here for axis in np.eye(count)]).T
            least = min(least, here[0]) if here[1] <= limit else least
            cuts = [*cuts[-7:], slopes[1] / 1e-6]
            levels = [*levels[-7:], limit - 0.002 - here[1] + cuts[-1] @ at]
            reach = 0.9**turn
            bounds = np.column_stack([(at - reach).clip(min=0), at + reach])
            step = linprog(slopes[0] / 1e-6, [*cuts, np.ones(count)], [*levels, 1], bounds=bounds)
            if step.success and np.abs(step.x - at).max() < 1e-4:
                break
            at, cuts, levels = (step.x, cuts, levels) if step.success else (0.99 * at, [], [])
        return least


def compare(name: str, env: Portfolio) -> None:
    """Print both costs at each limit."""
    scenarios, gaps, costs, overs = Scenarios(env), [], [], []
    boldest = np.eye(len(env.assets))[scenarios.returns.mean(0).argmax()]
    for limit in np.multiply(SHARES, max(scenarios.figures(boldest)[1], 1.0)):
        action = env.study(Risk(ALPHA, limit)).rule.rule(torch.zeros(1, 1), 0)
        cost, cvar = scenarios.figures(env.weights(action)[0].double().numpy())
        gaps.append(cost - scenarios.best(limit))
        costs.append(cost)
        overs.append(cvar - limit)
    print(
        f"{name}, {len(env.assets)} assets: E[G] is from {min(gaps):+.3f} to {max(gaps):+.3f} of "
        f"the other's, and CVaR at most {max(overs):+.3f} over the limit. A looser limit changes "
        f"E[G] by at most {np.diff(costs).max():+.3f}.",
        flush=True,
    )


def main() -> None:
    """The files, then invented histories."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*")
    parser.add_argument("--histories", type=int, default=6)
    options = parser.parse_args()
    torch.set_num_threads(1)
    for path in options.files:
        compare(path, Portfolio(path, unit="fraction"))
    for seed in range(options.histories):
        random = np.random.default_rng(seed)
        compare(f"history {seed}", from_file(Market.invent(random, 0.0).returns(random, 180)))


if __name__ == "__main__":
    main()
