"""How many episodes selection and the verdict would like."""

import math
from collections.abc import Sequence

from cvar_torch.algorithms import Algorithm
from cvar_torch.lagrangian import Constraint
from cvar_torch.lagrangian.margins import MARGIN_COST, episodes_for_cost
from cvar_torch.sampling.steps.rollout import StepSampler
from cvar_torch.training.blocks import Block, LimitMeans

FEWEST_SELECTING = 200
"""Selection needs this many tail episodes. With fewer, training itself aims inside the limits."""
MARGIN = 4.5
"""About how many standard errors of the verdict a returned policy lies inside the limit."""


def can_skip_selection(algorithm: Algorithm) -> bool:
    """Whether steps are dear, and the last policy lies where lambda aims."""
    return algorithm.ends_at_aim and isinstance(algorithm.sampler, StepSampler)


def fewest_selecting(algorithm: Algorithm) -> float:
    """With fewer episodes than this, selection is left out."""
    rarities = [limit.rarity for limit in algorithm.risk.limits if limit.limit is not None]
    return FEWEST_SELECTING * max(rarities, default=0.0) * can_skip_selection(algorithm)


def verdict_episodes(block: Block, algorithm: Algorithm, offsets: Sequence[float]) -> float:
    """The size of a verdict whose margins are cheap, and small beside the room there is."""
    scales = algorithm.lagrangian.scales
    size = block.cost_size(scales)
    if not algorithm.constraints:
        return episodes_for_cost(scales.cost_spread, size)
    each = zip(block.each(algorithm.constraints), offsets, strict=True)
    return max(_wanted_episodes(means, c, offset, size) for (means, c), offset in each)


def _wanted_episodes(
    means: LimitMeans, constraint: Constraint, offset: float, cost_size: float
) -> float:
    limit, violation = constraint.limit.bound, constraint.scales.violation
    if means.deviation == 0:
        return 0.0
    if not means.binding:
        room = max(limit - means.risk, 0.0) / 3
    elif not means.out_of_reach and not means.settled(constraint, limit - offset):
        room = 0.02 * violation  # lambda is no guide to the price of risk.
    else:
        cheap = MARGIN_COST * cost_size / max(means.multiplier, 1e-300)
        room = max(min(cheap, 0.05 * violation), (means.risk - limit) / 3)
    return (MARGIN * means.deviation / room) ** 2 if room > 0 else math.inf
