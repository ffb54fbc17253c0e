"""A limit on the conditional value at risk."""

import math
from dataclasses import dataclass

from cvar_torch.limits.base import USUAL_ALPHA, Limit, check_alpha
from cvar_torch.limits.payoff import Payoff
from cvar_torch.risk.bounds import effective_above, least_quantile
from cvar_torch.risk.outcomes import Outcomes


@dataclass(frozen=True, kw_only=True)
class CVaRLimit(Limit):
    """The mean of the worst 1 - alpha of episodes: the least xi + E(C - xi)+ / (1 - alpha)."""

    alpha: float = USUAL_ALPHA

    kind = "cvar"
    has_threshold = True

    def checked(self, key: str) -> Limit:
        """See `Limit.checked`."""
        check_alpha(self.alpha, f"{key}.alpha")
        return super().checked(key)

    @property
    def label(self) -> str:
        """See `Limit.label`."""
        return f"CVaR at {self.alpha:g} of {self.cost_name}"

    @property
    def level(self) -> float:
        """alpha."""
        return self.alpha

    @property
    def rarity(self) -> float:
        """1 / (1 - alpha)."""
        return 1 / (1 - self.alpha)

    @property
    def weight(self) -> float:
        """1 / (1 - alpha)."""
        return self.rarity

    def payoff(self, xi: float) -> Payoff:
        """max(C, xi)."""
        return Payoff(self.column, xi)

    def at(self, outcomes: Outcomes, xi: float) -> tuple[float, float]:
        """E v(xi, C), and the variance of v."""
        own = outcomes.column(self.column)
        return own.v(xi, self.alpha), own.excess_variance(xi) * self.weight**2

    def last_decisive(self, outcomes: Outcomes) -> float:
        """The limit, since xi is below it."""
        return outcomes.column(self.column).var(self.alpha) if self.limit is None else self.limit

    def measure(self, outcomes: Outcomes) -> float:
        """CVaR."""
        return outcomes.column(self.column).cvar(self.alpha)

    def deviation(self, outcomes: Outcomes) -> float:
        """See `Limit.deviation`."""
        return outcomes.column(self.column).cvar_deviation(self.alpha)

    def pivot(self, outcomes: Outcomes) -> float:
        """VaR."""
        return outcomes.column(self.column).var(self.alpha)

    def informative(self, outcomes: Outcomes, weighted: bool) -> float:
        """Those in the worst 1 - alpha."""
        if not weighted:
            return outcomes.count / self.rarity
        just_under = math.nextafter(self.pivot(outcomes), -math.inf)
        return effective_above(outcomes.column(self.column), just_under)

    def exact_lower(self, outcomes: Outcomes, error_rate: float) -> float | None:
        """One on VaR."""
        return least_quantile(outcomes.column(self.column), self.alpha, error_rate)

    def large_violation(self, psi: float, xi: float, aim: float, unit: float) -> float:
        """The size of the expected excess that there is, and of that which the limit allows."""
        return (abs(psi - xi) + abs(self.bound - xi)) / 2 if math.isfinite(self.bound) else unit
