"""The episodes on which `inspection.simulator` tests a simulator."""

import torch
from torch import Tensor

from cvar_torch.arrays import Floats, Indices
from cvar_torch.limits import Totals
from cvar_torch.policies import Spec
from cvar_torch.policies.mixed import actions_of
from cvar_torch.sampling.simulator.paths import Paths

SPREAD = 0.6
"""Of random continuous actions, in units where the bounds are -1 and 1."""


class CommonNoisePaths(Paths):
    """Episodes that all get the same noise and actions, whatever the seed."""

    def __init__(self, spec: Spec, totals: Totals, device: torch.device, rows: int) -> None:
        super().__init__(self._choose, rows, Totals(totals.sources, literal=True), 1.0, device)
        self.spec, self.generator = spec, torch.Generator().manual_seed(0)
        self.actions = actions_of(spec).to(device)
        self.first: Floats | None = None
        """The first observations."""
        self.steps = 0

    @property
    def sums(self) -> Floats:
        """`[rows, 1 + k]`."""
        return torch.column_stack([self.cost, self.risk_costs]).cpu().numpy()

    def noise(self, running: Indices, size: int) -> Tensor:
        """See `Paths.noise`."""
        return torch.randn(size, generator=self.generator).to(self.device).repeat(len(running), 1)

    def act(self, running: Indices, observation: Tensor, mask: Tensor | None = None) -> Tensor:
        """See `Paths.act`."""
        if self.first is None:
            self.first = observation.reshape(self.count, -1).double().cpu().numpy()
        self.steps += len(running)
        self.scores = self.noise(running, self.spec.actions)
        if mask is not None:
            self.scores = self.scores.masked_fill(~mask, -torch.inf)
        return super().act(running, observation, mask)

    def _choose(self, *_: object) -> Tensor:
        if self.spec.continuous:
            return self.actions.decode(SPREAD * self.scores)
        options, dials = self.scores.tensor_split([sum(self.spec.choices)], dim=1)
        parts = options.split(list(self.spec.choices), dim=1)
        draw = torch.stack([part.argmax(1) for part in parts], dim=1)
        return self.actions.decode(
            torch.cat([draw, SPREAD * dials], 1) if self.spec.mixed else draw
        )
