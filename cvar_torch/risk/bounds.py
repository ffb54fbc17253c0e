"""Confidence bounds on CVaR.

For any xi chosen without the sample, CVaR <= xi + E[Y] / (1 - alpha) with Y = w (C - xi)+. So an
upper bound on one mean is an upper bound on CVaR.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from cvar_torch.arrays import Floats
from cvar_torch.risk.outcomes import Outcomes

ERROR_RATE = 0.05
NOMINAL_RATE = 0.025
"""The error rate that asymptotic bounds are built for. On skewed tails the true one is higher."""
STAKE = 0.75
"""The share of the betting bound's wealth that follows the bet chosen beforehand."""
FEWEST_TAIL_EPISODES = 30
"""No asymptotic bound rests on fewer effective episodes above xi than this..."""
FEWEST_EXPECTED_TAIL_EPISODES = 200
"""...unless the worst 1 - alpha of the sample are this many, and are tied at xi."""


@dataclass(frozen=True)
class Excess:
    """Sums of Y over a sample. They are all that the upper bounds need."""

    count: int = 0
    total: float = 0.0
    squares: float = 0.0
    largest: float = 0.0

    @staticmethod
    def of(risk_cost: Floats, xi: float, weight: Floats | None = None) -> "Excess":
        """The sums for some episodes."""
        tail = risk_cost > xi
        y = risk_cost[tail] - xi
        if weight is not None:
            y *= weight[tail]
        largest = float(y.max(initial=0.0))
        return Excess(len(risk_cost), float(y.sum()), float((y * y).sum()), largest)

    @staticmethod
    def like(outcomes: Outcomes, xi: float, count: int) -> "Excess":
        """The sums for `count` episodes that are distributed as `outcomes`."""
        mean, tail = outcomes.excess(xi), outcomes.values > xi
        squares = outcomes.excess_variance(xi) + mean**2
        weights = outcomes.squared_weights[tail] / outcomes.weights[tail].clip(1e-300)
        largest = float((weights * (outcomes.values[tail] - xi)).max(initial=0.0))
        return Excess(count, count * mean, count * squares, largest)

    def __add__(self, other: "Excess") -> "Excess":
        return Excess(
            self.count + other.count,
            self.total + other.total,
            self.squares + other.squares,
            max(self.largest, other.largest),
        )


def best_bet(count: int, variance: float, cap: float, error_rate: float = ERROR_RATE) -> float:
    """The bet that makes `betting_bound` tightest, if Y turns out to have this variance."""
    bets = special.expit(np.linspace(-14, 3, 69))
    spread = count * variance / cap**2 if cap > 0 else 0.0
    width = (-math.log(error_rate) - (np.log1p(-bets) + bets) * spread) / bets
    return float(bets[width.argmin()])


def betting_bound(
    excess: Excess, cap: float, bet: float = 0.5, error_rate: float = ERROR_RATE
) -> float:
    """An upper bound on the mean of Y in [0, cap] that holds at every sample size.

    If the mean is m, the wealth prod(1 + b (m - Y) / (cap - m)) of a bet b in [0, 1) has
    expectation at most 1, so Markov's inequality rejects every m under which it passes
    1 / error_rate. Fan's inequality, log(1 + b x) >= b x + (log(1 - b) + b) x^2 for x >= -1,
    bounds the wealth from below through two moments. Most of the stake is on `bet`, which must be
    chosen without the sample, and the rest on a ladder of bets in case that one is far off.
    The draws need only be independent, so fixed shares of several proposals are covered.
    """
    n, mean = excess.count, excess.total / excess.count
    if mean >= cap:
        return max(cap, 0.0)
    spread = max(excess.squares - n * mean**2, 0.0)
    ladder = 0.9 * 0.5 ** np.arange(1 + math.ceil(math.log2(n) / 2))
    bets = np.append(ladder, bet)
    log_stakes = np.log(np.append(np.full(len(ladder), (1 - STAKE) / len(ladder)), STAKE))

    def surplus(m: float) -> float:
        linear = n * (m - mean) / (cap - m)
        quadratic = (spread + n * (m - mean) ** 2) / (cap - m) ** 2
        # The true wealth grows with m, so rejecting one mean rejects every larger one.
        wealth = bets * linear + (np.log1p(-bets) + bets) * quadratic
        return float(np.logaddexp.reduce(wealth + log_stakes)) + math.log(error_rate)

    below = mean
    for share in np.geomspace(1e-9, 0.999, 64):
        m = mean + share * (cap - mean)
        if surplus(m) > 0:
            return float(optimize.brentq(surplus, below, m, xtol=1e-12 * cap))
        below = m
    return cap


