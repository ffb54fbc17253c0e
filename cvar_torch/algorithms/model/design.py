"""Which problems can be counted, and the levels and phases that their plans need."""

import math
from dataclasses import replace

import numpy as np
from gymnasium import spaces

from cvar_torch import ranks
from cvar_torch.algorithms.support import Problem
from cvar_torch.envs.table import EDGE_TOLERANCE
from cvar_torch.limits import Limit, Risk
from cvar_torch.policies import Levels, Planned, Spec
from cvar_torch.risk.outcomes import Outcomes
from cvar_torch.sampling.base import Episodes, Sampler, pool_ranks
from cvar_torch.sampling.steps.trace import StepTrace

MOST_PAIRS = 250_000
FEWEST_LEVELS, MOST_LEVELS = 10, 100
"""Of a sum that matters, if there is room."""
FEWEST_CELLS, MOST_CELLS = 9, 400
MOST_CHOICES = 400_000
"""Levels are coarsened until states * actions * cells is at most this."""
MOST_ENTRIES, MOST_PHASES = 2_000_000, 64
"""Steps share a phase until a plan's table has at most this many entries."""
HEADROOM = 0.25
"""The levels reach this share further than a limit."""
AT_LIMIT = 0.25
"""If this share of the pilot's episodes have the greatest length, that is a time limit."""


def uncountable(problem: Problem) -> str | None:
    """Why no model of a problem can be counted; None if one can."""
    name, spec = problem.sampler.name, problem.sampler.spec
    if spec.states is None or not isinstance(spec.action_space, spaces.Discrete):
        return (
            f"it needs Discrete observations and actions, and {name} has "
            f"{spec.observation_space} and {spec.action_space}"
        )
    if (pairs := spec.states * spec.actions) > MOST_PAIRS:
        return f"{name} has {pairs:,} pairs of a state and an action, over {MOST_PAIRS:,}"
    return None


def unwritable(problem: Problem) -> str | None:
    """Why a plan cannot be written into the policy that is asked for; None if it can."""
    policy = problem.policy
    if problem.deterministic:
        return "its plan reaches a limit by drawing, which deterministic=true forbids"
    if problem.remembers:
        return "it plans on the present observation alone, so its policy has no memory"
    if problem.budget_aware and (policy is None or isinstance(policy.network, Planned)):
        return None
    return (
        "it writes its own table, so it takes no policy, no policy.budget_aware=false, and no "
        "warm start but from a run of its own"
    )


def unstated_limit(pilot: Episodes) -> int | None:
    """The length at which the environment ends its episodes, if observations do not show it."""
    trace, longest = pilot.trace, int(pilot.length.max())
    assert isinstance(trace, StepTrace)
    state, last = trace.observation.cpu().numpy(), trace.step.cpu().numpy() == longest - 1
    timed = last.sum() >= max(AT_LIMIT * len(pilot.length), 4) and not pilot.capped.any()
    hidden = np.isin(state[last], state[~last]).any()
    return ranks.gather(longest if timed and hidden else None)[0]


def designed(spec: Spec, sampler: Sampler, risk: Risk, pilot: Episodes) -> Spec:
    """The spec with the levels and phases that a plan needs, as far as it can afford them.

    The levels reach every limit even if the pilot never did, as with a rare loss.
    """
    seen, lowest = pool_ranks([pilot.outcomes]), np.min(ranks.gather(pilot.lowest), axis=0)
    highs: dict[int, float] = {}
    for limit in risk.limits:
        if (amount := limit.last_decisive(seen)) is not None:
            high = _top(amount, float(lowest[limit.column]))
            highs[limit.column] = max(high, highs.get(limit.column, 0.0))
    pairs = spec.observation_size * spec.actions
    room = min(max(MOST_CHOICES // pairs, FEWEST_CELLS), MOST_CELLS)
    for most in range(MOST_LEVELS, 2, -1):
        levels = [Levels()] * len(spec.costs)
        for column, high in highs.items():
            low, grid = float(lowest[column]), sampler.grid(column)
            size = min(max(_needed(low, high, grid), FEWEST_LEVELS), most)
            levels[column] = _levels(low, high, grid, int(size))
        levels = sampler.totals.alike(levels)
        if (cells := math.prod(each.size for each in levels)) <= room:
            break
    phases = max(min(spec.horizon or 1, MOST_PHASES, MOST_ENTRIES // (pairs * cells)), 1)
    return replace(spec.with_levels(levels), phases=phases)


def refocused(spec: Spec, limit: Limit, seen: Outcomes, grid: float | None) -> Spec:
    """The spec with a cost's levels moved to the CVaR that was `seen`, if they are far from it.

    No limit tells where they are needed if CVaR is to be least, or its limit is out of reach.
    Those of a warm start may fall short of a new limit.
    """
    levels = list(spec.all_levels)
    old = levels[limit.column]
    low, top = min(old.low + old.width / 2, 0.0), float(old.edges[-1])
    high = _top(max(limit.measure(seen), limit.limit or -math.inf), low)
    needed = max(seen.column(limit.column).var(limit.level), limit.limit or -math.inf)
    if needed > top or 0 < high - low < (top - low) / 2:
        levels[limit.column] = _levels(low, high, grid, old.size)
        levels = spec.totals.alike(levels)
    return spec.with_levels(levels)


def _top(amount: float, low: float) -> float:
    """A sum that can fall matters above its limit too."""
    return max(amount + max(-low, HEADROOM * (amount - low)), 0.0)


def _needed(low: float, high: float, grid: float | None) -> float:
    """The number of multiples of `grid` from `low` to just past `high`."""
    return math.inf if grid is None else math.floor((high - low) / grid + EDGE_TOLERANCE) + 2


def _levels(low: float, high: float, grid: float | None, size: int) -> Levels:
    """The multiples of `grid` if they reach `high`; else wider levels, with 0 amid one of them."""
    if grid is not None and _needed(low, high, grid) <= size:
        return Levels(math.floor(low / grid + EDGE_TOLERANCE) * grid, grid, size)
    width = (high - low or 1.0) / max(size - 2, 1)
    return Levels(-(round(-low / width) + 0.5) * width, width, size)
