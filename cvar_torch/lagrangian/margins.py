"""How far inside a limit a policy must be for the verdict to find it so."""

import math
from typing import NamedTuple

from cvar_torch.importance import Shift
from cvar_torch.limits import Limit
from cvar_torch.risk.outcomes import Outcomes
from cvar_torch.verdict import expected_width

LEAST_WIDTH = 1.8
"""An upper bound lies at least this many standard errors above its estimate."""
MARGIN_COST = 0.002
"""Where the budget allows, a verdict is so large that its margins cost this share of E[G]."""
COST_ERROR = 0.01
"""It is also large enough for the standard error of E[G] to be this share of it."""


def cost_size(mean: float, spread: float) -> float:
    """What a relative difference in E[G] is relative to, even where E[G] is near 0."""
    return max(abs(mean), 0.3 * spread)


def episodes_for_cost(spread: float, size: float) -> float:
    """How many episodes bring the standard error of E[G] down to `COST_ERROR` of its `size`."""
    return (spread / (COST_ERROR * size)) ** 2


class Margin(NamedTuple):
    """A margin, in the units of the limit's statistic."""

    width: float
    """From the verdict's estimate to its upper bound. With less, it more likely fails than not."""
    total: float
    """The width, and room for the errors of the verdict and of the policy's own estimate."""


def margin(
    limit: Limit,
    like: Outcomes | None,
    episodes: float,
    deviation: float,
    own_error: float,
    safety: float,
    cap: float | None = None,
    shift: Shift | None = None,
) -> Margin:
    """For a verdict on `episodes` episodes, with `safety` standard errors to spare.

    `like` are episodes of much the same policy. `deviation` is the best estimate of one episode's,
    and `own_error` is the standard error with which the policy's statistic is known.
    """
    root = math.sqrt(episodes)
    width = LEAST_WIDTH * deviation / root
    if like is not None:
        foreseen = expected_width(limit, like, int(episodes), cap, shift)
        width += max(foreseen - LEAST_WIDTH * limit.deviation(like) / root, 0.0)
    return Margin(width, width + safety * math.hypot(deviation / root, own_error))
