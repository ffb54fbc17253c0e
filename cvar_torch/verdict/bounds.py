"""One limit's confidence bounds, from the episodes that there are or that there might be."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cvar_torch.importance import Shift
from cvar_torch.limits import CVaRLimit, Limit, MeanLimit
from cvar_torch.risk.betting import Round, best_bet, betting_bound
from cvar_torch.risk.bounds import (
    ERROR_RATE,
    FEWEST_TAIL_EPISODES,
    effective_above,
    gamma_width,
    least_cvar,
    skewed_width,
    uniform_rate,
)
from cvar_torch.risk.outcomes import Outcomes
from cvar_torch.risk.tails import HEAVIEST, Tail, examine
from cvar_torch.verdict.evidence import Entry, Sums

PLANNED_RATE, OTHER_LOOKS_RATE = 0.035, 0.01
"""What an asymptotic bound spends at its planned size, and at all other sizes together."""
UNPLANNED_RATE = 0.03
"""What it spends with no plan. Both leave some of the 5% for the error of the approximation."""
TIME_UNIT = 10
"""Bounds for all sizes at once count their time in units of this many tail episodes."""
AMPLE_TAIL = 200
"""A sample with this many episodes in its tail needs none above xi, as when they are all tied."""
SMALLEST_TAIL, SMOOTH = 5, 6
"""A tail of this few episodes will do if it is light, and has this many different values."""
THIN_ALLOWANCE = 0.25
"""A thin tail is taken to be this much heavier than its fit, which rests on the body too."""
USUAL_SHAPE = 0.3
"""The most that is foreseen for a larger sample from a small one, whose fit is too loose."""
POLE = 0.8
"""Beyond a value x, a tail of shape s has a mean of about x / (1 - s). The bound takes
x / (1 - s / POLE), since a heavy tail's samples look lightest just when they fall short."""

THIN, HEAVY, CAPPED = "thin tail", "heavy tail", "capped episodes"
DEPENDENT, UNLIKE, FAILED = "dependent episodes", "replay differs", "failed episodes"
"""Why an upper bound is withheld."""
FINAL = (CAPPED, DEPENDENT, UNLIKE, FAILED)
"""No further episodes cure these."""


def ceiling(limit: Limit, cap: float | None) -> float:
    """The most that a limit's statistic can be, given the cap on its cost."""
    offset, score = limit.scores(np.array([math.inf if cap is None else cap]), cap or 0.0)
    return offset + float(score[0])


