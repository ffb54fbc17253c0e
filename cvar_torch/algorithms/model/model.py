"""The Markov decision process that the counts describe."""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cvar_torch.algorithms.model import kernels
from cvar_torch.algorithms.model.cells import Cells
from cvar_torch.algorithms.model.counts import Counts, distinct
from cvar_torch.algorithms.model.rows import layered, on_levels, usable_rows
from cvar_torch.arrays import Floats, Indices
from cvar_torch.limits import Limit

Chances = NDArray[np.float32]
"""A policy: the probability of each action in each phase, state and cell."""

DISCOUNTED_REACH = 64
"""Under a discount a jump may span the levels this many times, since it shrinks with time."""
PRECISION = 2e-6
"""Values are computed to this share of a typical G."""
LONG = 1_000
"""Values start from the cost of this many of the dearest steps."""


class Forecast(NamedTuple):
    """What a model expects of a policy."""

    cost: float
    penalty: float
    length: float
    ends: Floats
    """The share of episodes that end in each cell."""
    spilled: Floats
    """The mean amount by which each sum passed its top level, and then its bottom one."""


class Solution(NamedTuple):
    """The best policy at some prices."""

    choice: kernels.Choices
    value: Floats
    """The Lagrangian from each state and cell, with all the time there is; then from the end."""
    rates: Floats
    """The price of what is spilled."""