def gamma_bound(excess: Excess, jump: float = 0.0, error_rate: float = NOMINAL_RATE) -> float:
    """An asymptotic upper bound on the mean of a skewed Y >= 0.

    The sum of Y is taken as gamma-distributed, after adding one more episode as large as the
    largest seen or `jump`. The normal bound falls short because Y is mostly zero and skewed.
    """
    extra = max(excess.largest, jump)
    total = excess.total + extra
    variance = max(excess.squares - excess.total**2 / excess.count, 0.0) + extra**2
    if total == 0:
        return 0.0
    quantile = special.gammaincinv(total**2 / variance, 1 - error_rate) * variance / total
    return float(quantile) / excess.count


def effective_above(outcomes: Outcomes, xi: float) -> float:
    """Kish's effective number of the episodes whose C exceeds `xi`."""
    tail = outcomes.values > xi
    squares = float(outcomes.squared_weights[tail].sum())
    return float(outcomes.weights[tail].sum()) ** 2 / squares if squares else 0.0


def asymptotic_bound(
    outcomes: Outcomes, alpha: float, count: int, weight_cap: float = 1.0, gain: float = 1.0
) -> float | None:
    """An asymptotic 95% upper bound on CVaR from `count` episodes like `outcomes`, or None.

    xi is the sample's own VaR, whose error is of second order. Weighted episodes have weights of
    at most `weight_cap`, and `gain` times less variance than plain ones.
    """
    xi = outcomes.var(alpha)
    above = effective_above(outcomes, xi) * count / outcomes.count
    expected = count / weight_cap * (1 - alpha)
    if above < FEWEST_TAIL_EPISODES and expected < FEWEST_EXPECTED_TAIL_EPISODES:
        return None
    jump = max(xi - outcomes.mean_risk, 0.0) / gain
    return xi + gamma_bound(Excess.like(outcomes, xi, count), jump) / (1 - alpha)


def lower_bound(outcomes: Outcomes, alpha: float, weighted: bool) -> float | None:
    """A 95% lower bound on CVaR, or None.

    With enough tail episodes it is the normal one, on whose safe side both the estimate's bias
    and its skew fall. With fewer it is the exact binomial bound on VaR.
    """
    n, var = outcomes.count, outcomes.var(alpha)
    if weighted:
        tail = outcomes.values >= var
        size = outcomes.weights[tail].sum() ** 2 / outcomes.squared_weights[tail].sum()
    else:
        size = n * (1 - alpha)
    if size >= FEWEST_TAIL_EPISODES:
        error = outcomes.cvar_deviation(alpha) / math.sqrt(n)
        return outcomes.cvar(alpha) + float(special.ndtri(NOMINAL_RATE)) * error
    if weighted:
        return None
    # The k-th largest value is above VaR only if at least k episodes are.
    ranks = np.arange(1, min(n, 4 * FEWEST_TAIL_EPISODES) + 1)
    safe = ranks[special.bdtrc(ranks - 1, n, 1 - alpha) <= ERROR_RATE]
    if len(safe) == 0:
        return None
    return float(outcomes.values[::-1][np.searchsorted(np.cumsum(outcomes.weights[::-1]), safe[0])])
