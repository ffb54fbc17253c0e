"""The record in `distribution.json`."""

from typing import Any

from cvar_torch.limits import Risk
from cvar_torch.risk.outcomes import Outcomes
from cvar_torch.storage.results import describe_distribution


def describe_distributions(outcomes: Outcomes, risk: Risk) -> dict[str, Any]:
    """The headline cost's distribution and `worst` value. `others` has each further cost's."""

    def described(column: int) -> dict[str, Any]:
        own = outcomes.column(column)
        return {"cost": risk.costs[column], "worst": own.values[-1]} | describe_distribution(own)

    first, *rest = dict.fromkeys(limit.column for limit in (risk.headline, *risk.judged))
    return described(first) | {"others": [described(column) for column in rest]}
