"""What every kind of limit answers for."""

import math
import warnings
from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from typing import Any, ClassVar

from cvar_torch import checks
from cvar_torch.arrays import Floats
from cvar_torch.envs.totals import SUM, TOTALS, Series
from cvar_torch.errors import InputError
from cvar_torch.limits.payoff import Payoff
from cvar_torch.risk.outcomes import Outcomes, positive_spread

USUAL_ALPHA = 0.95


def check_alpha(alpha: float, key: str = "risk.alpha") -> float:
    """Refuse a level outside (0, 1), and warn of one that looks like a tail mass."""
    try:
        alpha = checks.number(key, alpha, above=0, below=1)
    except InputError as error:
        raise InputError(f"{error} It is the confidence level: 0.95 means the worst 5%.") from None
    if alpha < 0.5:
        warnings.warn(
            f"{key}={alpha:g} means the worst {100 * (1 - alpha):g}% of episodes. "
            f"For the worst {100 * alpha:g}%, set {key}={1 - alpha:g}.",
            stacklevel=2,
        )
    return alpha


@dataclass(frozen=True, kw_only=True)
class Limit(ABC):
    """A bound on a statistic of one risk cost's total over an episode.

    The statistic is `weight * E payoff(sum)`, or with a threshold `xi + weight * (E payoff - xi)`.
    Gradients allow a further constant, but the exact solver and `model_cvar` do not. Methods that
    take `Outcomes` take those of all costs, and pick their own.
    """

    cost: str | None = None
    """The cost's name; None for the environment's one risk cost C."""
    limit: float | None = None
    cap: float | None = None
    """A value that the sum never exceeds. With one, bounds hold at every sample size."""
    total: str = SUM
    """What an episode's steps come to: their `sum`, their `peak` or the deepest `drawdown`."""
    column: int = 0
    """The cost's place among those that are sampled. The `Risk` that lists the limit sets it."""

    kind: ClassVar[str]
    has_threshold: ClassVar[bool] = False
    """Whether the payoff depends on a threshold xi, which training has to find."""
    price: ClassVar[float | None] = None
    """A fixed lambda, in spreads of G for each spread of the cost; None if it is learned."""

    def checked(self, key: str) -> "Limit":
        """This limit, once its settings are found sound. Messages name them under `key`."""
        if self.cost is not None and not isinstance(self.cost, str):
            raise InputError(f"{key}.cost must be the name of a cost, not {self.cost!r}.")
        checks.choice(f"{key}.total", self.total, TOTALS)
        if self.limit is None:
            raise InputError(f"{key}.limit is not set. Give it, as in {{cost:delay,limit:13}}.")
        checks.number(f"{key}.limit", self.limit)
        if self.cap is not None:
            checks.number(f"{key}.cap", self.cap)
        return self

    def settings(self) -> dict[str, Any]:
        """What a user gives to get this limit."""
        names = [field.name for field in fields(self) if field.name != "column"]
        names = [name for name in names if name != "total" or self.total != SUM]
        return {"kind": self.kind} | {name: getattr(self, name) for name in names}

    @property
    def series(self) -> Series:
        """The total that it is on."""
        return Series(self.total, self.cost)

    @property
    @abstractmethod
    def label(self) -> str:
        """The statistic in words, such as `mean damage`."""

    @property
    def cost_name(self) -> str:
        """What messages call the cost's total."""
        return self.series.name or "C"

    @property
    def bound(self) -> float:
        """`limit`; infinite if there is none."""
        return math.inf if self.limit is None else float(self.limit)

    @property
    def level(self) -> float:
        """The quantile of the cost at which the tail that matters begins."""
        return USUAL_ALPHA

    @property
    def rarity(self) -> float:
        """One in about this many episodes tells anything of the statistic."""
        return 1.0

    @property
    def weight(self) -> float:
        """The rate at which the statistic grows with the payoff's expectation."""
        return 1.0

    @abstractmethod
    def payoff(self, xi: float) -> Payoff:
        """What a step's share of the statistic is taken from."""

    @abstractmethod
    def at(self, outcomes: Outcomes, xi: float) -> tuple[float, float]:
        """The statistic with the threshold held at `xi`, and one episode's variance."""

    @abstractmethod
    def last_decisive(self, outcomes: Outcomes) -> float | None:
        """The largest amount spent that a decision can depend on; None if none can."""

    def measure(self, outcomes: Outcomes) -> float:
        """The statistic."""
        return self.at(outcomes, math.nan)[0]

    def deviation(self, outcomes: Outcomes) -> float:
        """The standard error of `measure`, times the square root of the number of episodes."""
        return math.sqrt(self.at(outcomes, math.nan)[1])

    @abstractmethod
    def pivot(self, outcomes: Outcomes) -> float:
        """The xi at which `scores` bounds the statistic most tightly."""

    def scores(self, sums: Floats, xi: float) -> tuple[float, Floats]:
        """An offset and a score for each sum. The statistic is at most offset + E score."""
        return xi, self.weight * (self.payoff(xi)(sums) - xi)

    def informative(self, outcomes: Outcomes, weighted: bool) -> float:
        """The effective number of the episodes that `measure` rests on."""
        return outcomes.effective_count

    def exact_lower(self, outcomes: Outcomes, error_rate: float) -> float | None:
        """A lower bound from few unweighted episodes, valid at all sizes at once, if any."""
        return None

    def unit(self, pilot: Outcomes) -> float:
        """A typical difference in the statistic, from episodes of an untrained policy."""
        own = pilot.column(self.column)
        return positive_spread(own.risk_variance, own.mean_risk)

    def moments(self, outcomes: Outcomes) -> tuple[float, float]:
        """The mean and standard deviation of the cost, in the statistic's units."""
        own = outcomes.column(self.column)
        if own.count == 1:
            return float(own.values[0]), 0.0
        return own.mean_risk, own.risk_variance**0.5

    def large_violation(self, psi: float, xi: float, aim: float, unit: float) -> float:
        """How far off the aim counts as far, given the estimates and `unit`."""
        return min(unit, (abs(psi) + abs(aim)) / 2 + 0.1 * unit)
