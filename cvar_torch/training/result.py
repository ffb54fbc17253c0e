"""What a run ends with."""

from dataclasses import dataclass
from typing import Any

from cvar_torch.policies import Policy
from cvar_torch.training.budget import Work
from cvar_torch.verdict import Assessment


@dataclass(frozen=True)
class Result:
    """A trained policy, and what fresh episodes say about it."""

    policy: Policy
    assessment: Assessment
    binding: bool
    """False if the limit played no part in the end, so that the policy is risk-neutral."""
    converged: bool
    """False if the budget or a monitor ended training."""
    multiplier: float
    """The first limit's last lambda."""
    work: Work
    multipliers: tuple[float, ...] = ()
    """The last lambda of each limit that training obeyed."""
    saturated: tuple[bool, ...] = ()
    """For each of those, whether lambda ended at its maximum."""
    least_risky: bool = False
    """Whether selection found no policy inside the limits, and took the nearest."""
    algorithm: str = ""
    """The name of the algorithm that ran."""
    reason: str = ""
    """Why `auto` picked it; empty if it was asked for."""
    review: dict[str, Any] | None = None
    """The environment's own account. On a history, it has the figures that can be expected."""
    stopped: bool = False
    """Whether a monitor ended training."""
    untrained: bool = False
    """Whether the policy is the one that the run began with."""
