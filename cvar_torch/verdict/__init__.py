"""The sequential verdict on a policy, from episodes that neither trained nor picked it."""

from cvar_torch.verdict.assessment import Assessment, assess
from cvar_torch.verdict.bounds import ceiling, expected_width
from cvar_torch.verdict.caps import check_outcomes, known_cap
from cvar_torch.verdict.evidence import Evidence
from cvar_torch.verdict.findings import Finding, within
from cvar_torch.verdict.sequence import ample, can_go_on

__all__ = [
    "Assessment",
    "Evidence",
    "Finding",
    "ample",
    "assess",
    "can_go_on",
    "ceiling",
    "check_outcomes",
    "expected_width",
    "known_cap",
    "within",
]
