"""What the loop tells an algorithm before each iteration."""

import math
from typing import NamedTuple

from cvar_torch.lagrangian import Target
from cvar_torch.risk.outcomes import Outcomes


class BudgetLeft(NamedTuple):
    """What is left of the whole budget, the verdict's part included."""

    steps: float = math.inf
    episodes: float = math.inf
    used: float = 0.0
    """The share that is spent."""

    def less(self, steps: float, episodes: float) -> "BudgetLeft":
        """What would be left after some more work."""
        share = min(max(steps / max(self.steps, 1), episodes / max(self.episodes, 1)), 1)
        left = max(self.steps - steps, 0), max(self.episodes - episodes, 0)
        return BudgetLeft(*left, self.used + share * (1 - self.used))


class PlannedVerdict(NamedTuple):
    """The verdict that an algorithm has placed its policy for."""

    episodes: int
    like: Outcomes | None
    """Episodes of much the same policy."""


class Steering(NamedTuple):
    """A target for each limit, and the budget."""

    targets: tuple[Target, ...] = ()
    episodes: float = math.inf
    steps: float = math.inf
    """With `episodes`, what training may spend in all."""
    used: float = 0.0
    """The share of that which is spent, counted from the algorithm's start."""
    left: BudgetLeft = BudgetLeft()
    explore: bool = False
    """Whether other routes are still of interest, at the price of an exact gradient."""
    warm: bool = False
    """Whether the policy began as a good one, which a young critic or wide noise would spoil."""

    def total_steps(self, length: float) -> float:
        """What training may spend, if episodes have this length."""
        return min(self.steps, self.episodes * length)
