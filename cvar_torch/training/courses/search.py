"""The search over xi.

For a fixed xi the constraint is an ordinary expectation, and has no duality gap. But a policy
piles C up just under the xi that it was trained for, so many a xi is a local optimum. Each
window of xi therefore gets a short run of its own, and the best is trained to the end.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from cvar_torch.arrays import Floats

WINDOW_RATIO = 1.35
"""Windows widen by this factor with their distance from the limit."""
WINDOWS = 14
MOST_TRIALS = 12
PATIENCE = 2
"""A direction is given up after this many windows in a row that are clearly worse."""
CLEARLY_WORSE = 0.005

Window = tuple[float, float]
Score = tuple[float, float]
"""(0, cost) for a run inside the limit and (1, risk) for one outside: the smaller the better."""
NO_SCORE: Score = (2.0, 0.0)


def windows(values: Floats, pivot: float) -> list[Window]:
    """Group the values of C at or below `pivot` into windows, in ascending order."""
    values = values[values <= pivot + 1e-9 * abs(pivot)]
    if len(values) == 0:
        return []
    gap = np.maximum(pivot - values, 1e-300)
    index = np.minimum(np.log(gap[0] / gap) // math.log(WINDOW_RATIO), WINDOWS)
    return [(float(values[index == i][0]), float(values[index == i][-1])) for i in np.unique(index)]


@dataclass
class Search:
    """Walks outwards from the first run's xi, in each direction while that may still pay."""

    best: Score = NO_SCORE
    trials: int = 0
    ahead: list[list[Window]] = field(default_factory=list)
    """The windows still to try in each direction, nearest first."""
    misses: int = 0
    planned: bool = False
    earlier: int = 0
    """The trials that went to other limits."""

    def plan(self, values: Floats, pivot: float, xi: float, tried: bool) -> None:
        """List the windows on either side of `xi`, less `xi` alone if that was `tried`."""
        near = 1e-3 * abs(pivot - xi)
        others = [
            w for w in windows(values, pivot) if not tried or w[0] < xi - near or w[1] > xi + near
        ]
        self.ahead = [[w for w in others if w[1] >= xi], [w for w in others[::-1] if w[1] < xi]]
        self.planned = True

    def record(self, score: Score, size: float) -> bool:
        """Take a trial's score, and say if it is the best. `size` is a typical cost."""
        self.trials += 1
        worse = score > (self.best[0], self.best[1] + CLEARLY_WORSE * size)
        self.misses = self.misses + 1 if worse and self.best[0] == 0 else 0
        better = score < self.best
        self.best = min(self.best, score)
        return better

    def turn(self) -> None:
        """Go on to another limit's xi."""
        self.ahead, self.misses, self.planned, self.earlier = [], 0, False, self.trials - 1

    def next_window(self) -> Window | None:
        """The window to try next, or None when the search is over."""
        while self.ahead and (not self.ahead[0] or self.misses >= PATIENCE):
            self.ahead, self.misses = self.ahead[1:], 0
        if not self.ahead or self.trials - self.earlier >= MOST_TRIALS:
            return None
        return self.ahead[0].pop(0)
