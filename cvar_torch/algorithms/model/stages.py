"""The stages of a run, and how long each lasts."""

from dataclasses import dataclass

import numpy as np

from cvar_torch.algorithms.model.counts import Counts
from cvar_torch.algorithms.steering import BudgetLeft

COVER, REFINE = "cover", "refine"
GROWTH = {COVER: 0.5, REFINE: 0.3}
"""An iteration has this share of the steps before it."""
FIRST_STEPS = 2_000
LARGEST_ITERATION = 0.12
"""As a share of the budget that is left."""
COVER_SHARE, LONGEST_COVER = 0.05, 0.3
"""Covering takes this share of the budget, or up to the second while it finds new pairs."""
AMPLE_TRIES, AMPLE_STEPS = 500, 50_000
"""It needs no more than this many steps for each pair, once it has this many in all."""
FEWEST_REFINED = 4
DISCOVERY = 0.02
"""A batch finds new pairs if it adds this share to those that were tried."""


@dataclass
class Stages:
    """First cover every pair alike; then run the plan, and try the pairs that it rests on."""

    now: str = COVER
    iterations: int = 0
    refined: int = 0
    """The iterations since covering ended."""
    begun: float = 0.0
    """The share of the budget that the pilot took."""
    pairs: int = 0
    """How many have been tried."""
    discovering: bool = False
    """Whether the latest iteration found new pairs, so that a better plan may lie beyond them."""

    @property
    def ripe(self) -> bool:
        """Whether training may end."""
        return self.refined >= FEWEST_REFINED and not self.discovering

    def size(self, counts: Counts, left: BudgetLeft) -> tuple[float, float]:
        """The most steps and episodes of the next iteration."""
        steps = max(GROWTH[self.now] * counts.steps, FIRST_STEPS)
        return min(steps, LARGEST_ITERATION * left.steps), LARGEST_ITERATION * left.episodes

    def advance(self, counts: Counts, before: BudgetLeft, after: BudgetLeft) -> None:
        """Take in an iteration, given the budget that was left before and after it."""
        if self.iterations == 0:
            self.begun = before.used
        self.iterations, self.refined = self.iterations + 1, self.refined + (self.now == REFINE)
        pairs = int(np.count_nonzero(counts.tried))
        self.discovering, self.pairs = pairs > (1 + DISCOVERY) * self.pairs, pairs
        ample = counts.steps >= max(AMPLE_TRIES * pairs, AMPLE_STEPS) and not self.discovering
        due = after.used >= self.begun + (LONGEST_COVER if self.discovering else COVER_SHARE)
        if (ample or due) and counts.ends:
            self.now = REFINE
