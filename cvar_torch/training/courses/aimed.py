"""The course where steps are dear: lambda aims inside the limits throughout."""

from collections.abc import Sequence

from cvar_torch.lagrangian import Target
from cvar_torch.policies.weights import sharpened
from cvar_torch.training.budget import Spending
from cvar_torch.training.courses.selected import Selected
from cvar_torch.training.selection.evaluation import Candidate

FULL_MARGIN_FROM = 0.3
"""lambda aims at the whole margin from this progress of the clock on. A warm start does at once."""


class Aimed(Selected):
    """Its last policy has its margin, so a budget too small for selection can do without."""

    def target(self, place: int) -> Target:
        """The statistic is at least xi, so above the aim no lambda could bring it there."""
        target, limit = super().target(place), self.constraints[place].limit
        grid = self.algorithm.sampler.grid(limit.column)
        if grid and 0 <= target.aim < target.high <= limit.bound:
            return target._replace(high=target.aim // grid * grid)
        return target

    def nominees(self) -> list[Candidate]:
        """Noise that was there only to be learned from is narrowed further."""
        if not self.algorithm.narrows():
            return super().nominees()
        amount = self.algorithm.sharpnesses()[0]
        return [x._replace(state=sharpened(x.state, amount)) for x in super().nominees()]

    def aim_while_converging(self, margins: Sequence[float], spending: Spending) -> None:
        """An untrained policy's tail is so wide that its whole margin would wind lambda up."""
        share = min(self.algorithm.clock.progress / FULL_MARGIN_FROM, 1.0) ** 2
        share = share if self.snapshots.warm_start is None else 1.0
        for place, needed in enumerate(margins):
            self.aim(place, (share * needed + self.offsets[place]) / 2)
