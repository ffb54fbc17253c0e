"""What the exact solver returns."""

from dataclasses import dataclass

from cvar_torch.envs.table import TablePolicy
from cvar_torch.errors import InputError


class NeverEndsError(InputError):
    """An episode may go on for ever, so its sums have no value."""


@dataclass(frozen=True)
class Bracket:
    """Figures with the risk costs rounded down and up to multiples of `step`, as (low, high).

    If `guaranteed`, the true figures lie within. That holds for optima, and for a policy that
    ignores `spent`. Any other policy reads the rounded `spent` here and may act otherwise on the
    true one, so its pairs only indicate the error. An infeasible optimum costs infinity.
    """

    step: float
    expected_cost: tuple[float, float]
    cvar: tuple[float, float]
    """The policy's CVaR in an `Evaluation`, and the least CVaR in a `Solution`."""
    guaranteed: bool


@dataclass(frozen=True)
class Evaluation:
    """A policy's values: exact, unless a `bracket` says that risk costs were rounded up."""

    expected_cost: float
    mean_risk: float
    var: float
    cvar: float
    expected_steps: float
    bracket: Bracket | None = None


@dataclass(frozen=True)
class Solution:
    """The cheapest policy within a CVaR limit or, if none is, the cheapest of least CVaR."""

    feasible: bool
    expected_cost: float
    cvar: float
    threshold: float
    """The xi at which the policy was found; its VaR if the limit does not bind."""
    policy: TablePolicy
    risk_neutral_cost: float
    risk_neutral_cvar: float
    least_cvar: float
    by_threshold: dict[float, float]
    """The least cost at each xi that was solved, infinite where xi cannot meet the limit."""
    bracket: Bracket | None = None
    """Present if risk costs were rounded, in which case the other fields have them rounded up."""


@dataclass(frozen=True)
class MeanSolution:
    """The cheapest policy within a limit on E[C] or, if none is, the cheapest of least E[C]."""

    feasible: bool
    expected_cost: float
    mean_risk: float
    policy: TablePolicy
    risk_neutral_cost: float
    least_mean_risk: float


@dataclass(frozen=True)
class LimitValues:
    """A policy's values, with one entry for each limit in the order given."""

    expected_cost: float
    expected_steps: float
    values: tuple[float, ...]
    """The statistic that each limit is on."""
    kept: tuple[bool, ...]
    """Whether it is within its limit, up to rounding."""
    var: tuple[float | None, ...]
    """VaR, where the statistic is a CVaR."""
    mean_risk: tuple[float, ...]
    """The mean of each limit's cost."""
    interpolated: dict[str | None, float]
    """The step of each cost that had to be put on a grid. The values are exact if none had."""


@dataclass(frozen=True)
class LimitsSolution:
    """The cheapest policy within several limits.

    If they conflict, `policy` keeps each one that it can beside those listed before it. If a
    single limit cannot be met, `policy` is the cheapest of those that come closest.
    """

    feasible: bool
    expected_cost: float
    policy: TablePolicy
    found: LimitValues
    """The values of `policy`."""
    risk_neutral: LimitValues
    """Those of the cheapest policy of all."""
    conflict: tuple[int, ...] = ()
    """The places of limits that no policy keeps together, though it could without any one."""
    least: float | None = None
    """If `conflict` is one limit, the least value that any policy has for it."""
