"""No limit, but as little tail risk as can be had."""

from dataclasses import dataclass

from cvar_torch.limits.cvar import CVaRLimit
from cvar_torch.risk.outcomes import Outcomes


@dataclass(frozen=True, kw_only=True)
class LeastCVaR(CVaRLimit):
    """The least CVaR. Its multiplier is fixed so high that E[G] only settles near ties."""

    kind = "least"
    price = 100.0

    def large_violation(self, psi: float, xi: float, aim: float, unit: float) -> float:
        """The size of the expected excess."""
        return abs(psi - xi)

    def last_decisive(self, outcomes: Outcomes) -> float:
        """The untrained policy's CVaR, which the best one's xi is below."""
        return self.measure(outcomes)
