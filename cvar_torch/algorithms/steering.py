"""What the loop tells an algorithm before each iteration."""

import math
from typing import NamedTuple


class Target(NamedTuple):
    """Where to take one limit."""

    aim: float
    """The value that lambda steers the statistic to: the limit, or a little inside it."""
    low: float = -math.inf
    high: float = math.inf
    """xi is projected onto `[low, high]`."""
    unsearched: bool = False
    """Whether one run has to find the tail by itself, with no search over xi to fall back on."""


class Steering(NamedTuple):
    """A target for each limit, and what training may spend in all."""

    targets: tuple[Target, ...] = ()
    episodes: float = math.inf
    steps: float = math.inf
    progress: float = 0.0
    """The share of the training budget that is spent."""
