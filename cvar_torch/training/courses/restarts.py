"""Tells a policy that is stuck outside its limits from one that is on its way in."""

import math
from dataclasses import dataclass

from cvar_torch.lagrangian import Lagrangian

WINDOWS = 7
"""Violations are averaged over each of this many stretches of the clock's duration."""
PROGRESS = 0.75
"""A window's violation must be less than this share of the one before it."""
GROSS = 1.5
"""In first spreads of the cost. A smaller violation is one that lambda can still close."""
HIGH_MULTIPLE = 50.0
"""Where lambda has a measured unit, a price is high only from this many of those."""
LAST_RESTART = 0.7
"""With more than this share of the budget used, too little is left for a new start."""


@dataclass
class Stall:
    """A stall is a gross violation that does not fall although it is priced above the spread of G.

    At a lower price, lambda has yet to do its work. The first window is left to the untrained.
    """

    count: int = 0
    violation: float = 0.0
    price: float = 0.0
    previous: float = math.inf
    windows: int = 0

    def found(self, lagrangian: Lagrangian) -> bool:
        """Take in an iteration, and say whether it ends a window that shows a stall."""
        self.count += 1
        for each in lagrangian.constraints:
            if each.limit.price is None and (over := each.cvar.psi - each.limit.bound) > 0:
                self.violation += over / each.scales.first_spread
                price = each.multiplier.value * over / lagrangian.scales.cost_spread
                if each.balanced:
                    price = min(price, each.multiplier.value / (HIGH_MULTIPLE * each.unit))
                self.price += price
        windows = lagrangian.clock.time * WINDOWS // lagrangian.clock.duration
        if windows <= self.windows:
            return False
        violation, price = self.violation / self.count, self.price / self.count
        stalled = price > 1 and violation > max(PROGRESS * self.previous, GROSS)
        self.previous, self.windows = violation if self.windows else math.inf, windows
        self.count, self.violation, self.price = 0, 0.0, 0.0
        return stalled
