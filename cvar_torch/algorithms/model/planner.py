"""The cheapest policy of a model that is within the limits, by column generation.

With each xi held fixed, the problem is a linear program over mixtures of deterministic policies.
Its multipliers price the limits, and dynamic programming finds the best policy at those prices.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import zip_longest
from typing import NamedTuple

import numpy as np
from scipy import optimize
from scipy.constants import golden

from cvar_torch.algorithms.model.kernels import Choices
from cvar_torch.algorithms.model.model import Forecast, Model
from cvar_torch.arrays import Floats
from cvar_torch.errors import NumericalError
from cvar_torch.limits import Limit

GAP = 2e-4
"""A mixture is taken as the best once none can be cheaper by this share of a typical G."""
MOST_COLUMNS = 12
"""The most policies that one xi adds for each limit."""
KEPT_COLUMNS = 60
PROGRAM_WORK = 1e6
"""A linear program takes as long as this much of a model's work."""


class Goal(NamedTuple):
    """What a plan is to do about one limit."""

    limit: Limit
    aim: float
    """A limit with a fixed price has none: its statistic is as small as `most_price` warrants."""
    most_price: float
    """What a unit over the aim costs."""
    unit: float
    """A typical difference in the statistic."""
    corrections: tuple[Floats, Floats] | None = None
    """At each xi, a factor on the statistic's part above its base, and what to add besides."""


class Plan(NamedTuple):
    """A mixture of policies, with each limit's xi and lambda."""

    xis: tuple[float, ...]
    prices: tuple[float, ...]
    model_prices: tuple[float, ...]
    """The prices of the model's own statistics, which are not scaled."""
    objective: float
    parts: list[tuple[float, Choices]]


class Thresholds(NamedTuple):
    """An xi for each limit, with the goals' corrections there."""

    xis: tuple[float, ...]
    scales: Floats
    added: Floats


