"""The values that risk costs are promised never to exceed."""

from collections.abc import Sequence

from cvar_torch.errors import InputError
from cvar_torch.limits import Limit
from cvar_torch.policies import Policy
from cvar_torch.risk.outcomes import Outcomes
from cvar_torch.sampling.base import Sampler

ROUNDING = 1e-6
"""A sum of single-precision floats may pass its cap by this relative amount."""


def known_cap(
    sampler: Sampler, policy: Policy, limits: Sequence[Limit], column: int
) -> float | None:
    """The tightest cap on a cost: the sampler's, or that of any limit on it."""
    caps = [limit.cap for limit in limits if limit.column == column]
    caps.append(sampler.risk_cap(policy, column))
    return min((cap for cap in caps if cap is not None), default=None)


def check_cap(sampler: Sampler, limit: Limit, largest: float, cap: float | None) -> None:
    """Refuse a cap that a finished episode has broken, since a bound built on it is void."""
    if cap is not None and largest > cap + ROUNDING * max(abs(cap), abs(largest)):
        cost = "a risk cost" if limit.cost is None else f"a {limit.cost}"
        raise InputError(
            f"An episode of {sampler.name} had {cost} of {largest:g}, above the stated cap of "
            f"{cap:g}. Correct or remove risk.cap, the limit's cap, or the simulator's risk_cap."
        )


def check_outcomes(sampler: Sampler, limit: Limit, outcomes: Outcomes, cap: float | None) -> None:
    """`check_cap` on a summary. One with capped episodes does not tell which had finished."""
    if not outcomes.capped:
        check_cap(sampler, limit, float(outcomes.column(limit.column).values[-1]), cap)
