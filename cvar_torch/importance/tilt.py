"""The transition tilt, for tables."""

from typing import Any

import numpy as np
import torch

from cvar_torch import ranks
from cvar_torch.arrays import Floats
from cvar_torch.envs.table import Table
from cvar_torch.importance.base import Shift, tail_shares, variance_terms
from cvar_torch.risk.state import Scalar
from cvar_torch.sampling.base import Episodes
from cvar_torch.sampling.table import kernels
from cvar_torch.sampling.table.cells import TableBatch
from cvar_torch.sampling.table.sampler import TableSampler
from cvar_torch.sampling.table.trace import TableTrace
from cvar_torch.schedules import Decay, ScheduleFactory, Timescale

STEEPEST = 300.0
"""eta times the range of the risk costs stays below this, so that no row's probability is 0."""

LONGEST_STEP = 3.0
"""In the same unit. Rare large costs make the curvature grow fast, so Newton overshoots."""
FURTHEST_SEARCH = 15.0
"""In the same unit: how far eta rises in search of an outcome that no episode has shown."""
STATE_SPREAD = 0.2
"""The prior's standard deviation of a state's own eta, as a share of the common one."""


class TransitionTilt(Shift):
    """q(action, row | state, spent) is proportional to pi(action) p(row) exp(eta c(row)).

    The tilt lapses once `spent` has passed the threshold, or the episode has run long. eta takes
    damped Newton steps on the logarithm of the second moment of the weighted excess. So does each
    state's `offset`, the share by which its own eta differs, under a Gaussian prior. A policy that
    sees `spent` makes up for early costs, so its tail is best reached by tilting late states more.
    """

    form = "transition tilt"
    eta = Scalar()

    def __init__(self, schedule: ScheduleFactory | None = None, column: int = 0) -> None:
        super().__init__(column)
        self.timescales = {"eta": Timescale("sampling.eta", Decay(0.7, 0.55, 20), schedule)}
        self.offset: Floats = np.zeros(0)

    def proposal(self, sampler: TableSampler, batch: TableBatch) -> kernels.Proposal:
        """See `Shift.proposal`."""
        table = self._table = sampler.table
        self._risk_cost = risk_cost = sampler.risk_costs[self.column]
        if len(self.offset) != table.size:
            self.offset = np.zeros(table.size)
        eta = np.clip(self.eta * (1 + self.offset), 0, STEEPEST / (self._span or 1.0))
        exponent = eta[table.pair_state[table.row_pair]] * (risk_cost - risk_cost.max(initial=0))
        self._rows = table.probability * np.exp(exponent)
        moment = _by_cell(table, self._rows, batch, fill=1.0)
        choices = batch.probabilities * moment
        total = (choices.sum(1) / batch.probabilities.sum(1))[:, None]
        self._choices = choices / choices.sum(1, keepdims=True)
        # The pair's own normaliser cancels between the choice's ratio and the row's.
        return kernels.Proposal(
            kernels.cumulate(choices.ravel(), batch.cells.choice_start),
            kernels.cumulate(self._rows, table.row_start),
            np.repeat(-np.log(total), table.width),
            exponent,
            self.threshold,
            int(self.patience),
            self.cycle,
            self.column,
        )

    def learn(self, episodes: Episodes, excess: Floats) -> None:
        """See `Shift.learn`."""
        share, effective = tail_shares(variance_terms(episodes, excess, 0))
        slope, curvature = self._derivatives(episodes, share)
        span, step_size = self._span, self.timescales["eta"].step_size
        if curvature.sum() > 0 and span > 0:
            common = slope.sum() / curvature.sum()
            prior = 1 / (effective * STATE_SPREAD**2)
            pull = self.eta * (slope - curvature * common) - prior * self.offset
            self.offset = self.offset + step_size * pull / (self.eta**2 * curvature + prior)
            step = np.clip(common, -LONGEST_STEP / span, LONGEST_STEP / span)
            self.eta = float(np.clip(self.eta + step_size * step, 0, STEEPEST / span))

    def _derivatives(self, episodes: Episodes, share: Floats) -> Floats:
        """For each state's eta, the downward slope and the curvature: `[2, states]`."""
        trace, table, c = episodes.trace, self._table, self._risk_cost
        assert isinstance(trace, TableTrace)
        counts = np.zeros(self._choices.size)
        dynamics = trace.batch.cells.dynamics
        by_row = kernels.spread_in_force(
            dynamics, trace.proposal, trace.path, episodes.length, share, counts
        )
        visits = counts.reshape(self._choices.shape).sum(1)
        within = self._choices / _by_cell(table, self._rows, trace.batch, fill=1.0)
        mean, square = (
            (within * _by_cell(table, self._rows * power, trace.batch)).sum(1)
            for power in (c, c**2)
        )
        by_cell = visits * np.stack([-mean, np.maximum(square - mean**2, 0)])
        sums = by_cell.reshape(2, table.size, -1).sum(2)
        sums[0] += np.bincount(table.pair_state[table.row_pair], by_row * c, table.size)
        return ranks.total(sums)

    def explore(self) -> None:
        """Tilt harder, since the table may hold a cost too rare to have been drawn."""
        if self._span > 0 and self.eta * self._span < FURTHEST_SEARCH:
            self.eta += LONGEST_STEP / self._span

    @property
    def _span(self) -> float:
        return float(np.ptp(np.append(self._risk_cost, 0.0)))

    def shrink(self) -> None:
        """See `Shift.shrink`."""
        self.eta /= 2

    def get_extra_state(self) -> Any:
        """The schedule's state, and the offsets."""
        return super().get_extra_state() | {"offset": torch.tensor(self.offset)}

    def set_extra_state(self, state: Any) -> None:
        """Restore them. Formats up to 3 may have no offsets."""
        super().set_extra_state(state)
        self.offset = np.array(state["offset"].tolist() if "offset" in state else [])


def _by_cell(table: Table, rows: Floats, batch: TableBatch, fill: float = 0.0) -> Floats:
    """Sum a value over each pair's rows, laid out as `[cells, slots]`."""
    sums = np.full((max(table.size, 1), table.width), fill)
    sums[: table.size][table.mask] = np.bincount(table.row_pair, rows)
    return np.repeat(sums, batch.cells.per_state, axis=0)
