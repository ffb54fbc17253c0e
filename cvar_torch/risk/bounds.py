"""Confidence bounds that rest on a large sample, and exact ones on a probability."""

import math

import numpy as np
from scipy import optimize, special

from cvar_torch.arrays import Floats
from cvar_torch.risk.outcomes import Outcomes

ERROR_RATE = 0.05
FEWEST_TAIL_EPISODES = 30
"""From this many effective episodes on, a sum is taken to follow its limiting law."""


def uniform_rate(time: float, error_rate: float) -> float:
    """The error rate to build one look for, so that all looks together err at `error_rate`.

    This is Robbins's one-sided normal mixture boundary. `time` is the sample's size in any unit
    that is fixed beforehand, and the boundary is tightest at about 10 of them.
    """
    square = 2 * (1 + 1 / time) * math.log1p(math.sqrt(1 + time) / (2 * error_rate))
    return max(float(special.ndtr(-math.sqrt(square))), 1e-15)


def gamma_width(total: float, spread: float, extra: float, rate: float) -> float:
    """How far the expectation of a sum of skewed terms >= 0 may lie above its observed `total`.

    `spread` is the sum's variance. It is taken as gamma-distributed, after one more term of size
    `extra` is added. The normal bound falls short when most terms are zero.
    """
    mean, variance = total + extra, spread + extra**2
    if mean <= 0 or variance <= 0:
        return 0.0
    return float(special.gammainccinv(mean**2 / variance, rate)) * variance / mean - total


def skewed_width(variance: float, count: float, jump: float, rate: float) -> float:
    """How far a mean may lie to one side of its estimate, if no term lies `jump` further out.

    All the variance is put down to rare terms of that size, and one more is added. So it is the
    Poisson bound where they are few, and the normal one where they are many.
    """
    spread = count * variance
    if jump**2 <= 1e-12 * spread:
        return -float(special.ndtri(rate)) * math.sqrt(spread) / count
    return gamma_width(spread / jump, spread, jump, rate) / count


def least_cvar(outcomes: Outcomes, alpha: float, count: float, rate: float) -> float:
    """A lower bound on CVaR from `count` such episodes: the least one on E v(xi, C) over all xi.

    CVaR is E v at the true VaR, so only the bound there has to hold. The sample's own VaR may be
    on the other side of a jump, where v has no variance at all. Between two values of C the bound
    is concave in xi, so its least is at one of them. Excesses are skewed to its safe side.
    """
    gaps = np.diff(outcomes.values)

    def above(terms: Floats) -> Floats:
        """At each value, the sum of these terms, one for each gap, from there up."""
        return np.append(np.cumsum(terms[::-1])[::-1], 0.0)

    mass, squared = above(outcomes.weights[1:]), above(outcomes.squared_weights[1:])
    excess, cross = above(gaps * mass[:-1]) / outcomes.count, above(gaps * squared[:-1])
    squares = above(gaps * (2 * cross[1:] + gaps * squared[:-1])) / outcomes.count
    error = np.sqrt(np.maximum(squares - excess**2, 0.0) / count)
    least = excess + special.ndtri(rate) * error
    bounds = outcomes.values + np.maximum(least, 0.0) / (1 - alpha)
    # No excess is negative. Where the bound on one reaches 0 within a gap, its chord does sooner.
    cut = np.flatnonzero((least[:-1] > 0) & (least[1:] < 0))
    zeros = outcomes.values[cut] + gaps[cut] * least[cut] / (least[cut] - least[cut + 1])
    return float(min(bounds.min(), zeros.min(initial=math.inf)))


def chance_evidence(hits: Floats, count: int, chance: float) -> Floats:
    """The log likelihood ratio of all higher probabilities, evenly mixed, against `chance`.

    If the probability is at most `chance`, the ratio ever passes 1 / r with probability at most r.
    """
    misses = count - hits
    higher = np.maximum(special.betainc(misses + 1, hits + 1, 1 - chance), 1e-300) / (1 - chance)
    mixed = special.betaln(hits + 1, misses + 1) + np.log(higher)
    return np.asarray(mixed - hits * math.log(chance) - misses * math.log1p(-chance))


def least_chance(hits: float, count: int, error_rate: float) -> float:
    """A lower bound on a probability that holds at all sample sizes at once."""

    def surplus(chance: float) -> float:
        return float(chance_evidence(np.array(hits), count, chance)) + math.log(error_rate)

    low, high = 1e-12, min(hits / count, 1 - 1e-9)
    if hits == 0 or surplus(low) <= 0:
        return 0.0
    return high if surplus(high) >= 0 else float(optimize.brentq(surplus, low, high))


def least_quantile(outcomes: Outcomes, level: float, error_rate: float) -> float | None:
    """A lower bound on a quantile, from unweighted episodes, that holds at all sizes at once."""
    # The k-th largest value is above the quantile only if at least k episodes are.
    ranks = np.arange(1.0, min(outcomes.count, 4 * FEWEST_TAIL_EPISODES) + 1)
    safe = ranks[chance_evidence(ranks, outcomes.count, 1 - level) >= -math.log(error_rate)]
    if len(safe) == 0:
        return None
    return float(outcomes.values[::-1][np.searchsorted(np.cumsum(outcomes.weights[::-1]), safe[0])])


def effective_above(outcomes: Outcomes, xi: float) -> float:
    """Kish's effective number of the episodes whose C exceeds `xi`."""
    tail = outcomes.values > xi
    squares = float(outcomes.squared_weights[tail].sum())
    return float(outcomes.weights[tail].sum()) ** 2 / squares if squares else 0.0
