"""The records in `result.json` and `distribution.json`."""

from dataclasses import fields
from typing import TYPE_CHECKING, Any

import numpy as np

from cvar_torch.risk.outcomes import Outcomes

if TYPE_CHECKING:
    from cvar_torch.training.verdict import Assessment

MOST_POINTS = 2000


def describe_assessment(assessment: "Assessment") -> dict[str, Any]:
    """An assessment's figures by name."""
    names = [field.name for field in fields(assessment) if field.name != "outcomes"]
    return {name: getattr(assessment, name) for name in names} | {
        "verdict_episodes": assessment.episodes,
        "effective_episodes": assessment.outcomes.effective_count,
        "capped": assessment.outcomes.capped,
        "verdict_capped": assessment.outcomes.capped,
    }


def describe_distribution(outcomes: Outcomes) -> dict[str, Any]:
    """The distribution of C. Neighbours are merged into their means, least so in the tail."""
    values, shares = outcomes.values, outcomes.weights / outcomes.mass
    if len(values) > MOST_POINTS:
        tail = np.maximum(np.cumsum(shares[::-1])[::-1], 1e-12)
        place = (1 - tail) + np.log(tail) / min(np.log(tail[-1]), -1.0)
        group = np.floor(np.maximum(place, 0) * (MOST_POINTS / 2 - 1))
        first = np.flatnonzero(np.diff(group, prepend=-1))
        sums, shares = np.add.reduceat(shares * values, first), np.add.reduceat(shares, first)
        values, shares = sums[shares > 0] / shares[shares > 0], shares[shares > 0]
    return {"values": values.tolist(), "probabilities": shares.tolist()}