class Planner:
    """Searches a grid of xis. A policy that is found for one serves all the others too."""

    def __init__(self, model: Model) -> None:
        self.model, self.gap = model, GAP * model.cost_size
        self.columns: list[tuple[Choices, Forecast]] = []

    def plan(
        self,
        goals: Sequence[Goal],
        xis: Sequence[float],
        prices: Sequence[float],
        work: float,
        turn: int,
    ) -> Plan:
        """The best plan near earlier `xis` and `prices`, and elsewhere as far as `work` allows.

        Each `turn` looks elsewhere in another order, so that a few of them cover every xi.
        """
        model, stop = self.model, self.model.work + work
        self.limits = [goal.limit for goal in goals]
        self.mosts = np.array([goal.most_price for goal in goals])
        self.units = np.array([model.cost_size, *(goal.unit for goal in goals)])
        grids = [model.cells.thresholds(limit) for limit in self.limits]
        each = list(zip(goals, grids, strict=True))
        self.aims = np.array([g.aim if g.limit.price is None else x[0] - g.unit for g, x in each])
        tables = [np.stack([x, *(g.corrections or (np.ones_like(x), 0 * x))], 1) for g, x in each]

        def thresholds(index: tuple[int, ...]) -> Thresholds:
            rows = [table[i] for table, i in zip(tables, index, strict=True)]
            xis, scales, added = np.reshape(rows, (-1, 3)).T
            return Thresholds(tuple(xis.tolist()), scales, added)

        at = tuple(int(abs(grid - xi).argmin()) for grid, xi in zip(grids, xis, strict=True))
        if not self.columns:
            self._add(thresholds(at), prices)
        best, tried = self._solve(thresholds(at), None), {at}
        while True:
            afar = model.work < stop or (work > 0 and len(tried) <= 3 * len(at))
            around = _around(at, [len(grid) for grid in grids], turn, afar)
            if (index := next((x for x in around if x not in tried), None)) is None:
                return best
            tried.add(index)
            if (plan := self._solve(thresholds(index), best)) is not best:
                best, at = plan, index

    def _add(self, at: Thresholds, prices: Sequence[float]) -> None:
        """The pricing problem: add the best policy at these prices as a column."""
        choice = self.model.best(self.limits, at.xis, (at.scales * prices).tolist()).choice
        self.columns.append((choice, self.model.follow(choice)[0]))

    def _solve(self, at: Thresholds, rival: Plan | None) -> Plan:
        """The best mixture at some xis, or `rival` as soon as it is clear that none beats it."""
        each = zip(self.limits, at.xis, self.aims, strict=True)
        hopeless = any(limit.has_threshold and xi > aim for limit, xi, aim in each)
        if hopeless and rival and (rival.prices < self.mosts).all():
            return rival
        plan, bound = self._mix(at), -math.inf
        to_beat = rival.objective - self.gap if rival else math.inf
        for added in range(MOST_COLUMNS * len(self.limits)):
            # While no mixture is inside, its prices are the highest, and say little.
            blind = added == 0 and (plan.prices >= self.mosts).any()
            prices = rival.prices if rival and blind else plan.prices
            self._add(at, prices)
            bound = max(bound, np.dot([1, *prices], self._values(self.columns[-1][1], at)))
            if bound >= to_beat or bound >= (plan := self._mix(at)).objective - self.gap:
                break
        best = rival if rival and plan.objective >= to_beat else plan
        used = [x for x in self.columns[:-KEPT_COLUMNS] if any(x[0] is y for _, y in best.parts)]
        self.columns = used + self.columns[-KEPT_COLUMNS:]
        return best

    def _values(self, forecast: Forecast, at: Thresholds) -> Floats:
        """The cost with its penalty, and how far each statistic is over its aim."""
        statistics = self.model.figures(forecast, self.limits, at.xis)[1:]
        bases = np.array([x.payoff(xi).base for x, xi in zip(self.limits, at.xis, strict=True)])
        over = bases + at.scales * (statistics - bases) + at.added - self.aims
        return np.append(forecast.cost + forecast.penalty, over)

    def _mix(self, at: Thresholds) -> Plan:
        """The master problem: the columns' best mixture. It may pass an aim, at the most price."""
        limits, rates = len(self.limits), self.units[0] / self.units[1:]
        values = np.array([self._values(forecast, at) for _, forecast in self.columns]) / self.units
        result = optimize.linprog(
            np.append(values[:, 0], self.mosts / rates),
            np.hstack([values[:, 1:].T, -np.eye(limits)]),
            np.zeros(limits),
            np.append(np.ones(len(values)), np.zeros(limits))[None],
            [1.0],
        )
        self.model.work += PROGRAM_WORK
        if not result.success:
            raise NumericalError(f"Planning on the counted model failed: {result.message}")
        prices = (-result.ineqlin.marginals * rates).clip(min=0)
        prices = np.where(prices > (1 - 1e-6) * self.mosts, self.mosts, prices)
        shares = zip(result.x.tolist(), self.columns, strict=False)
        parts = [(share, choice) for share, (choice, _) in shares if share > 0]
        scaled = tuple((at.scales * prices).tolist())
        return Plan(at.xis, tuple(prices.tolist()), scaled, result.fun * self.units[0], parts)


def _around(
    at: tuple[int, ...], sizes: Sequence[int], turn: int, afar: bool
) -> Iterator[tuple[int, ...]]:
    """The grid's points that differ from `at` on one axis: its neighbours, then those `afar`.

    The far ones come in a low-discrepancy order, which spreads any first few over the axis.
    """
    spreads = [np.argsort((np.arange(size) + turn) * golden % 1).tolist() for size in sizes]
    axes = [[i - 1, i + 1, *(far if afar else ())] for i, far in zip(at, spreads, strict=True)]
    for indices in zip_longest(*axes, fillvalue=-1):
        for axis, index in enumerate(indices):
            if 0 <= index < sizes[axis]:
                yield *at[:axis], index, *at[axis + 1 :]
