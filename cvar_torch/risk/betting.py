"""An upper bound on the mean of capped values that holds at all sample sizes at once.

If each value v is at most `top` and has a mean of at least m, the wealth
prod(1 + b (m - v) / (top - m)) of any bets b in [0, 1) is a supermartingale. By Ville's inequality
it ever passes 1 / r with probability at most r, so every m under which it does is rejected. Bets,
tops and the values' definition may change from round to round, given only the earlier rounds.
The draws need only be independent, so fixed shares of several proposals are covered.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from cvar_torch.arrays import Floats

STAKE = 0.8
"""The share of the wealth that follows each round's own bet. The rest is spread over `LADDER`."""
LADDER = 0.95 * 0.4 ** np.arange(12)
"""Constant bets, one of which suits any sample size and variance."""
BETS = special.expit(np.linspace(-14, 4, 73))
"""What a round's own bet is chosen from."""
ZOOMS = 4
"""The bound is sought on this many ever finer grids, and rounded up to the last."""


class Round(NamedTuple):
    """Some values, with what was fixed before they were drawn."""

    top: float
    bet: float
    size: float
    mean: float
    spread: float
    """The sum of their squared deviations from `mean`."""
    largest: float


def _curvature(loss: Floats) -> Floats:
    """The c with log(1 + x) >= x - c x^2 for all x >= -loss (Fan's inequality)."""
    loss = np.maximum(loss, 1e-4)
    return -(np.log1p(-loss) + loss) / loss**2


def best_bet(count: float, variance: float, reach: float, largest: float, rate: float) -> float:
    """The bet that is tightest after `count` values.

    The top lies `reach` above their mean, and the largest is expected `largest` above it.
    """
    if reach <= 0:
        return float(BETS[-1])
    losses = BETS * min(max(largest / reach, 0.0), 1.0)
    spread = count * variance / reach**2
    return float(BETS[(-math.log(rate) / BETS + BETS * _curvature(losses) * spread).argmin()])


def betting_bound(rounds: Sequence[Round], error_rate: float) -> float:
    """The least mean that the rounds reject, or their lowest top."""
    top, bet, size, mean, spread, largest = np.array(rounds).T[:, :, None]
    bets = np.hstack([bet, np.broadcast_to(LADDER, (len(rounds), len(LADDER)))])
    log_stakes = np.log([STAKE, *[(1 - STAKE) / len(LADDER)] * len(LADDER)])
    low, high = float((size * mean).sum() / size.sum()), float(top.min())

    def surplus(means: Floats) -> Floats:
        """For each mean, a lower bound on the log wealth less what rejection needs."""
        m = means[:, None, None]
        stake = bets / (top - m)
        squares = spread + size * (m - mean) ** 2
        curvature = _curvature(stake * (np.minimum(largest, top) - m))
        wealth = (stake * size * (m - mean) - curvature * stake**2 * squares).sum(1)
        return np.asarray(np.logaddexp.reduce(wealth + log_stakes, 1) + math.log(error_rate))

    if high - low <= 1e-9 * max(abs(high), abs(low)):
        return high
    # The true wealth grows with m, so rejecting one mean rejects every larger one.
    means = low + (high - low) * special.expit(np.arange(-15.0, 6))
    for _ in range(ZOOMS):
        rejected = np.flatnonzero(surplus(means) > 0)
        if len(rejected) == 0:
            break
        first = rejected[0]
        low, high = means[first - 1] if first else low, float(means[first])
        means = np.linspace(low, high, len(means) + 1)[1:]
    return high
