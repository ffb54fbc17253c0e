"""What a run is asked for: the limits that training obeys, and those that the verdict judges."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

from cvar_torch import checks
from cvar_torch.envs.totals import SUM, TOTALS
from cvar_torch.errors import InputError
from cvar_torch.limits.base import USUAL_ALPHA, Limit, check_alpha
from cvar_torch.limits.cvar import CVaRLimit
from cvar_torch.limits.least import LeastCVaR
from cvar_torch.limits.mean import MeanLimit
from cvar_torch.risk.outcomes import Outcomes

Names = tuple[str | None, ...]


@dataclass(frozen=True)
class Risk:
    """CVaR_alpha(C) <= limit. `alpha` is the confidence level: 0.95 means the worst 5%.

    Subclasses differ in what training obeys. The figures of each lead with the CVaR of C.
    """

    alpha: float = USUAL_ALPHA
    limit: float | None = None
    cap: float | None = None
    """A value that C never exceeds. With one, the confidence bound holds at every sample size."""
    total: str = SUM
    """C is the `sum` of an episode's risk costs, their `peak` or their deepest `drawdown`."""

    kind: ClassVar[str] = "cvar"
    needs_limit: ClassVar[bool] = True
    _leading: ClassVar[Names] = ()
    _margins: ClassVar[dict[Limit, float]] = {}

    def __post_init__(self) -> None:
        object.__setattr__(self, "alpha", check_alpha(self.alpha))
        checks.choice("risk.total", self.total, TOTALS)
        if self.cap is not None:
            checks.number("risk.cap", self.cap)
        if self.limit is not None:
            object.__setattr__(self, "limit", checks.number("risk.limit", self.limit))
        elif self.needs_limit:
            raise InputError(
                "risk.limit is not set. Give the limit, as in risk.limit=25, "
                "or train without one through risk=none."
            )

    def _obeyed(self) -> Sequence[Limit]:
        return self._judged()

    def _judged(self) -> Sequence[Limit]:
        return [CVaRLimit(alpha=self.alpha, limit=self.limit, cap=self.cap, total=self.total)]

    @property
    def limits(self) -> tuple[Limit, ...]:
        """What training obeys; empty if it minimises E[G] alone."""
        return self._placed(self._obeyed())

    @property
    def judged(self) -> tuple[Limit, ...]:
        """What the verdict judges. One whose `limit` is None is only measured."""
        return self._placed(self._judged())

    @property
    def headline(self) -> CVaRLimit:
        """The CVaR that a run's figures lead with: the first limited one, if any is."""
        judged = self.judged
        first = CVaRLimit(
            **{key: getattr(judged[0], key) for key in ("cost", "column", "cap", "total")}
        )
        return next((limit for limit in judged if isinstance(limit, CVaRLimit)), first)

    @property
    def costs(self) -> Names:
        """The sums to keep, in the order of their columns."""
        own = (name for limit in self._judged() for name in limit.series.columns)
        return tuple(dict.fromkeys([*self._leading, *own]))

    @property
    def needs_costs(self) -> bool:
        """Whether the environment must have the costs, since something depends on them."""
        return bool(self.limits) or any(limit.limit is not None for limit in self.judged)

    def after(self, leading: Names) -> Self:
        """The same request with these costs, such as those that a policy sees, sampled first."""
        other = copy.copy(self)
        object.__setattr__(other, "_leading", tuple(leading))
        return other

    def inside_by(self, margins: Sequence[float] | None) -> Self:
        """The same request with each of `limits` lowered by its margin."""
        other = copy.copy(self)
        if margins is not None:
            object.__setattr__(other, "_margins", dict(zip(self._obeyed(), margins, strict=True)))
        return other

    @property
    def enforced(self) -> float:
        """The first limit that training obeys; infinite if there is none."""
        return self._first.bound if self.limits else math.inf

    @property
    def slope(self) -> float:
        """The first limit's `weight`."""
        return self._first.weight

    def measure(self, outcomes: Outcomes) -> float:
        """The first limit's statistic."""
        return self._first.measure(outcomes)

    def deviation(self, outcomes: Outcomes) -> float:
        """The first limit's `deviation`."""
        return self._first.deviation(outcomes)

    @property
    def _first(self) -> Limit:
        return (self.limits or self.judged)[0]

    def _placed(self, limits: Sequence[Limit]) -> tuple[Limit, ...]:
        costs, margins = self.costs, self._margins
        limits = [replace(x, limit=x.bound - margins[x]) if margins.get(x) else x for x in limits]
        return tuple(replace(limit, column=costs.index(limit.series.name)) for limit in limits)


class MeanRisk(Risk):
    """E[C] <= limit, the constraint of ordinary safe RL."""

    kind = "mean"

    def _obeyed(self) -> Sequence[Limit]:
        return [MeanLimit(limit=self.limit, cap=self.cap, total=self.total)]

    def _judged(self) -> Sequence[Limit]:
        return [*super()._judged(), *self._obeyed()]


class NoRisk(Risk):
    """Minimise E[G] alone."""

    kind = "none"
    needs_limit = False

    def _obeyed(self) -> Sequence[Limit]:
        return []


class LeastRisk(Risk):
    """The least CVaR, and among near ties the least E[G]. A limit is only for the verdict."""

    kind = "least"
    needs_limit = False

    def _obeyed(self) -> Sequence[Limit]:
        return [LeastCVaR(alpha=self.alpha, cap=self.cap, total=self.total)]


@dataclass(frozen=True, init=False)
class Limits(Risk):
    """Any number of limits at once. `alpha`, `limit`, `cap` and `total` are the headline's."""

    listed: tuple[Limit, ...] = ()

    kind = "limits"

    def __init__(self, limits: Sequence[Limit]) -> None:
        object.__setattr__(self, "listed", tuple(limits))
        for name in ("alpha", "limit", "cap", "total"):
            object.__setattr__(self, name, getattr(self.headline, name))

    def _judged(self) -> Sequence[Limit]:
        return self.listed


RISKS: dict[str, type[Risk]] = {risk.kind: risk for risk in (Risk, MeanRisk, NoRisk, LeastRisk)}