class Model:
    """Each pair's outcomes, with the shares in which they were seen. Untried pairs are left out.

    Its states are only those in `seen`, so its work does not grow with the observation space.
    """

    def __init__(self, counts: Counts, cells: Cells, cost_size: float, dead_end: float) -> None:
        """An episode that the counts cannot take to its end is charged `dead_end`."""
        self.seen, self.all_states = np.flatnonzero(counts.allowed.any(1)), counts.states
        counts, cells = counts.among(self.seen), replace(cells, states=len(self.seen))
        self.counts, self.cells, self.cost_size, self.dead_end = counts, cells, cost_size, dead_end
        self.pairs, self.work = counts.allowed.size, 0.0
        """`work` counts the updates of one row in one cell that have been made."""
        order, rows, self._known = usable_rows(counts, dead_end)
        self._rows = rows
        self._source, self._pair, reached, self._prior = layered(rows, counts)
        self._mean = (rows.cost / rows.times)[self._source]
        amounts = (rows.risk_costs / rows.times[:, None])[self._source] / cells.widths
        reach = (cells.sizes - 1) * (1 if cells.spec.discount == 1 else DISCOUNTED_REACH)
        within = amounts.clip(-reach, reach)
        beyond = (amounts - within) * cells.widths
        # A drawdown moves with the present one, and no fall lowers it or a peak.
        within[:, list(cells.spec.totals.present)] = 0
        beyond = np.where(cells.follows < 0, beyond, beyond.clip(min=0))
        self._beyond = np.hstack([beyond.clip(min=0), beyond.clip(max=0)])
        self._split, self._share, jumps = on_levels(within)
        pair, reached = self._pair[self._split], reached[self._split]
        kinds, jump = distinct(list(jumps.T))
        first, self._merged = distinct([pair, reached, jump])
        self.dynamics = kernels.Dynamics(
            order,
            np.searchsorted(pair[first], np.arange(2 * self.pairs + 1)),
            reached[first],
            jump[first],
            np.zeros(len(first)),
            jumps[kinds],
            cells.sizes,
            cells.follows,
            cells.zeros,
            cells.shape[2],
            cells.phase,
            len(cells.phase) == cells.time_limit,
            float(cells.spec.discount),
        )
        self.penalty = np.zeros(self.pairs)
        """What the planner adds to each pair's cost. It is no part of a forecast's `cost`."""
        self._weigh(rows.times, self._mean, counts.starts)

    def resampled(self, rng: np.random.Generator) -> "Model":
        """Another model that the same steps might have come from: the Bayesian bootstrap's."""
        other, rows = copy.copy(self), self._rows
        noise = rng.normal(0, np.sqrt(rows.cost_variance / rows.times))[self._source]
        other._weigh(rng.gamma(rows.times), self._mean + noise, rng.gamma(self.counts.starts))
        other.work = 0.0
        return other

    def best(
        self, limits: Sequence[Limit], xis: Sequence[float], prices: Sequence[float]
    ) -> Solution:
        """The actions with the least E[G] + the sum of price * statistic, each at its xi."""
        phases, states, cells = self.cells.shape
        value, rates = np.zeros((states + 1, cells)), np.zeros(self.beyond.shape[2])
        for limit, xi, price in zip(limits, xis, prices, strict=True):
            at_end, slopes = self.cells.payoff(limit.payoff(xi))
            value[-1] += price * limit.weight * at_end
            rates += price * limit.weight * slopes
        paid = self.cost + self.penalty + self.beyond @ rates
        spill_prices = rates * np.tile(self.cells.widths, 2)
        dearest = abs(paid).max() + spill_prices.sum() * abs(self.dynamics.jumps).max()
        phase = self.cells.phase
        value[:-1] = value[-1] if len(phase) else value[-1].max() + LONG * dearest + self.cost_size
        choice = np.empty((phases, states, cells), np.float32)
        choice[:] = self.usable.argmax(1)[:, None]
        tolerance = PRECISION * self.cost_size
        sweeps = kernels.backward(self.dynamics, paid, spill_prices, value, tolerance, choice)
        if len(phase):
            choice[: phase[-sweeps]] = choice[phase[-sweeps]]
        self.work += sweeps * self._sweep
        return Solution(choice, value, rates)

    def variance(self, rates: Floats) -> Floats:
        """For each pair, that of the cost, with what is beyond the levels' reach at `rates`."""
        paid = (
            self._mean + self._beyond @ rates - (self.cost + self.beyond @ rates).flat[self._pair]
        )
        squares = paid**2 + self._rows.cost_variance[self._source]
        return _sums(self._pair, self._chance * squares, self.pairs)[: self.pairs]

    def mixed(self, parts: Sequence[tuple[float, kernels.Choices]]) -> Chances:
        """The one policy that takes each action at each point as often as a mixture does.

        It acts at random in the states from which no way to the end is known.
        """
        total = np.zeros((math.prod(self.cells.shape), self.counts.actions))
        points = np.arange(len(total))
        for share, choice in parts:
            visits = self.follow(choice)[1].ravel() + kernels.LEFT_OVER**3
            total[points, choice.ravel().astype(np.int64)] += share * visits
        total.reshape(*self.cells.shape, -1)[:, ~self._known] = 1.0
        return self.feasible(total, tried_only=False)

    def feasible(self, chances: NDArray[np.floating], tried_only: bool = True) -> Chances:
        """A policy's probabilities, among the actions that the model knows if `tried_only`."""
        chances = chances.reshape(*self.cells.shape, -1)
        if tried_only:
            chances = chances * self.usable[:, None]
        totals = np.einsum("...a->...", chances)[..., None]
        return (chances / totals.clip(1e-30)).astype(np.float32)

    def widened(self, chances: Chances) -> Chances:
        """A policy of the model, over all states. It acts at random in those never seen."""
        phases, _, cells, actions = chances.shape
        wide = np.full((phases, self.all_states, cells, actions), 1 / actions, np.float32)
        wide[:, self.seen] = chances
        return wide

    def follow(self, policy: Chances | kernels.Choices) -> tuple[Forecast, Floats]:
        """A policy's forecast, and its visits to each phase, state and cell."""
        mass, spare = np.zeros((2, self.counts.states + 1, self.cells.shape[2]))
        mass[:-1, self.cells.start] = self.starts
        visits, taken = np.zeros(self.cells.shape), np.zeros((2, self.pairs))
        spilled = np.zeros(self.beyond.shape[2])
        if self.counts.actions == 1:  # The kernel would take the choice, 0, for a probability.
            policy = np.ones_like(policy)
        self.work += self._sweep * kernels.forward(
            self.dynamics,
            policy.reshape(*self.cells.shape, -1),
            mass,
            spare,
            visits,
            taken,
            spilled,
        )
        mass += spare
        spilled = spilled * np.tile(self.cells.widths, 2) + np.tensordot(taken, self.beyond)
        endless = 0.0 if len(self.cells.phase) else mass[:-1].sum()
        cost = float((taken * self.cost).sum() + endless * self.dead_end)
        penalty = float(taken.sum(0) @ self.penalty)
        return Forecast(cost, penalty, max(float(visits.sum()), 1.0), mass.sum(0), spilled), visits

    def statistic(self, forecast: Forecast, limit: Limit, xi: float) -> float:
        """A limit's statistic, with its threshold held at `xi`."""
        payoff = limit.payoff(xi)
        at_end, rates = self.cells.payoff(payoff)
        excess = (at_end - payoff.base) @ forecast.ends + rates @ forecast.spilled
        return payoff.base + limit.weight * float(excess)

    def least_variance(self, forecast: Forecast, limit: Limit, xi: float) -> float:
        """That of one episode's statistic, were all that is over the top level alike."""
        at_end, rates = self.cells.payoff(limit.payoff(xi))
        top, spilled = at_end == at_end.max(), rates[limit.column] * forecast.spilled[limit.column]
        values = at_end + top * spilled / max(forecast.ends[top].sum(), kernels.LEFT_OVER)
        spread = forecast.ends @ (values - forecast.ends @ values) ** 2
        return limit.weight**2 * float(spread) if len(values) > 1 else 0.0

    def figures(self, forecast: Forecast, limits: Sequence[Limit], xis: Sequence[float]) -> Floats:
        """E[G], and each limit's statistic at its xi."""
        each = zip(limits, xis, strict=True)
        return np.array([forecast.cost, *(self.statistic(forecast, *pair) for pair in each)])

    @property
    def usable(self) -> NDArray[np.bool_]:
        """`[states, actions]`: the pairs that a plan may take."""
        return np.diff(self.dynamics.first)[: self.pairs].reshape(self.counts.allowed.shape) > 0

    @property
    def _sweep(self) -> float:
        corners = 1 if self.dynamics.discount == 1 else 2 ** len(self.cells.sizes)
        return float(self.dynamics.first[self.pairs] * corners * self.cells.shape[2])

    def _weigh(self, count: Floats, cost: Floats, starts: Floats) -> None:
        weight = count[self._source] * self._prior
        self._chance = chance = weight / np.bincount(self._pair, weight)[self._pair]
        means = [_sums(self._pair, chance * x, 2 * self.pairs) for x in (cost, *self._beyond.T)]
        self.cost = means[0].reshape(2, self.pairs)
        self.beyond = np.stack(means[1:], 1).reshape(2, self.pairs, -1)
        merged = _sums(self._merged, chance[self._split] * self._share, 0)
        self.dynamics, self.starts = self.dynamics._replace(chance=merged), starts / starts.sum()


def _sums(index: Indices, values: Floats, size: int) -> Floats:
    return np.asarray(np.bincount(index, values, size), np.float64)
