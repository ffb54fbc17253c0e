"""What the evidence says about each limit."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from cvar_torch.limits import Limit, MeanLimit
from cvar_torch.risk.bounds import ERROR_RATE
from cvar_torch.risk.ties import slack
from cvar_torch.verdict.bounds import CAPPED, DEPENDENT, FAILED, FINAL, HEAVY, UNLIKE, Bounds
from cvar_torch.verdict.evidence import Evidence

NO_RARE_GAIN, NO_REFUND = "no rare gain", "no refund"
"""What a lower bound may have to assume."""
FORECAST_STEP, FORECAST_STEPS = 1.25, 42
"""A forecast tries sizes that grow by this factor, up to about 10,000 times the sample's."""


CAP_DOUBLINGS, CAP_HALVINGS = 40, 8
"""The search for a deciding cap widens up to so many times, and then narrows."""


def within(value: float, limit: float) -> bool:
    """Whether a value is at most the limit, up to rounding."""
    return value <= limit + slack(limit)


@dataclass(frozen=True)
class Finding:
    """The verdict on one limit."""

    limit: Limit
    value: float
    upper: float | None
    lower: float | None
    """Its error rate is shared among the limits, since any one of them can give `not_met`."""
    bound: str | None
    """`finite-sample` or `asymptotic`; None where there is no upper bound."""
    withheld: str | None = None
    """Why there is no upper bound: `thin tail`, `heavy tail`, `capped episodes`,
    `failed episodes`, `dependent episodes` or `replay differs`."""
    tail_shape: float | None = None
    """With no cap, the heaviest generalised Pareto shape that the largest episodes allow."""
    more_episodes: int | None = None
    """If undecided, about how many more episodes would decide; None if no number is in sight."""
    assumes: str | None = None
    """What the lower bound takes on trust: `no rare gain` or `no refund`."""
    error: float | None = None
    """The standard error of `value`."""
    missed: tuple[float, float] | None = None
    """With no cap: the chance of a loss that the episodes may have missed, and the size at which
    such a loss would break the limit."""
    deciding_cap: float | None = None
    """If undecided with no cap: about the largest cap under which it would be `met`."""

    @property
    def verdict(self) -> str:
        """`met`, `not_met` or `undecided`."""
        if self.upper is not None and within(self.upper, self.limit.bound):
            return "met"
        over = self.lower is not None and not within(self.lower, self.limit.bound)
        return "not_met" if over else "undecided"

    def describe(self) -> dict[str, Any]:
        """The limit's settings and these figures, by name."""
        figures = {name: value for name, value in vars(self).items() if name != "limit"}
        words = {"label": self.limit.label, "verdict": self.verdict}
        return self.limit.settings() | words | figures


def overall(findings: Sequence[Finding]) -> str:
    """`met` if all are, which needs no correction for their number; `not_met` if any is."""
    verdicts = {finding.verdict for finding in findings}
    return next((each for each in ("not_met", "undecided") if each in verdicts), "met")


def find(evidence: Evidence, index: int, bounds: Bounds, shared: int) -> Finding:
    """The finding on the evidence's limit at `index`, which is one of `shared` that are judged."""
    limit, value = bounds.limit, bounds.limit.measure(bounds.outcomes)
    if evidence.dependence is not None:
        return Finding(limit, value, None, None, None, DEPENDENT)
    if evidence.mismatch is not None:
        return Finding(limit, value, None, None, None, UNLIKE)
    lower = bounds.lower(evidence.count, ERROR_RATE / shared)
    assumes = NO_RARE_GAIN if isinstance(limit, MeanLimit) and bounds.floor is None else None
    if not (bounds.outcomes.capped or evidence.failed):
        found = _with_upper(Finding(limit, value, None, lower, None), evidence, index, bounds)
        return replace(found, assumes=None if lower is None else assumes)
    # What a capped episode would still have cost is unknown, and may be negative.
    reason = FAILED if evidence.failed else CAPPED
    if lower is None or (evidence.falls if bounds.refunds is None else bounds.refunds):
        return Finding(limit, value, None, None, None, reason)
    assumes = NO_REFUND if bounds.refunds is None else None
    return Finding(limit, value, None, lower, None, reason, assumes=assumes)


