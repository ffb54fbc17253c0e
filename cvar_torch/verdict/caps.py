"""What is known of a risk cost's range before any episode is run."""

import math
from collections.abc import Sequence

from cvar_torch.envs.table import Table
from cvar_torch.errors import InputError
from cvar_torch.limits import Limit
from cvar_torch.policies import Policy
from cvar_torch.risk.outcomes import Outcomes
from cvar_torch.sampling.base import Sampler
from cvar_torch.sampling.table.kernels import longest_path

ROUNDING = 1e-6
"""A sum of single-precision floats may pass its cap by this relative amount."""


def known_cap(
    sampler: Sampler, policy: Policy, limits: Sequence[Limit], column: int
) -> float | None:
    """The tightest cap on a cost: the sampler's, or that of any limit on it."""
    caps = [limit.cap for limit in limits if limit.column == column]
    caps.append(sampler.risk_cap(policy, column))
    return min((cap for cap in caps if cap is not None), default=None)


def known_floor(sampler: Sampler, column: int) -> float | None:
    """On a table, the least that a cost's sum can be under any policy, at any step."""
    table = getattr(sampler, "given", None)
    if not isinstance(table, Table):
        return None
    if not has_refunds(sampler, column):
        return 0.0
    edges = table.pair_state[table.row_pair], table.next_state
    gains = -table.cost_column(sampler.costs[column])
    floor = -longest_path(*edges, gains, len(table.states), 0, int(table.start))
    return floor if math.isfinite(floor) else None


def has_refunds(sampler: Sampler, column: int) -> bool | None:
    """On a table, whether any step lowers a cost's sum."""
    table = getattr(sampler, "given", None)
    if not isinstance(table, Table):
        return None
    return bool((table.cost_column(sampler.costs[column]) < 0).any())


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
