"""What the checks of an environment may spend before a run, and what they have spent.

The clock shortens a check only under a budget of seconds. All else is counted.
"""

import math
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

SHARE = 0.05
"""The checks aim at this share of a run's steps, and of its seconds."""
RESETS_PER_EPISODE = 20
"""The checks may reset a spare copy this often for each episode that a run can afford."""


class Usage(NamedTuple):
    """What some checks in another process spent, and left undone."""

    steps: int
    shortened: bool
    unfinished: tuple[str, ...]


@dataclass
class Allowance:
    """Checks shorten their trials to fit. The few steps that they cannot do without may pass it."""

    steps: float = math.inf
    seconds: float = math.inf
    taken: int = 0
    step_seconds: float = 0.0
    """The least time that a step was seen to take, where copies take their steps in turn."""
    budgeted: bool = False
    """Whether a run is to pay for the checks."""
    bill: tuple[int, float] = (0, 0.0)
    """The steps and seconds that it pays."""
    episodes: float = math.inf
    """The most of the whole run or evaluation."""
    shortened: bool = False
    """Whether the trials were shorter than usual."""
    unfinished: dict[str, bool] = field(default_factory=dict)
    """A sentence on each suspicion that was not followed to its end, and whether it was said."""

    def fit(self, steps: float | None, seconds: float | None, episodes: float | None) -> None:
        """Be this process's part of a run with this budget."""
        self.steps, self.seconds = SHARE * (steps or math.inf), SHARE * (seconds or math.inf)
        self.episodes, self.budgeted = episodes or math.inf, True

    @property
    def left(self) -> float:
        """The steps that remain."""
        return max(self.steps - self.taken, 0.0)

    def shared(self, parts: int) -> "Allowance":
        """That of each of so many copies that are checked side by side."""
        episodes = self.episodes / parts
        return Allowance(self.steps / parts, self.seconds, self.taken // parts, episodes=episodes)

    def usage(self, since: int) -> Usage:
        """What has been spent beyond so many steps."""
        return Usage(self.taken - since, self.shortened, tuple(self.unfinished))

    def add(self, usage: Usage) -> None:
        """Count what was spent of a `shared` allowance."""
        self.taken += usage.steps
        self.shortened |= usage.shortened
        self.unfinished = dict.fromkeys(usage.unfinished, False) | self.unfinished

    def resets(self, length: int) -> float:
        """How often a spare copy may be reset, if episodes take about `length` steps."""
        return RESETS_PER_EPISODE * min(self.episodes, self.steps / SHARE / length)

    def warn_of_unfinished(self) -> None:
        """Say what the checks have left open, once."""
        new = [sentence for sentence, said in self.unfinished.items() if not said]
        self.unfinished = dict.fromkeys(self.unfinished, True)
        for sentence in new:
            warnings.warn(sentence, stacklevel=2)

    def pace(self, step_seconds: float) -> None:
        """Allow no more steps than fit into the seconds, at this many for each."""
        self.steps = min(self.steps, self.seconds / max(step_seconds, 1e-9))

    @contextmanager
    def billing(self, timed: bool = True) -> Iterator[None]:
        """Bill the checks of a block to the run. They are not `timed` if its clock is running."""
        start, taken = time.monotonic(), self.taken
        yield
        if self.budgeted:
            seconds = time.monotonic() - start if timed else 0.0
            self.bill = self.bill[0] + self.taken - taken, self.bill[1] + seconds
