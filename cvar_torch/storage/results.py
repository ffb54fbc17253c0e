"""The records in `result.json` and `distribution.json`, and the state of a verdict."""

from dataclasses import fields
from typing import Any

import numpy as np

from cvar_torch.risk.outcomes import Outcomes
from cvar_torch.storage import archive
from cvar_torch.storage.files import write_bytes
from cvar_torch.storage.run_folder import VERDICT, RunFolder
from cvar_torch.verdict import Assessment, Evidence

MOST_POINTS = 2000


def describe_assessment(assessment: Assessment) -> dict[str, Any]:
    """An assessment's figures by name."""
    names = [each.name for each in fields(Assessment) if each.name not in ("outcomes", "evidence")]
    return {name: getattr(assessment, name) for name in names} | {
        "limits": [finding.describe() for finding in assessment.limits],
        "scenarios": {name: describe_assessment(x) for name, x in assessment.scenarios.items()},
        "verdict_episodes": (assessment.evidence or assessment).episodes,
        "effective_episodes": assessment.outcomes.effective_count,
        "capped": assessment.outcomes.capped,
        "verdict_capped": assessment.outcomes.capped,
    }


def reusable_evidence(assessment: Assessment) -> Evidence | None:
    """None if the verdict is void."""
    return None if assessment.dependence or assessment.mismatch else assessment.evidence


def save_evidence(run: RunFolder, assessment: Assessment, even_decided: bool = False) -> None:
    """Keep what an undecided verdict can go on from."""
    evidence = reusable_evidence(assessment)
    if evidence is not None and (even_decided or assessment.verdict == "undecided"):
        record = {"evidence": evidence.state_dict()}
        write_bytes(run.path / VERDICT, archive.pack("verdict", record))
    else:
        (run.path / VERDICT).unlink(missing_ok=True)


def load_evidence(run: RunFolder) -> Evidence | None:
    """Undo `save_evidence`."""
    if not run.has(VERDICT):
        return None
    return Evidence.from_state(archive.read("verdict", run.path / VERDICT)["evidence"])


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
