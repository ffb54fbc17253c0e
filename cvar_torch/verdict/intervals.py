"""Two-sided intervals on one sample's figures, and on the difference of two samples'."""

import math
from typing import NamedTuple

import numpy as np

from cvar_torch.arrays import Floats
from cvar_torch.limits import ChanceLimit, CVaRLimit
from cvar_torch.risk.bounds import ERROR_RATE, least_cvar, skewed_width
from cvar_torch.risk.ties import slack
from cvar_torch.verdict.bounds import Bounds
from cvar_torch.verdict.evidence import Evidence

SIDE_RATE = 0.3 * ERROR_RATE
"""What each side is built for. Some of the 5% is left for the error of the approximation."""


class Estimate(NamedTuple):
    """A figure that is about a mean over episodes, with what is known of its terms."""

    value: float
    variance: float
    """Of one episode's term."""
    size: float
    fall: float
    rise: float
    """How far below and above the mean one episode's term may lie."""
    least: float = math.inf
    """A lower bound that the normal one must not pass."""

    def reaches(self, other: "Estimate") -> tuple[float, float]:
        """How far the truth may lie below and above. The other's rare episodes may come here."""
        jumps = max(self.fall, other.fall), max(self.rise, other.rise)
        below, above = (skewed_width(self.variance, self.size, x, SIDE_RATE) for x in jumps)
        return max(below, self.value - self.least), above


def cost_estimate(evidence: Evidence) -> Estimate:
    """E[G]."""
    outcomes = evidence.outcomes
    assert outcomes is not None
    mean, (low, high) = outcomes.mean_cost, evidence.cost_range
    fall, rise = max(mean - low, 0.0), max(high - mean, 0.0)
    return Estimate(mean, outcomes.cost_variance, outcomes.effective_count, fall, rise)


def limit_estimate(bounds: Bounds) -> Estimate:
    """A limit's statistic. Where a cap or a floor is known, an unseen episode may reach it."""
    limit, outcomes, count = bounds.limit, bounds.outcomes, bounds.outcomes.count
    value, variance = limit.measure(outcomes), limit.deviation(outcomes) ** 2
    if isinstance(limit, ChanceLimit):
        rise = max(1 - value, 0.0) * bounds.weight_cap
        return Estimate(value, variance, count, value, rise)
    rise = bounds.extra(count)
    if bounds.cap is not None:
        top = limit.scores(np.array([bounds.cap]), bounds.xi)[1]
        rise = bounds.weight_cap * max(float(top[0]), 0.0)
    if isinstance(limit, CVaRLimit):
        least = least_cvar(outcomes.column(limit.column), limit.alpha, count, SIDE_RATE)
        return Estimate(value, variance, count, 0.0, rise, least)
    return Estimate(value, variance, count, bounds.fall(count), rise)


def difference(
    ours: Estimate, theirs: Estimate, correlation: float = 0.0
) -> tuple[float, float, float]:
    """Ours less theirs, and its 95% interval, by recovering each side's variance (MOVER)."""

    def combined(one: float, other: float) -> float:
        return math.sqrt(max(one**2 + other**2 - 2 * correlation * one * other, 0.0))

    (our_fall, our_rise), (their_fall, their_rise) = ours.reaches(theirs), theirs.reaches(ours)
    gap = ours.value - theirs.value
    return gap, gap - combined(our_fall, their_rise), gap + combined(our_rise, their_fall)


def paired_cost_difference(ours: Floats, theirs: Floats) -> tuple[float, float, float]:
    """The mean difference of G over pairs of episodes, and its 95% interval."""
    gaps = ours - theirs
    gap = float(gaps.mean())
    own = Estimate(gap, float(gaps.var()), len(gaps), gap - gaps.min(), gaps.max() - gap)
    if np.ptp(gaps) <= slack(max(abs(ours).max(), abs(theirs).max())):
        return gap, gap, gap
    fall, rise = own.reaches(own)
    return gap, gap - fall, gap + rise


def least_correlation(ours: Floats, theirs: Floats) -> float:
    """Of paired scores. It errs low, the more so if a few episodes hold most of their variance."""
    ours, theirs = ours - ours.mean(), theirs - theirs.mean()
    if not (ours.any() and theirs.any()):
        return 0.0
    squares = ours**2 / (ours @ ours) + theirs**2 / (theirs @ theirs)
    effective = 4 / (squares @ squares)
    seen = ours @ theirs / math.sqrt((ours @ ours) * (theirs @ theirs))
    return max(float(seen - (1 - seen**2) / math.sqrt(effective) - 1 / effective), -1.0)
