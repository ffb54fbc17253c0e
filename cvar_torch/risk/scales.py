"""Running sizes of the two costs, which make the defaults independent of units."""

import math

from cvar_torch.risk.outcomes import Outcomes
from cvar_torch.risk.state import Scalar, Stateful


class Scales(Stateful):
    """Exponential averages of the moments of G, C and the episode length."""

    mean_cost = Scalar()
    cost_variance = Scalar()
    first_cost_spread = Scalar(1.0)
    calm_spread = Scalar(1.0)
    """`cost_spread`, but slow to rise. Exploration that followed a burst of G would feed it."""
    risk_spread = Scalar(1.0)
    """The spread of C under the initial policy."""
    risk_swing = Scalar()
    """The spread of C of late."""
    mean_risk = Scalar()
    violation = Scalar(1.0)
    """The size of a large violation of the limit."""
    length = Scalar(1.0)
    largest_cost = Scalar()

    def start(self, pilot: Outcomes) -> None:
        """Take the first values from episodes of the initial policy."""
        self.mean_cost, self.cost_variance = pilot.mean_cost, pilot.cost_variance
        self.first_cost_spread = _spread(pilot.cost_variance, pilot.mean_cost)
        self.calm_spread = self.first_cost_spread
        self.risk_spread = self.violation = _spread(pilot.risk_variance, pilot.mean_risk)
        self.mean_risk = pilot.mean_risk
        self.length = pilot.length
        self.largest_cost = pilot.largest_cost

    def update(self, outcomes: Outcomes, violation: float, rate: float) -> None:
        """Move each average a fraction `rate` of the way to the latest episodes' value."""
        shift = outcomes.mean_cost - self.mean_cost
        variance = outcomes.cost_variance + (shift**2 if outcomes.count == 1 else 0.0)
        self.mean_cost += rate * shift
        self.cost_variance += rate * (variance - self.cost_variance)
        risk = float(outcomes.values[0]) if outcomes.count == 1 else outcomes.mean_risk
        swing = abs(risk - self.mean_risk) if outcomes.count == 1 else outcomes.risk_variance**0.5
        self.mean_risk += rate * (risk - self.mean_risk)
        self.risk_swing += rate * (swing - self.risk_swing)
        self.calm_spread = min(self.cost_spread, self.calm_spread * (1 + rate / 15))
        self.length += rate * (outcomes.length - self.length)
        self.violation += rate * (max(violation, 1e-3 * self.risk_spread) - self.violation)

    @property
    def cost_spread(self) -> float:
        """The standard deviation of G, kept from collapsing as a policy turns deterministic."""
        first = self.first_cost_spread
        floor = 0.05 * min(first, max(abs(self.mean_cost), 0.01 * first))
        return max(math.sqrt(self.cost_variance), floor)


def _spread(variance: float, mean: float) -> float:
    """A positive size for a cost, even a constant one."""
    deviation = math.sqrt(variance)
    return deviation if deviation > 1e-9 * abs(mean) else abs(mean) or 1.0
