"""What each step of an episode is charged for G and for each limit's payoff."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from cvar_torch.arrays import Floats, Indices
from cvar_torch.limits.payoff import Payoff

Steps = NDArray[np.floating | np.integer]

LOGISTIC_WIDTH = math.sqrt(3) / math.pi
"""The scale of a logistic distribution whose standard deviation is 1."""


class Remainder(NamedTuple):
    """The mean and standard deviation of what is left of G and of each risk cost, at some steps.

    Both are `[steps, 1 + k]`. They are interpolated in between, and are 0 from the last step on.
    """

    steps: Indices
    mean: Floats
    deviation: Floats

    def at(self, step: Steps, column: int) -> tuple[Floats, Floats]:
        """Those of one column."""
        mean, deviation = (np.interp(step, self.steps, x[:, column]) for x in self[1:])
        return mean, deviation


@dataclass(frozen=True)
class Charges:
    """A step is charged the change that it makes to the expected payoff.

    With no `remainder`, that is f(spent after) - f(spent before), so nothing is charged until a
    sum reaches the knot. With one, the expectation is over the costs that usually remain, so an
    early cost is charged at once, by the chance that it leads into the tail. Either way an
    episode's charges add up to its payoff less a constant, and so give the same gradient.
    """

    payoffs: Sequence[Payoff]
    remainder: Remainder | None = None

    def of_steps(
        self, costs: Floats, spent: Floats, step: Indices, last: NDArray[np.bool_]
    ) -> Floats:
        """`[n, 1 + limits]`, from `[n, 1 + k]` costs, and whether each step ends its episode."""
        after = np.where(last, math.inf, step + 1)
        usual = self._left(step, 0)[0] - self._left(after, 0)[0]
        charges = [costs[:, 0] - usual]
        for payoff in self.payoffs:
            before, cost = spent[:, payoff.column], costs[:, 1 + payoff.column]
            ahead = self._expected(payoff, before + cost, after)
            charges.append(ahead - self._expected(payoff, before, step))
        return np.column_stack(charges)

    def of_stretches(self, costs: Floats, spent: Floats, unseen_from: Steps) -> Floats:
        """`[length, n, 1 + limits]`, from `[length, n, 1 + k]` costs of successive steps.

        These are for a critic that discounts. It sees the near costs for itself, so only those
        from step `unseen_from` on are forecast.
        """
        charges = [costs[:, :, 0]]
        for payoff in self.payoffs:
            path = np.vstack([spent[:, payoff.column], costs[:, :, 1 + payoff.column]]).cumsum(0)
            charges.append(np.diff(self._expected(payoff, path, unseen_from), axis=0))
        return np.stack(charges, axis=2)

    def _left(self, step: Steps, column: int) -> tuple[Floats, Floats]:
        if self.remainder is None:
            return np.zeros(1), np.zeros(1)
        return self.remainder.at(step, column)

    def _expected(self, payoff: Payoff, spent: Floats, step: Steps) -> Floats:
        """E f(spent + the remainder from `step`), where the remainder is taken to be logistic."""
        mean, deviation = self._left(step, 1 + payoff.column)
        total, (_, knot, slope, jump) = spent + mean, payoff
        if self.remainder is None or not math.isfinite(knot):
            return np.asarray(payoff(total))
        width = LOGISTIC_WIDTH * deviation
        over = (total - knot) / np.where(width > 0, width, 1.0)
        smooth = slope * (knot + width * np.logaddexp(0, over)) + jump * expit(over)
        return np.where(width > 0, smooth, payoff(total))