@dataclass(frozen=True)
class Bounds:
    """A limit's bounds from `count` episodes that are distributed as `outcomes`."""

    limit: Limit
    outcomes: Outcomes
    cap: float | None = None
    weight_cap: float = 1.0
    gain: float = 1.0
    """How many times less variance the weighted episodes have than plain ones."""
    floor: float | None = None
    """A value that the cost's sum is never below."""
    refunds: bool | None = None
    """Whether a step can lower the cost's sum; None if that is unknown."""

    @cached_property
    def xi(self) -> float:
        """The sample's own pivot."""
        return self.limit.pivot(self.outcomes)

    @cached_property
    def tail(self) -> Tail:
        """The weight of the cost's tail."""
        return examine(self.outcomes.column(self.limit.column), self.xi)

    @cached_property
    def ceiling(self) -> float:
        """The most that the statistic can be. If it is finite, the bound is finite-sample."""
        return ceiling(self.limit, self.cap)

    def finite(self, entries: Sequence[Entry]) -> float:
        """The betting bound from these rounds."""
        if not entries:
            return self.ceiling
        return min(betting_bound([self._round(e) for e in entries], ERROR_RATE), self.ceiling)

    def withheld(self, count: float) -> str | None:
        """Why the asymptotic bound cannot be trusted, if it cannot."""
        if not self.thin(count):
            return HEAVY if self.shape(count) > HEAVIEST and not self.tail.few else None
        smooth = self.tail_size(count) >= SMALLEST_TAIL and self.tail.distinct >= SMOOTH
        return None if smooth and self.weight_cap == 1 and self.shape(count) <= HEAVIEST else THIN

    def thin(self, count: float) -> bool:
        """Whether few episodes are in the tail."""
        own = self.outcomes.column(self.limit.column)
        above = effective_above(own, own.var(self.limit.level)) * count / own.count
        return above < FEWEST_TAIL_EPISODES and self.tail_size(count) < AMPLE_TAIL * self.weight_cap

    def shape(self, count: float) -> float:
        """The shape of tail that is allowed for."""
        seen = self.outcomes.count
        if seen < count and self.tail_size(seen) * self.gain < FEWEST_TAIL_EPISODES:
            return min(self.tail.shape, USUAL_SHAPE)
        return self.tail.shape + (THIN_ALLOWANCE if self.thin(count) else 0.0)

    def asymptotic(self, count: float, rate: float) -> float:
        """The gamma bound, with one more episode of the size that the next record may have."""
        limit, own = self.limit, self.outcomes.column(self.limit.column)
        scale, excess = count / own.count, np.maximum(own.values - self.xi, 0.0) * limit.weight
        total = scale * float(own.weights @ excess)
        spread = max(scale * float(own.squared_weights @ excess**2) - total**2 / count, 0.0)
        extra = self.extra(count)
        # The skew is that of the excesses. The variance is the whole statistic's.
        whole = count * limit.deviation(self.outcomes) ** 2
        widening = math.sqrt((whole + extra**2) / (spread + extra**2)) if extra else 1.0
        width = extra + (gamma_width(total, spread, extra, rate) - extra) * widening
        return limit.measure(self.outcomes) + width / count

    def extra(self, count: float) -> float:
        """The score of one more episode, as large as the next record may be."""
        record = self.tail.largest / (1 - min(self.shape(count), HEAVIEST) / POLE)
        mean = self.outcomes.column(self.limit.column).mean_risk
        return self.limit.weight * max(record, (self.xi - mean) / self.gain)

    def fall(self, count: float) -> float:
        """How far below a mean one more episode may lie.

        With no floor, a cost that was never negative is taken to stay so. If it has few values,
        its sample says nothing of the next one down, which is then taken to be 0.
        """
        own = self.outcomes.column(self.limit.column)
        if self.floor is not None:
            return self.weight_cap * max(own.mean_risk - self.floor, 0.0)
        if own.values[0] < 0:
            return self._mirrored.extra(count)
        to_zero = self.weight_cap * own.mean_risk
        few = self._mirrored.tail.distinct < SMOOTH
        return to_zero if few else min(self._mirrored.extra(count), to_zero)

    def look_rate(self, count: float, planned: float | None) -> float:
        """The error rate that the asymptotic bound is built for at this size."""
        if count == planned:
            return PLANNED_RATE
        rate = UNPLANNED_RATE if planned is None else OTHER_LOOKS_RATE
        unit = max(TIME_UNIT, self.tail_size(planned or 0) / TIME_UNIT)
        return uniform_rate(self.tail_size(count) / unit, rate)

    def foreseen(self, count: float, planned: float | None) -> float:
        """The upper bound that `count` such episodes would give, were it not withheld."""
        if math.isfinite(self.ceiling):
            sums = Sums.like(self.limit, self.outcomes, self.xi, count)
            expected = Sums.like(self.limit, self.outcomes, self.xi, planned or count)
            return self.finite([Entry(self.xi, self.weight_cap, expected, sums)])
        return self.asymptotic(count, self.look_rate(count, planned))

    def lower(self, count: float, error_rate: float) -> float | None:
        """A lower bound that holds at all sizes at once, or None."""
        limit, outcomes, weighted = self.limit, self.outcomes, self.weight_cap > 1
        if limit.informative(outcomes, weighted) * count / outcomes.count < FEWEST_TAIL_EPISODES:
            return None if weighted else limit.exact_lower(outcomes, error_rate / 2)
        rate = uniform_rate(self.tail_size(count) / TIME_UNIT, error_rate / 2)
        if isinstance(limit, CVaRLimit):
            if count * limit.alpha < FEWEST_TAIL_EPISODES:  # The best episodes may be unseen.
                return None if weighted else limit.exact_lower(outcomes, error_rate / 2)
            return least_cvar(outcomes.column(limit.column), limit.alpha, count, rate)
        fall = self.fall(count) if isinstance(limit, MeanLimit) else 0.0
        variance = limit.deviation(outcomes) ** 2
        return limit.measure(outcomes) - skewed_width(variance, count, fall, rate)

    def tail_size(self, count: float) -> float:
        """How many of `count` plain episodes fall in the tail that matters."""
        return count * (1 - self.limit.level)

    @cached_property
    def _mirrored(self) -> "Bounds":
        """Those on the mean of minus the cost."""
        own = self.outcomes.column(self.limit.column)
        weights, squares = own.weights[::-1], own.squared_weights[::-1]
        negated = replace(own, values=-own.values[::-1], weights=weights, squared_weights=squares)
        return Bounds(MeanLimit(), negated, None, self.weight_cap, self.gain)

    def _round(self, entry: Entry) -> Round:
        cap = math.inf if self.cap is None else self.cap
        offset, score = self.limit.scores(np.array([cap]), entry.xi)
        reach = entry.weight_cap * max(float(score[0]), 0.0)
        expected, seen = entry.expected, entry.seen
        mean, variance = expected.total / expected.size, expected.spread / expected.size
        # A larger sample will hold larger values than the earlier episodes did.
        bet = best_bet(expected.size, variance, reach - mean, 2 * expected.largest, ERROR_RATE)
        centre = offset + seen.total / seen.size
        return Round(offset + reach, bet, seen.size, centre, seen.spread, offset + seen.largest)


def expected_width(
    limit: Limit, outcomes: Outcomes, episodes: int, cap: float | None, shift: Shift | None = None
) -> float:
    """How far above its estimate the upper bound of a verdict planned for `episodes` will lie.

    `outcomes` are those of a like policy, drawn with `shift` if one is given.
    """
    weights = (1.0, 1.0) if shift is None else (shift.cycle, shift.gain)
    bounds = Bounds(limit, outcomes, cap, *weights)
    return max(bounds.foreseen(episodes, episodes) - limit.measure(outcomes), 0.0)
