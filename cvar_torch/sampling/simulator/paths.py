"""Episodes whose sums stay on autograd's tape."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from cvar_torch.arrays import Indices
from cvar_torch.errors import EnvironmentFailure
from cvar_torch.limits import Totals
from cvar_torch.sampling.base import Episodes

Choose = Callable[[Tensor, Tensor, int, Tensor | slice], Tensor]
"""Actions from observations, `spent`, the step, and which of the episodes are running."""


class Paths:
    """Stands in for a `Rollout`, and keeps its books in tensors. `risk_costs` is `[n, k]`."""

    def __init__(
        self, choose: Choose, count: int, totals: Totals, discount: float, device: torch.device
    ) -> None:
        self.choose, self.count, self.discount, self.device = choose, count, discount, device
        self.cost = torch.zeros(count, dtype=torch.float64, device=device)
        self.totals, self.risk_costs = totals, self.cost.new_zeros(count, len(totals.names))
        self.length, self._step = np.zeros(count, np.int64), 0
        self._rows: Tensor | slice = slice(None)

    def noise(self, running: Indices, size: int) -> Tensor:
        """Standard Gaussians. An episode's do not depend on which others have ended."""
        noise = torch.randn(self.count, size, device=self.device)
        return noise if len(running) == self.count else noise[running]

    def act(self, running: Indices, observation: Tensor, mask: Tensor | None = None) -> Tensor:
        """See `Rollout.act`."""
        spent = self.risk_costs
        if len(running) < self.count:
            self._rows = torch.from_numpy(running).to(self.device)
            spent = spent[self._rows]
        self.length[running] += 1
        return self.choose(observation, spent.squeeze(1), self._step, self._rows)

    def add(self, cost: Tensor, risk_costs: Tensor) -> None:
        """Book the costs of the episodes that have just acted."""
        weight, rows = self.discount**self._step, self._rows
        cost, risk_costs = weight * cost.double(), weight * risk_costs.double()
        if not self.totals.plain:
            added = self.totals.added(risk_costs, self.risk_costs[rows], self._step == 0)
            risk_costs = torch.stack(added, dim=1)
        self.cost, self.risk_costs = (
            total + part if isinstance(rows, slice) else total.index_add(0, rows, part)
            for total, part in ((self.cost, cost), (self.risk_costs, risk_costs))
        )
        self._step += 1

    def episodes(self, name: str) -> Episodes:
        """The finished episodes as plain numbers. `name` is the simulator's."""
        cost, risk_costs = (x.detach().cpu().numpy() for x in (self.cost, self.risk_costs))
        for what, sums in (("cost", cost), ("risk cost", risk_costs)):
            for value in sums[~np.isfinite(sums)][:1]:
                raise EnvironmentFailure(f"{name} returned a {what} of {value} in an episode.")
        return Episodes(cost, risk_costs, self.length, np.zeros(self.count, np.bool_))
