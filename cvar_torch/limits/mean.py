"""A limit on the mean, the constraint of ordinary safe RL."""

import math
from dataclasses import dataclass

from cvar_torch.envs.totals import SUM
from cvar_torch.limits.base import Limit
from cvar_torch.limits.payoff import Payoff
from cvar_torch.risk.outcomes import Outcomes


@dataclass(frozen=True, kw_only=True)
class MeanLimit(Limit):
    """E[C]."""

    kind = "mean"

    @property
    def label(self) -> str:
        """See `Limit.label`."""
        return f"mean {self.cost_name}"

    def payoff(self, xi: float) -> Payoff:
        """C itself."""
        return Payoff(self.column)

    def at(self, outcomes: Outcomes, xi: float) -> tuple[float, float]:
        """The mean and the variance of C."""
        own = outcomes.column(self.column)
        return own.mean_risk, own.risk_variance

    def last_decisive(self, outcomes: Outcomes) -> float | None:
        """A sum has no bearing on what is best next. Any peak or drawdown that is likely has."""
        if self.total == SUM:
            return None
        return max(outcomes.column(self.column).var(self.level), self.limit or 0.0)

    def pivot(self, outcomes: Outcomes) -> float:
        """The mean, about which weights add the least noise."""
        return self.measure(outcomes)

    def deviation(self, outcomes: Outcomes) -> float:
        """The standard deviation of C, widened by uneven weights."""
        own = outcomes.column(self.column)
        return math.sqrt(own.risk_variance * own.count / own.effective_count)