def _with_upper(found: Finding, evidence: Evidence, index: int, bounds: Bounds) -> Finding:
    limit, value, lower, count = found.limit, found.value, found.lower, evidence.count
    if math.isfinite(bounds.ceiling):
        upper = bounds.finite([entries[index] for entries in evidence.rounds])
        return Finding(limit, value, max(upper, min(value, bounds.ceiling)), lower, "finite-sample")
    if reason := bounds.withheld(count):
        return Finding(limit, value, None, lower, None, reason, bounds.tail.shape)
    upper = bounds.asymptotic(count, bounds.look_rate(count, evidence.planned))
    # The planned look's bound stands, unless the episodes since have belied it.
    earlier = evidence.at_plan[index] if evidence.at_plan else None
    if earlier is not None and value <= earlier < upper:
        upper = earlier
    return Finding(limit, value, upper, lower, "asymptotic", None, bounds.tail.shape)


def with_forecast(finding: Finding, evidence: Evidence, bounds: Bounds, shared: int) -> Finding:
    """An undecided finding with the episodes it needs, if the next ones are like these."""
    inside = within(finding.value, finding.limit.bound)
    if finding.verdict != "undecided" or finding.withheld in FINAL:
        return finding
    if inside and finding.withheld == HEAVY:
        return finding
    for step in range(1, FORECAST_STEPS + 1):
        count = evidence.count * FORECAST_STEP**step
        if inside:
            given = math.isfinite(bounds.ceiling) or bounds.withheld(count) is None
            upper = bounds.foreseen(count, evidence.planned) if given else None
            foreseen = replace(finding, upper=upper)
        else:
            foreseen = replace(finding, lower=bounds.lower(count, ERROR_RATE / shared))
        if foreseen.verdict != "undecided":
            more = count - evidence.count
            digit = 10 ** max(math.floor(math.log10(more)) - 1, 0)
            return replace(finding, more_episodes=math.ceil(more / digit) * digit)
    return finding


def with_advice(finding: Finding, evidence: Evidence, index: int, bounds: Bounds) -> Finding:
    """A finding with its standard error, and with what a cap would add to it."""
    limit, count = finding.limit, evidence.count
    finding = replace(finding, error=limit.deviation(bounds.outcomes) / math.sqrt(count))
    inside = limit.limit is not None and within(finding.value, limit.bound)
    if math.isfinite(bounds.ceiling) or finding.withheld in FINAL or not inside:
        return finding
    if finding.verdict != "met":
        return replace(finding, deciding_cap=_deciding_cap(evidence, index, bounds))
    chance = min(-math.log(ERROR_RATE) * bounds.weight_cap / count, 1.0)
    start = finding.value if isinstance(limit, MeanLimit) else bounds.xi
    loss = start + max(limit.bound - finding.value, 0.0) / min(chance * limit.weight, 1.0)
    return replace(finding, missed=(chance, loss))


def _deciding_cap(evidence: Evidence, index: int, bounds: Bounds) -> float | None:
    """The betting bound of the same episodes is tried under caps from their largest value up."""
    limit, entries = bounds.limit, [each[index] for each in evidence.rounds]
    low = float(bounds.outcomes.column(limit.column).values[-1])

    def decides(cap: float) -> bool:
        return within(replace(bounds, cap=cap).finite(entries), limit.bound)

    if not decides(low):
        return None
    step = max(abs(low), abs(limit.bound)) or 1.0
    for _ in range(CAP_DOUBLINGS):
        if not decides(low + step):
            break
        low, step = low + step, 2 * step
    for _ in range(CAP_HALVINGS):
        step /= 2
        low += step * decides(low + step)
    digit = 10.0 ** (math.floor(math.log10(abs(low) or 1.0)) - 1)
    rounded = float(f"{math.floor(low / digit) * digit:.2g}")
    return rounded if rounded >= bounds.outcomes.column(limit.column).values[-1] else low
