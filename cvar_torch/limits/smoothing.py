"""A payoff that autograd can differentiate, though it may have a jump."""

from typing import Any

from cvar_torch.limits.payoff import Payoff
from cvar_torch.risk.outcomes import Outcomes, positive_spread

BANDWIDTH = 0.5
"""A jump is spread over this many standard deviations, times the episodes' number to the -1/5."""


def smoothed(payoff: Payoff, spent: Any, outcomes: Outcomes) -> Any:
    """f of a tensor of sums, with a logistic step for the jump. `outcomes` summarises the sums.

    Only the gradient should come from this. A multiplier that follows the true probability
    keeps the limit whatever the smoothing.
    """
    value = payoff._replace(jump=0.0)(spent)
    if not payoff.jump:
        return value
    own = outcomes.column(payoff.column)
    # Where nothing comes near the knot, the step widens until the nearest episodes feel it.
    gap = float(abs(own.values - payoff.knot).min())
    width = BANDWIDTH * positive_spread(own.risk_variance, own.mean_risk) * own.count**-0.2
    return value + payoff.jump * ((spent - payoff.knot) / max(width, gap)).sigmoid()
