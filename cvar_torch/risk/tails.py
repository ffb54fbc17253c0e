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
VARIED = 10
"""Losses of this many sizes have a tail of their own, if the largest is twice the least."""
FEW, GAP = 30, 10.0
"""Up to this many episodes stand apart if the gap below them is this many times the usual one."""


class Tail(NamedTuple):
    """What the largest episodes of a sample show."""

    shape: float
    """An upper confidence limit on the generalised Pareto shape: 0 if the tail is exponential or
    lighter, 0.5 where its variance becomes infinite and 1 where its mean does."""
    distinct: int
    """How many different values the fit rests on."""
    largest: float
    """The largest weighted excess."""
    few: bool = False
    """Whether the shape is uncertain only because a few losses stand apart from all the rest."""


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
    shape = _heaviest(over, episodes)
    # Over an atom, such as a cost that is nearly always 0, the fit has only what lies above it.
    apart = len(over) if 2 * episodes.sum() < fitted else _above_a_gap(over, episodes)
    if not apart:
        return Tail(shape, int(distinct), largest)
    losses, episodes = over[:apart], episodes[:apart]
    beyond = losses[losses > (1 + 1e-6) * losses[-1]] - losses[-1]
    if len(beyond) >= VARIED and beyond[0] > losses[-1]:
        # The jump up to the least of them is no part of their tail, and makes it look light.
        losses, episodes = beyond, episodes[: len(beyond)]
        shape = max(shape, _heaviest(losses, episodes))
    return Tail(shape, int(distinct), largest, _fitted(losses, episodes)[0] <= HEAVIEST)


def _heaviest(over: Floats, episodes: Floats) -> float:
    return min(_fitted(over, episodes)[1], _at_the_top(over, episodes))


def _fitted(over: Floats, episodes: Floats) -> tuple[float, float]:
    """The least and the largest shape that the profile likelihood allows."""
    count = episodes.sum()
    shapes = np.log1p(np.outer(RATES, over * count / (over @ episodes))) @ episodes / count
    likelihood = count * (np.log(RATES / shapes) - shapes)
    possible = shapes[likelihood >= likelihood.max() - DEVIANCE]
    return float(possible.min()), float(possible.max())


def _above_a_gap(over: Floats, episodes: Floats) -> int:
    """How many values lie above a gap that no Pareto tail would leave, or 0.

    In such a tail, the k-th log spacing from the top times k is exponential, whatever k is.
    """
    ranks = np.cumsum(episodes)[:-1]
    spacings = ranks * -np.diff(np.log(over))
    if not (top := int(np.searchsorted(ranks, FEW, "right"))) or len(spacings) < 2:
        return 0
    widest, near = int(spacings[:top].argmax()), spacings[: 2 * FEW]
    usual = (near.sum() - spacings[widest]) / (ranks[len(near) - 1] - 1 or 1)
    return widest + 1 if spacings[widest] > GAP * usual else 0


def _at_the_top(over: Floats, episodes: Floats) -> float:
    """The largest shape that the very top allows. Many like losses far out are no heavy tail."""
    last = int(np.searchsorted(np.cumsum(episodes), TOP, "right"))
    if last == len(over):
        return math.inf
    return TOP_ALLOWANCE * float(episodes[:last] @ np.log(over[:last] / over[last])) / TOP
