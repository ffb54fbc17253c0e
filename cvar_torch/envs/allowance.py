"""What the checks of an environment may spend before a run, and what they have spent."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

SHARE = 0.05
"""The checks aim at this share of a run's steps, and of its seconds."""
USUAL_SECONDS = 10.0
"""What they aim at where there is no budget, as in an evaluation."""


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

    def fit(self, steps: float | None, seconds: float | None) -> None:
        """Be this process's part of a run with this budget."""
        self.steps, self.seconds = SHARE * (steps or math.inf), SHARE * (seconds or math.inf)
        self.budgeted = True

    @property
    def left(self) -> float:
        """The steps that remain."""
        return max(self.steps - self.taken, 0.0)

    def shared(self, parts: int) -> "Allowance":
        """That of each of so many copies that are checked side by side."""
        return Allowance(self.steps / parts, self.seconds, self.taken // parts)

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
