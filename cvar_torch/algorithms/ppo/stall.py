"""Tells a policy that is stuck outside its limits from one that is on its way in."""

import math
from collections.abc import Sequence

from cvar_torch.algorithms.constraint import Constraint
from cvar_torch.risk.state import Scalar, Stateful

WINDOW = 40
"""Violations are averaged over this many ticks of the schedules."""
PROGRESS = 0.75
"""A window's violation must be less than this share of the one before it."""


class Stall(Stateful):
    """A stall is a violation that does not fall although it is priced above the spread of G.

    At a lower price, lambda has yet to do its work. The first window is left to the untrained.
    """

    count = Scalar()
    violation = Scalar()
    price = Scalar()
    previous = Scalar(math.inf)
    windows = Scalar()

    def add(self, constraints: Sequence[Constraint], cost_spread: float) -> None:
        """Take in a batch's estimates."""
        self.count += 1
        for each in constraints:
            if each.limit.price is None and (over := each.cvar.psi - each.limit.bound) > 0:
                self.violation += over / each.scales.first_spread
                self.price += each.multiplier.value * over / cost_spread

    def found(self, clock: int) -> bool:
        """Whether a window has ended by this tick, and shows a stall."""
        if clock < (self.windows + 1) * WINDOW:
            return False
        violation, price = self.violation / self.count, self.price / self.count
        stalled = price > 1 and violation > PROGRESS * self.previous
        self.previous = violation if self.windows else math.inf
        self.windows = clock // WINDOW
        self.count = self.violation = self.price = 0.0
        return stalled
