"""How heavy a sample's upper tail may be."""

import math
from typing import NamedTuple

import numpy as np

from cvar_torch.arrays import Floats
from cvar_torch.risk.outcomes import Outcomes

HEAVIEST = 0.7
"""Beyond this shape, samples of any practical size miss most of what the tail adds to a mean."""
DEVIANCE = 1.35
"""Shapes within this much log likelihood of the best count as possible: a one-sided 95% limit."""
RATES = np.geomspace(1e-3, 1e4, 120)
"""The generalised Pareto laws that are tried: shape over scale, in units of the mean excess."""
TOP, TOP_ALLOWANCE = 10, 2.5
"""Hill's estimate from this many values is rarely below the shape by more than this factor."""


class Tail(NamedTuple):
    """What the largest episodes of a sample show."""

    shape: float
    """An upper confidence limit on the generalised Pareto shape: 0 if the tail is exponential or
    lighter, 0.5 where its variance becomes infinite and 1 where its mean does."""
    distinct: int
    """How many different values the fit rests on."""
    largest: float
    """The largest weighted excess."""


def examine(outcomes: Outcomes, xi: float) -> Tail:
    """Fit the largest of the episodes' weighted excesses over `xi`."""
    weight = outcomes.squared_weights / outcomes.weights.clip(1e-300)
    excess, episodes = weight * (outcomes.values - xi), outcomes.weights / weight.clip(1e-300)
    order = np.argsort(-excess, kind="stable")
    excess, episodes = excess[order], episodes[order]
    fitted = min(outcomes.count / 5, 3 * math.sqrt(outcomes.count))
    edge = min(int(np.searchsorted(np.cumsum(episodes), fitted, "right")), len(excess) - 1)
    over = excess[:edge] - excess[edge]
    # Sums that differ only by rounding are ties.
    over = over[over > 1e-6 * over.max(initial=0.0)]
    largest = max(float(excess[0]), 0.0)
    if len(over) == 0:
        return Tail(0.0, 0, largest)
    episodes = episodes[: len(over)]
    distinct = 1 + np.count_nonzero(np.diff(over) < -1e-6 * over[0])
    return Tail(min(_fitted(over, episodes), _at_the_top(over, episodes)), int(distinct), largest)


def _fitted(over: Floats, episodes: Floats) -> float:
    """The largest shape that the profile likelihood allows."""
    count = episodes.sum()
    shapes = np.log1p(np.outer(RATES, over * count / (over @ episodes))) @ episodes / count
    likelihood = count * (np.log(RATES / shapes) - shapes)
    return float(shapes[likelihood >= likelihood.max() - DEVIANCE].max())


def _at_the_top(over: Floats, episodes: Floats) -> float:
    """The largest shape that the very top allows. Many like losses far out are no heavy tail."""
    last = int(np.searchsorted(np.cumsum(episodes), TOP, "right"))
    if last == len(over):
        return math.inf
    return TOP_ALLOWANCE * float(episodes[:last] @ np.log(over[:last] / over[last])) / TOP
