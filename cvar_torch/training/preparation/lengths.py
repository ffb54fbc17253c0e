"""Keeping the first episodes within a budget of steps, before their length is known."""

from cvar_torch import ranks
from cvar_torch.errors import InputError
from cvar_torch.policies import Policy
from cvar_torch.sampling.base import Sampler
from cvar_torch.seeds import derive
from cvar_torch.training.budget import Budget, Work

FIRST_SHARE = 0.1
"""The first episodes may take this share of the budget, and the pilot's as much again."""
MOST_SHARE = 0.6
"""Were they to take more, the checks and the verdict would leave no room for an update."""
ADVICE = (
    "If the task never ends, give env.horizon=N, the steps that make an episode; with "
    "env.discount, later steps count less."
)


def affordable(
    count: int, sampler: Sampler, policy: Policy, budget: Budget, work: Work, seed: int
) -> int:
    """At most `count` episodes. If so many could spend the budget, one is run first to see.

    A budget in which no episode ends is refused, since nothing could be learned from it.
    """
    longest, steps, each = sampler.longest, budget.steps, ranks.size()
    if steps is None or longest is None or 2 * count * longest <= MOST_SHARE * steps:
        return count
    while (left := (steps - work.steps) // each) > 0:
        with sampler.stopped_at(left):
            probe = work.add(sampler.outcomes(policy, each, derive(seed, work.episodes)))
        if probe.capped < probe.count:
            return max(min(count, int(FIRST_SHARE * steps * each / work.steps)), each)
    raise InputError(
        f"No episode of {sampler.name} ended within budget.steps={steps}, so no update could be "
        f"made. {ADVICE} If its episodes are just long, give a larger budget."
    )
