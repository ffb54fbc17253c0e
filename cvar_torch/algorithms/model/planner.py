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
GOLDEN = (math.sqrt(5) - 1) / 2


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


class Planner:
    """Searches over the xis. A policy that is found for one serves all the others too."""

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
        ladders = [model.cells.thresholds(limit) for limit in self.limits]
        each = zip(goals, ladders, strict=True)
        self.aims = np.array([g.aim if g.limit.price is None else x[0] - g.unit for g, x in each])

        def move_to(rungs: Sequence[int]) -> tuple[float, ...]:
            """Take up the corrections at these rungs, and return their xis."""
            self.scales, self.added = np.ones(len(goals)), np.zeros(len(goals))
            for place, (goal, rung) in enumerate(zip(goals, rungs, strict=True)):
                if goal.corrections is not None:
                    self.scales[place], self.added[place] = (x[rung] for x in goal.corrections)
            return tuple(float(ladder[rung]) for ladder, rung in zip(ladders, rungs, strict=True))

        at = tuple(int(abs(ladder - xi).argmin()) for ladder, xi in zip(ladders, xis, strict=True))
        if not self.columns:
            self._add(move_to(at), prices)
        best, tried = self._solve(move_to(at), None), {at}
        while True:
            afar = model.work < stop or (work > 0 and len(tried) <= 3 * len(at))
            places = _around(at, [len(ladder) for ladder in ladders], turn, afar)
            if (rungs := next((x for x in places if x not in tried), None)) is None:
                return best
            tried.add(rungs)
            plan = self._solve(move_to(rungs), best)
            if plan is not best:
                best, at = plan, rungs

    def _add(self, xis: Sequence[float], prices: Sequence[float]) -> None:
        choice = self.model.best(self.limits, xis, (self.scales * prices).tolist()).choice
        self.columns.append((choice, self.model.follow(choice)[0]))

    def _solve(self, xis: tuple[float, ...], rival: Plan | None) -> Plan:
        """The best mixture at some xis, or `rival` as soon as it is clear that none beats it."""
        each = zip(self.limits, xis, self.aims, strict=True)
        hopeless = any(limit.has_threshold and xi > aim for limit, xi, aim in each)
        if hopeless and rival and (rival.prices < self.mosts).all():
            return rival
        plan, bound = self._mix(xis), -math.inf
        to_beat = rival.objective - self.gap if rival else math.inf
        for added in range(MOST_COLUMNS * len(xis)):
            # While no mixture is inside, its prices are the highest, and say little.
            blind = added == 0 and (plan.prices >= self.mosts).any()
            prices = rival.prices if rival and blind else plan.prices
            self._add(xis, prices)
            bound = max(bound, np.dot([1, *prices], self._values(self.columns[-1][1], xis)))
            if bound >= to_beat or bound >= (plan := self._mix(xis)).objective - self.gap:
                break
        best = rival if rival and plan.objective >= to_beat else plan
        used = [x for x in self.columns[:-KEPT_COLUMNS] if any(x[0] is y for _, y in best.parts)]
        self.columns = used + self.columns[-KEPT_COLUMNS:]
        return best

    def _values(self, forecast: Forecast, xis: Sequence[float]) -> Floats:
        """The cost with its penalty, and how far each statistic is over its aim."""
        statistics = self.model.figures(forecast, self.limits, xis)[1:]
        bases = np.array(
            [limit.payoff(xi).base for limit, xi in zip(self.limits, xis, strict=True)]
        )
        over = bases + self.scales * (statistics - bases) + self.added - self.aims
        return np.append(forecast.cost + forecast.penalty, over)

    def _mix(self, xis: tuple[float, ...]) -> Plan:
        """The best mixture of the policies so far. It may pass an aim, at the most price."""
        limits, rates = len(xis), self.units[0] / self.units[1:]
        values = np.array([self._values(forecast, xis) for _, forecast in self.columns])
        values /= self.units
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
        scaled = tuple((self.scales * prices).tolist())
        return Plan(xis, tuple(prices.tolist()), scaled, result.fun * self.units[0], parts)


def _around(
    at: tuple[int, ...], sizes: Sequence[int], turn: int, afar: bool
) -> Iterator[tuple[int, ...]]:
    """The places that differ from `at` on one ladder: the next rungs, then those `afar`.

    The far ones come in an order that spreads any first few of them over the ladder.
    """
    spreads = [np.argsort((np.arange(size) + turn) * GOLDEN % 1) for size in sizes]
    ladders = [
        [rung - 1, rung + 1, *(spread.tolist() if afar else ())]
        for rung, spread in zip(at, spreads, strict=True)
    ]
    for rungs in zip_longest(*ladders, fillvalue=-1):
        for place, rung in enumerate(rungs):
            if 0 <= rung < sizes[place]:
                yield *at[:place], rung, *at[place + 1 :]
