"""How many episodes selection and the verdict get."""

import math
from dataclasses import dataclass

from cvar_torch.limits import Risk
from cvar_torch.sampling.base import Pace
from cvar_torch.training.budget import Budget, Sizes, Work, share_out
from cvar_torch.training.controller import Controller
from cvar_torch.verdict import ample

FEWEST_SELECTING = 200
"""Selection needs this many tail episodes. With fewer, training itself aims inside the limits."""
FEWEST_MEASURED = 100
"""With no limit, a verdict wants at least this many episodes."""


@dataclass
class Sizing:
    """Sizes the end of a run by its latest blocks, and by what is left of its budget."""

    controller: Controller
    risk: Risk
    pace: Pace
    work: Work
    budget: Budget
    training_budget: Budget

    @property
    def length(self) -> float:
        """Of an episode. Selection turns to the cheapest snapshot after a poor last block."""
        block, kept = self.controller.latest, self.controller.snapshots.kept
        cheapest = min((each for each, _ in kept), key=lambda each: each.cost, default=block)
        return (
            max(block.length, cheapest.length) if block.episodes else self.controller.scales.length
        )

    @property
    def wanted(self) -> float:
        """The size of a verdict whose margin costs next to nothing, as far as the pace allows."""
        most = self.pace.verdict_steps / max(self.length, 4.0)
        fewest = ample(self.risk) if self.risk.needs_costs else FEWEST_MEASURED
        return min(max(self.controller.wanted_episodes(), most / 200, fewest), most)

    def sizes(self) -> Sizes:
        """What selection and the verdict get, of the budget that training will leave."""
        left = self.work.episodes_left(self.budget, self.length)
        if not self.controller.finished and math.isfinite(left):
            left -= min(self.work.episodes_left(self.training_budget, self.length), left)
        limits = self.controller.algorithm.risk.limits
        rarities = [limit.rarity for limit in limits if limit.limit is not None]
        optional = self.controller.aims_inside
        fewest = FEWEST_SELECTING * max(rarities, default=0.0) if optional else 0.0
        return share_out(self.wanted, left, fewest)
