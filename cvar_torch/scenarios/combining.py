"""The verdicts and comparisons of several scenarios as one."""

from collections.abc import Mapping
from dataclasses import fields, replace
from statistics import fmean
from typing import Any

from cvar_torch.limits import Risk
from cvar_torch.rules.judging import Comparison, Difference
from cvar_torch.storage.results import describe_assessment
from cvar_torch.verdict import Assessment

Found = tuple[Assessment, Comparison | None, dict[str, Any]]
"""With the record of `result.json`."""
SEVERITY = ("met", "undecided", "not_met")


def together(each: Mapping[str, Found], risk: Risk) -> Found:
    """One evaluation from those of the scenarios. If any comparison failed, its error is kept."""
    found = combined({name: own[0] for name, own in each.items()})
    record = each[str(found.worst_scenario)][2] | describe_assessment(found)
    comparisons = {name: own[1] for name, own in each.items() if own[1] is not None}
    if len(comparisons) < len(each):
        failed = next(own[2]["compare"] for own in each.values() if own[1] is None)
        return found, None, record | {"compare": failed}
    beside = combined_comparison(comparisons, found.worst_scenario)
    return found, beside, record | {"compare": beside.describe(risk)}


def combined(each: Mapping[str, Assessment]) -> Assessment:
    """The worst scenario's assessment, with the mean of all expected costs and the sum of work.

    It is `met` only if all are, which needs no correction for their number. Scenarios share their
    seeds, so the cost's error is the mean of theirs, which holds under any correlation.
    """
    worst = max(each, key=lambda name: _severity(each[name]))
    plain = Assessment(**{x.name: getattr(each[worst], x.name) for x in fields(Assessment)})
    return replace(
        plain,
        expected_cost=fmean(own.expected_cost for own in each.values()),
        expected_cost_error=fmean(own.expected_cost_error for own in each.values()),
        steps=sum(own.steps for own in each.values()),
        episodes=plain.outcomes.count,
        evidence=None,
        scenarios=dict(each),
        worst_scenario=worst,
    )


def combined_comparison(each: Mapping[str, Comparison], worst: str | None) -> Comparison:
    """The difference in the mean cost over all scenarios, and those in risk in the worst one."""
    assert worst is not None
    own = each[worst]
    _, *figures = zip(*(found.differences[0] for found in each.values()), strict=True)
    cost = Difference("mean expected cost", *map(fmean, figures))
    risks = (x._replace(label=f"{x.label} in {worst}") for x in own.differences[1:])
    return replace(
        own,
        assessment=combined({name: found.assessment for name, found in each.items()}),
        differences=(cost, *risks),
        pairs=sum(found.pairs for found in each.values()),
        steps=sum(found.steps for found in each.values()),
    )


def _severity(found: Assessment) -> tuple[int, float]:
    """The verdict, and then the largest share by which an estimate passes its limit."""
    excesses = ((x.value - x.limit.bound) / (abs(x.limit.bound) or 1.0) for x in found.limits)
    return SEVERITY.index(found.verdict), max(excesses, default=found.cvar)
