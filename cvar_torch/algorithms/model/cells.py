"""The points at which a plan decides: a phase of time, a state, and a level of each sum."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cvar_torch.arrays import Floats, Indices
from cvar_torch.envs.table import EDGE_TOLERANCE
from cvar_torch.limits import Limit, Payoff
from cvar_torch.policies import Spec

NEGLIGIBLE = 1e-4
"""A plan looks ahead until costs are discounted to this."""


@dataclass(frozen=True)
class Cells:
    """A spec's levels as amounts, and its phases as steps."""

    spec: Spec
    time_limit: int | None
    """The problem's own. Under a discount, the spec has a horizon even without one."""
    states: int | None = None
    """How many states are planned for, if not all of the spec's."""

    @cached_property
    def sizes(self) -> Indices:
        """The number of levels of each sum."""
        return np.array([levels.size for levels in self.spec.all_levels])

    @cached_property
    def widths(self) -> Floats:
        """The width of each sum's levels."""
        return np.array([levels.width for levels in self.spec.all_levels], np.float64)

    @cached_property
    def zeros(self) -> Indices:
        """The level of each sum when nothing is spent."""
        lows = np.array([levels.low for levels in self.spec.all_levels])
        return np.floor(EDGE_TOLERANCE - lows / self.widths).astype(np.int64)

    @cached_property
    def follows(self) -> Indices:
        """For each sum, -1. For a peak, its own column; for a drawdown, the present one's."""
        totals = self.spec.totals
        peaks = {column: column for column in totals.peaks}
        return np.array([(peaks | totals.present).get(k, -1) for k in range(len(totals.names))])

    @property
    def start(self) -> int:
        """The cell in which episodes start. A peak starts at its lowest level."""
        levels = self.zeros.copy()
        levels[self.spec.totals.peaks] = 0
        return int(np.ravel_multi_index(tuple(levels), tuple(self.sizes)))

    @property
    def shape(self) -> tuple[int, int, int]:
        """Phases, states and cells."""
        spec, states = self.spec, self.states or self.spec.observation_size
        return spec.phases if spec.horizon else 1, states, int(self.sizes.prod())

    @cached_property
    def phase(self) -> Indices:
        """The phase of each step that a plan looks ahead to; empty if the step does not matter."""
        spec, steps = self.spec, self.time_limit or math.inf
        if spec.horizon is None:
            return np.zeros(0, np.int64)
        if spec.discount != 1:
            steps = min(steps, math.ceil(math.log(NEGLIGIBLE) / math.log(spec.discount)))
        return np.minimum(np.arange(int(steps)) * spec.phases // spec.horizon, spec.phases - 1)

    def amounts(self, column: int) -> Floats:
        """The amount that each level of a sum stands for."""
        return (np.arange(self.sizes[column]) - self.zeros[column]) * self.widths[column]

    def thresholds(self, limit: Limit) -> Floats:
        """The xis that a plan can use."""
        return self.amounts(limit.column) if limit.has_threshold else np.zeros(1)

    def unit(self, limit: Limit) -> float:
        """A large difference in a limit's statistic; 0 if nothing here tells."""
        return float(np.ptp(self.thresholds(limit))) or (abs(limit.limit or 0.0))

    def payoff(self, payoff: Payoff) -> tuple[Floats, Floats]:
        """A payoff in each cell, and its rates above the top and below the bottom of each sum."""
        column, sums = payoff.column, len(self.sizes)
        amounts, levels = self.amounts(column), self.spec.all_levels[column]
        values = payoff(amounts)
        if payoff.jump and amounts[0] - levels.low > levels.width / 4:
            # Such a level stands for all the amounts around its own, of which some count.
            values = payoff.jump * ((amounts - payoff.knot) / levels.width + 0.5).clip(0, 1)
        rates = np.zeros(2 * sums)
        rates[column], rates[sums + column] = (
            payoff.slope,
            payoff.slope * (payoff.knot < amounts[0]),
        )
        return values[np.indices(tuple(self.sizes))[column].reshape(-1)], rates
