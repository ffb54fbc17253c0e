"""What the loop tells an algorithm before each iteration."""

import math
from typing import NamedTuple

from cvar_torch.risk.outcomes import Outcomes


class Target(NamedTuple):
    """Where to take one limit."""

    aim: float
    """The value that lambda steers the statistic to: the limit, or a little inside it."""
    low: float = -math.inf
    high: float = math.inf
    """xi is projected onto `[low, high]`."""
    unsearched: bool = False
    """Whether one run has to find the tail by itself, with no search over xi to fall back on."""


class Room(NamedTuple):
    """What is left of the whole budget, the verdict's part included."""

    steps: float = math.inf
    episodes: float = math.inf
    used: float = 0.0
    """The share that is spent."""

    def less(self, steps: float, episodes: float) -> "Room":
        """What would be left after some more work."""
        share = min(max(steps / max(self.steps, 1), episodes / max(self.episodes, 1)), 1)
        left = max(self.steps - steps, 0), max(self.episodes - episodes, 0)
        return Room(*left, self.used + share * (1 - self.used))


class Verdict(NamedTuple):
    """The verdict that an algorithm has placed its policy for."""

    episodes: int
    like: Outcomes | None
    """Episodes of much the same policy."""


class Steering(NamedTuple):
    """A target for each limit, and what training may spend in all."""

    targets: tuple[Target, ...] = ()
    episodes: float = math.inf
    steps: float = math.inf
    progress: float = 0.0
    """The share of the training budget that is spent."""
    room: Room = Room()
    explore: bool = False
    """Whether other routes are still of interest, at the price of an exact gradient."""
    used: float = 0.0
    """As `progress`, but a limit on iterations does not count."""
