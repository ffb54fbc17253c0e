"""Estimators of VaR (xi) and CVaR (psi), each stepped on its own timescale."""

import math

from cvar_torch import checks, compat
from cvar_torch.risk.outcomes import Outcomes
from cvar_torch.risk.state import Scalar, Stateful

__getattr__ = compat.forward(__name__)


class VaREstimator(Stateful):
    """Holds xi, projected onto a window `[low, high]`.

    Any xi gives E v(xi, C) >= CVaR, so a window only ever makes the constraint stricter.
    """

    xi = Scalar()
    low = Scalar(-math.inf)
    high = Scalar(math.inf)
    uses_step_size = True

    def step(self, outcomes: Outcomes, alpha: float, step_size: float, unit: float = 1.0) -> float:
        """Update xi and return it. `unit` is a typical spread of C."""
        self.xi = xi = min(max(self.propose(outcomes, alpha, step_size, unit), self.low), self.high)
        return xi

    def propose(self, outcomes: Outcomes, alpha: float, step_size: float, unit: float) -> float:
        """The next xi, before projection."""
        raise NotImplementedError


class RecursiveVaR(VaREstimator):
    """xi <- xi - zeta1 (1 - w 1{C >= xi} / (1 - alpha)).

    With `scaled`, the step is multiplied by (1 - alpha) times the spread of C, so that one
    schedule suits every unit and level.
    """

    def __init__(self, scaled: bool = True) -> None:
        super().__init__()
        self.scaled = checks.flag("var.scaled", scaled)

    def propose(self, outcomes: Outcomes, alpha: float, step_size: float, unit: float) -> float:
        """One Robbins-Monro step."""
        if self.scaled:
            step_size *= (1 - alpha) * unit
        return self.xi - step_size * (1 - outcomes.share_from(self.xi) / (1 - alpha))


class BatchVaR(VaREstimator):
    """xi <- the batch's weighted alpha-quantile."""

    uses_step_size = False

    def propose(self, outcomes: Outcomes, alpha: float, step_size: float, unit: float) -> float:
        """The quantile."""
        return outcomes.var(alpha)


class CVaREstimator(Stateful):
    """Holds psi, the estimate of the limited quantity."""

    psi = Scalar()
    uses_step_size = True

    def step(self, v: float, step_size: float) -> float:
        """Update psi from the mean of v(xi, C) over the latest episodes, and return it."""
        raise NotImplementedError


class RecursiveCVaR(CVaREstimator):
    """psi <- psi - zeta2 (psi - v(xi, C))."""

    def step(self, v: float, step_size: float) -> float:
        """One averaging step."""
        psi = self.psi
        self.psi = psi = psi - step_size * (psi - v)
        return psi


class BatchCVaR(CVaREstimator):
    """psi <- the batch mean of v(xi, C)."""

    uses_step_size = False

    def step(self, v: float, step_size: float) -> float:
        """Take the batch's value."""
        self.psi = v
        return v
