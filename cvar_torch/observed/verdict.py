"""A verdict from totals in their order. It holds however often it is repeated as they grow."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from cvar_torch.arrays import Floats
from cvar_torch.errors import InputError
from cvar_torch.limits import Limit, Risk
from cvar_torch.observed.changes import DRIFT_RATE, drift
from cvar_torch.risk.dependence import DRIFT, SERIAL, find_dependence
from cvar_torch.risk.outcomes import Outcomes
from cvar_torch.verdict.assessment import Assessment, summed_up
from cvar_torch.verdict.bounds import Bounds
from cvar_torch.verdict.caps import ROUNDING
from cvar_torch.verdict.evidence import Entry, Evidence, Sums
from cvar_torch.verdict.findings import find, with_advice, with_forecast
from cvar_torch.verdict.sequence import statistics

FIRST_ROUND, ROUND_GROWTH = 10, 1.5
"""Rounds end at sizes that no data moves, so a later verdict repeats an earlier one's bets."""
FORESIGHT = 2
"""A round's bet suits a verdict at this many times the size at which the round ends."""
SYMPTOMS = {
    DRIFT: "Some stretch of these episodes is unlike the rest. Judge those since the last change.",
    SERIAL: "These episodes echo earlier ones, as days do in a weekly cycle or a long spell. Make "
    "an episode span the cycle, or judge each kind of day by itself, with env.where.",
}


def assess_observed(totals: Floats, costs: Floats | None, risk: Risk) -> Assessment:
    """`totals` is `[episode, column]` for `risk.costs`. Without `costs`, E[G] is NaN."""
    limits = statistics(risk)
    caps = [_cap(totals, limit, limits) for limit in limits]
    evidence = replace(evidence_of(totals, costs, limits), dependence=dependence(totals, limits))
    assert evidence.outcomes is not None
    shared, findings = max(sum(limit.limit is not None for limit in limits), 1), []
    for index, (limit, cap) in enumerate(zip(limits, caps, strict=True)):
        bounds = Bounds(limit, evidence.outcomes, cap)
        finding = with_forecast(find(evidence, index, bounds, shared), evidence, bounds, shared)
        findings.append(with_advice(finding, evidence, index, bounds))
    found = replace(summed_up(evidence, findings, risk, Evidence("")), evidence=None)
    if costs is None:
        return replace(found, expected_cost=math.nan, expected_cost_error=math.nan)
    return found


def evidence_of(
    totals: Floats, costs: Floats | None, limits: Sequence[Limit], bets: bool = True
) -> Evidence:
    """As if a verdict with no plan had drawn these episodes. Only a cap makes use of `bets`."""
    outcomes = Outcomes.of(np.zeros(len(totals)) if costs is None else costs, totals)
    rounds = tuple(_rounds(totals, limits)) if bets else ()
    return Evidence("", outcomes=outcomes, rounds=rounds, episodes=len(totals))


def _cap(totals: Floats, limit: Limit, limits: Sequence[Limit]) -> float | None:
    """The tightest that is given for a limit's cost. A bound on a broken one would be void."""
    caps = [each.cap for each in limits if each.column == limit.column and each.cap is not None]
    own = totals[:, limit.column]
    if caps and own.max() > min(caps) + ROUNDING * abs(min(caps)):
        raise InputError(
            f"Episode {own.argmax() + 1:,} had a {limit.cost or 'risk cost'} of {own.max():g}, "
            f"above the stated cap of {min(caps):g}. Correct or remove the cap."
        )
    return min(caps, default=None)


def _rounds(totals: Floats, limits: Sequence[Limit]) -> Iterator[tuple[Entry, ...]]:
    """The episodes before a round fix its thresholds and its bets."""
    for start, end in pairwise(_round_ends(len(totals))):
        pilot, entries = Outcomes.of(np.zeros(start), totals[:start]), []
        for limit in limits:
            xi = limit.pivot(pilot)
            seen = Sums.of(limit.scores(totals[start:end, limit.column], xi)[1])
            entries.append(Entry(xi, 1.0, Sums.like(limit, pilot, xi, FORESIGHT * end), seen))
        yield tuple(entries)


def _round_ends(count: int) -> list[int]:
    """Up to the first that holds so many episodes."""
    ends = [FIRST_ROUND]
    while ends[-1] < count:
        ends.append(math.ceil(ROUND_GROWTH * ends[-1]))
    return ends


def dependence(totals: Floats, limits: Sequence[Limit]) -> str | None:
    """Why the episodes are not independent draws, and the cure. More episodes never undo it."""
    names = {limit.column: limit.series.name or "risk cost" for limit in limits}
    for column, name in names.items():
        if found := drift(totals[:, column], DRIFT_RATE / len(names)):
            alarm, upwards = found
            return (
                f"The {name} drifts {'up' if upwards else 'down'} from about episode "
                f"{alarm.began:,}, which was clear by episode {alarm.noticed:,}. Judge the "
                "episodes since the change by themselves."
            )
    # These tests hold for one look, so they are made only where a round ends.
    looks = (totals[:end, list(names)] for end in _round_ends(len(totals)) if end <= len(totals))
    symptom = next(filter(None, map(find_dependence, looks)), None)
    return symptom and SYMPTOMS[symptom]
