"""What is limited: the CVaR of C, its mean, or nothing."""

import math
import warnings
from dataclasses import dataclass
from typing import ClassVar

from cvar_torch import checks
from cvar_torch.errors import InputError
from cvar_torch.risk.outcomes import Outcomes


def check_alpha(alpha: float) -> float:
    """Refuse a level outside (0, 1), and warn of one that looks like a tail mass."""
    try:
        alpha = checks.number("risk.alpha", alpha, above=0, below=1)
    except InputError as error:
        raise InputError(f"{error} It is the confidence level: 0.95 means the worst 5%.") from None
    if alpha < 0.5:
        warnings.warn(
            f"risk.alpha={alpha:g} means the worst {100 * (1 - alpha):g}% of episodes. "
            f"For the worst {100 * alpha:g}%, set risk.alpha={1 - alpha:g}.",
            stacklevel=2,
        )
    return alpha


@dataclass(frozen=True)
class Risk:
    """CVaR_alpha(C) <= limit. `alpha` is the confidence level: 0.95 means the worst 5%.

    Every kind of limit is reported and judged on CVaR; the kinds differ in what training obeys.
    """

    alpha: float = 0.95
    limit: float | None = None
    cap: float | None = None
    """A value that C never exceeds. With one, the confidence bound holds at every sample size."""
    kind: ClassVar[str] = "cvar"

    def __post_init__(self) -> None:
        object.__setattr__(self, "alpha", check_alpha(self.alpha))
        if self.cap is not None:
            checks.number("risk.cap", self.cap)
        if self.limit is not None:
            object.__setattr__(self, "limit", checks.number("risk.limit", self.limit))
        elif self.kind != "none":
            raise InputError(
                "risk.limit is not set. Give the limit, as in risk.limit=25, "
                "or train without one through risk=none."
            )

    @property
    def enforced(self) -> float:
        """The limit that training obeys; infinite if there is none."""
        return math.inf if self.limit is None or self.kind == "none" else self.limit

    @property
    def slope(self) -> float:
        """The rate at which the limited quantity grows with E max(C, xi)."""
        return 1 / (1 - self.alpha)

    def measure(self, outcomes: Outcomes) -> float:
        """The limited quantity."""
        return outcomes.cvar(self.alpha)

    def deviation(self, outcomes: Outcomes) -> float:
        """The standard error of `measure`, times the square root of the number of episodes."""
        return outcomes.cvar_deviation(self.alpha)


class MeanRisk(Risk):
    """E[C] <= limit, the constraint of ordinary safe RL."""

    kind = "mean"

    @property
    def slope(self) -> float:
        """One, with xi at minus infinity."""
        return 1.0

    def measure(self, outcomes: Outcomes) -> float:
        """E[C]."""
        return outcomes.mean_risk

    def deviation(self, outcomes: Outcomes) -> float:
        """The standard deviation of C."""
        return math.sqrt(outcomes.risk_variance * outcomes.count / outcomes.effective_count)


class NoRisk(Risk):
    """Minimise E[G] alone."""

    kind = "none"


RISKS: dict[str, type[Risk]] = {risk.kind: risk for risk in (Risk, MeanRisk, NoRisk)}
