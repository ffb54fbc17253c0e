"""What the evidence says about each limit."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from cvar_torch.limits import Limit
from cvar_torch.risk.bounds import ERROR_RATE
from cvar_torch.verdict.bounds import CAPPED, HEAVY, Bounds
from cvar_torch.verdict.evidence import Evidence

ROUNDING = 1e-9
"""A sum of floats may pass the limit by this relative amount and still count as within it."""
FORECAST_STEP, FORECAST_STEPS = 1.25, 42
"""A forecast tries sizes that grow by this factor, up to about 10,000 times the sample's."""


def within(value: float, limit: float) -> bool:
    """Whether a value is at most the limit, up to rounding."""
    return value <= limit + ROUNDING * abs(limit)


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
    """Why there is no upper bound: `thin tail`, `heavy tail` or `capped episodes`."""
    tail_shape: float | None = None
    """With no cap, the heaviest generalised Pareto shape that the largest episodes allow."""
    more_episodes: int | None = None
    """If undecided, about how many more episodes would decide; None if no number is in sight."""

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


def bounds_of(evidence: Evidence, limit: Limit, cap: float | None) -> Bounds:
    """A limit's bounds from the evidence's episodes."""
    assert evidence.outcomes is not None
    return Bounds(limit, evidence.outcomes, cap, evidence.weight_cap, evidence.gain)


def find(evidence: Evidence, index: int, bounds: Bounds, shared: int) -> Finding:
    """The finding on the evidence's limit at `index`, which is one of `shared` that are judged."""
    limit, outcomes, count = bounds.limit, bounds.outcomes, evidence.count
    value, lower = limit.measure(outcomes), bounds.lower(count, ERROR_RATE / shared)
    if outcomes.capped:
        # What a capped episode would still have cost is unknown.
        return Finding(limit, value, None, None if evidence.falls else lower, None, CAPPED)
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
    if finding.verdict != "undecided" or finding.withheld == CAPPED:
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
