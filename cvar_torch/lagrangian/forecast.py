"""What usually remains of each cost at each step of an episode."""

import numpy as np
import torch
from torch import nn

from cvar_torch import ranks
from cvar_torch.limits.charges import Remainder
from cvar_torch.sampling.base import Episodes

KNOTS = 33
"""The forecast is linear between this many steps, since that of each single step is noisy."""
FORGOTTEN = 0.5
"""The forecast ends at the step that fewer than this many of the remembered episodes reached."""


class Forecast(nn.Module):
    """Running moments of the costs to go, by step, whatever the state."""

    def __init__(self, costs: int) -> None:
        super().__init__()
        self.sums = np.zeros((3, 0, 1 + costs))
        """The episodes that reached each step, their costs to go, and the squares of those."""
        self._new = self.sums

    def add(self, episodes: Episodes) -> None:
        """Take in some of this process's episodes. They count from the next `update` on."""
        if not episodes.steps:
            return
        episode, cost, risk_costs = map(np.concatenate, zip(*episodes.steps, strict=True))
        costs = np.column_stack([cost, risk_costs])[np.argsort(episode, kind="stable")]
        length = episodes.length
        first = np.repeat(np.cumsum(length) - length, length)
        step, before = np.arange(len(costs)) - first, costs.cumsum(0) - costs
        totals = np.column_stack([episodes.cost, episodes.risk_costs])
        to_go = np.repeat(totals, length, axis=0) - (before - before[first])
        sums = [[np.bincount(step, column**power) for column in to_go.T] for power in range(3)]
        self._new = _added(self._new, np.transpose(sums, (0, 2, 1)))

    def update(self, rate: float) -> None:
        """Forget a share `rate` of the past, and count every process's new episodes."""
        if not self._new.size:  # No process has any, since all run the same algorithm.
            return
        sums = (1 - rate) * self.sums
        for new in ranks.gather(self._new):
            sums = _added(sums, new)
        self.sums, self._new = sums[:, sums[0, :, 0] >= FORGOTTEN], sums[:, :0]

    @property
    def remainder(self) -> Remainder | None:
        """None before the first update."""
        if not (longest := self.sums.shape[1]):
            return None
        steps = np.unique(np.linspace(0, longest - 1, KNOTS).round().astype(np.int64))
        count, total, squares = self.sums[:, steps]
        mean = total / count
        deviation = np.sqrt((squares / count - mean**2).clip(min=0))
        ended = (0, 1), (0, 0)
        return Remainder(np.append(steps, longest), np.pad(mean, ended), np.pad(deviation, ended))

    def get_extra_state(self) -> torch.Tensor:
        """The sums."""
        return torch.tensor(self.sums)

    def set_extra_state(self, state: torch.Tensor) -> None:
        """Restore them."""
        self.sums = state.cpu().numpy().copy()


def _added(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    shorter, longer = sorted((one, other), key=lambda sums: sums.shape[1])
    total = longer.copy()
    total[:, : shorter.shape[1]] += shorter
    return total
