"""Running sizes of the costs, which make the defaults independent of units."""

import math

from cvar_torch.risk.outcomes import Outcomes, positive_spread
from cvar_torch.risk.state import Scalar, Stateful

SLOW_RISE = 15
"""`slow_spread` rises this many times more slowly than the other averages move."""
LEAST_VIOLATION = 1e-3
"""In units of the first spread."""


class Scales(Stateful):
    """Exponential averages of the moments of G and of the episode length."""

    mean_cost = Scalar()
    cost_variance = Scalar()
    first_cost_spread = Scalar(1.0)
    slow_spread = Scalar(1.0)
    """`cost_spread`, but slow to rise. Exploration that followed a burst of G would feed it."""
    length = Scalar(1.0)
    largest_cost = Scalar()

    def start(self, pilot: Outcomes) -> None:
        """Take the first values from episodes of the initial policy."""
        self.mean_cost, self.cost_variance = pilot.mean_cost, pilot.cost_variance
        self.first_cost_spread = positive_spread(pilot.cost_variance, pilot.mean_cost)
        self.slow_spread = self.first_cost_spread
        self.length = pilot.length
        self.largest_cost = pilot.largest_cost

    def update(self, outcomes: Outcomes, rate: float) -> None:
        """Move each average a fraction `rate` of the way to the latest episodes' value."""
        shift = outcomes.mean_cost - self.mean_cost
        variance = outcomes.cost_variance + (shift**2 if outcomes.count == 1 else 0.0)
        self.mean_cost += rate * shift
        self.cost_variance += rate * (variance - self.cost_variance)
        self.slow_spread = min(self.cost_spread, self.slow_spread * (1 + rate / SLOW_RISE))
        self.length += rate * (outcomes.length - self.length)

    @property
    def cost_spread(self) -> float:
        """The standard deviation of G, kept from collapsing as a policy turns deterministic."""
        first = self.first_cost_spread
        floor = 0.05 * min(first, max(abs(self.mean_cost), 0.01 * first))
        return max(math.sqrt(self.cost_variance), floor)


class RiskScales(Stateful):
    """The same for one limit, in the units of its statistic."""

    first_spread = Scalar(1.0)
    """Under the initial policy."""
    spread = Scalar()
    mean = Scalar()
    violation = Scalar(1.0)
    """The size of a large violation of the limit."""

    def start(self, mean: float, spread: float) -> None:
        """Take the first values, those of the initial policy."""
        self.mean = mean
        self.first_spread = self.violation = spread

    def update(self, mean: float, spread: float | None, violation: float, rate: float) -> None:
        """See `Scales.update`. A single episode has no `spread` of its own."""
        spread = abs(mean - self.mean) if spread is None else spread
        self.mean += rate * (mean - self.mean)
        self.spread += rate * (spread - self.spread)
        violation = max(violation, LEAST_VIOLATION * self.first_spread)
        self.violation += rate * (violation - self.violation)
