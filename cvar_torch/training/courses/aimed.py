"""The course where steps are dear: lambda aims inside the limits while the policy learns."""

from collections.abc import Sequence

from cvar_torch.lagrangian import Target
from cvar_torch.training.blocks import Block
from cvar_torch.training.budget import Spending
from cvar_torch.training.courses.selected import Selected

FULL_MARGIN_FROM = 0.6
"""The aim moves inside over this share of a run. An early policy's margin is far too wide."""


class Aimed(Selected):
    """Its last policy has its margin, so a budget too small for selection can do without."""

    def target(self, place: int) -> Target:
        """Only part of the margin early on, and xi no higher than the aim.

        The statistic is at least xi, so above the aim no lambda could bring it there.
        """
        target, limit = super().target(place), self.constraints[place].limit
        if self.exploring:
            due = min(self.algorithm.clock.progress / FULL_MARGIN_FROM, 1.0) ** 2
            target = target._replace(aim=target.aim + (1 - due) * self.offsets[place])
        grid = self.algorithm.sampler.grid(limit.column)
        if grid and 0 <= target.aim < target.high <= limit.bound:
            return target._replace(high=target.aim // grid * grid)
        return target

    def aim_while_converging(self, margins: Sequence[float], spending: Spending) -> None:
        """As while steering."""
        self.aim_while_steering(self.previous, margins)

    def aim_while_steering(self, block: Block, margins: Sequence[float]) -> None:
        """At the margin that the policy would need if its tail were shrunk to fit the limit.

        The wide tail of one that is outside asks for a margin that would wind lambda up.
        """
        for place, (means, constraint) in enumerate(block.each(self.constraints)):
            limit, mean, share = constraint.limit, constraint.scales.mean, 1.0
            if limit.has_threshold and means.risk > limit.bound:
                share = (limit.bound - mean) / (means.risk - mean) if mean < limit.bound else 0.0
            self.aim(place, (share * margins[place] + self.offsets[place]) / 2)
