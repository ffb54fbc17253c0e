"""The least expected cost within any number of limits, over all policies that terminate."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from cvar_torch.envs.table import Table, TablePolicy
from cvar_torch.errors import InputError, TooLargeError
from cvar_torch.exact.boxes import best_blend
from cvar_torch.exact.columns import Columns
from cvar_torch.exact.interpolation import Gridded, Name, gridded
from cvar_torch.exact.product import FIRST_MARGIN, Product, cap_above, decisive, needs_sum
from cvar_torch.exact.results import LimitsSolution, LimitValues
from cvar_torch.exact.sizes import QUICK, STATED
from cvar_torch.exact.solver import SETTLED, idle, is_quick, solve
from cvar_torch.exact.stationary import Stationary
from cvar_torch.exact.values import as_limits, evaluate_limits
from cvar_torch.limits import LeastCVaR, Limit

OUT_OF_REACH = -1e100
"""A limit that no CVaR meets, for which `solve` gives the cheapest policy of least CVaR."""

Places = frozenset[int]


def solve_limits(
    table: Table, limits: Any, *, step: float | None = None, quick: bool = False
) -> LimitsSolution:
    """Minimise E[G] within `limits`, given as `Limit`s or as `train_policy` takes them.

    One whose `limit` is None is only measured, and a `LeastCVaR` is minimised before E[G].
    `step` and `quick` are those of `evaluate_limits`.
    """
    limits = as_limits(table, limits)
    if table.start >= table.size:
        found = evaluate_limits(table, idle(table), limits)
        conflict = tuple(i for i, kept in enumerate(found.kept) if not kept)[:1]
        least = found.values[conflict[0]] if conflict else None
        return LimitsSolution(not conflict, 0.0, idle(table), found, found, conflict, least)
    return _Solver(table, limits, step, quick).solution()


class _Optimum(NamedTuple):
    policy: TablePolicy
    interpolated: dict[Name, float]


class _Solver:
    """Solves for subsets of one list of limits, each at most once."""

    def __init__(self, table: Table, limits: list[Limit], step: float | None, quick: bool) -> None:
        self.table, self.limits, self.step, self.quick = table, limits, step, quick
        self.sizes = QUICK if quick else STATED
        self.base = Stationary(table, self.sizes)
        self.neutral = _Optimum(self.base.deterministic(self.base.means.cheapest.choice), {})
        self.solved: dict[Places, _Optimum | None] = {frozenset(): self.neutral}
        self.values: dict[TablePolicy, LimitValues] = {}

    def solution(self) -> LimitsSolution:
        limits = self.limits
        bounded = frozenset(i for i, limit in enumerate(limits) if math.isfinite(limit.bound))
        if least := [limit for limit in limits if isinstance(limit, LeastCVaR)]:
            if bounded or len(least) > 1:
                raise InputError("The least CVaR cannot be asked for beside other limits.")
            return self._report(self._one_cvar(least[0], OUT_OF_REACH)[0])
        best, needed = self._within(bounded)
        if best is not None:
            return self._report(best)
        for place in sorted(needed, reverse=True):
            if self._within(needed - {place})[0] is None:
                needed -= {place}
        best, kept, value = self.neutral, frozenset[int](), None
        for place in sorted(bounded):
            if not needed <= kept | {place} and (found := self._within(kept | {place})[0]):
                best, kept = found, kept | {place}
        if len(needed) == 1:
            closest, value = self._closest(limits[min(needed)])
            best = closest if len(bounded) == 1 else best
        solution = self._report(best)
        if value is not None:  # Where sums are interpolated, evaluation has the finer grid.
            value = min(value, solution.found.values[min(needed)])
        return replace(solution, feasible=False, conflict=tuple(sorted(needed)), least=value)

    def _report(self, best: _Optimum) -> LimitsSolution:
        found = self._values(best)
        found = replace(found, interpolated=found.interpolated | best.interpolated)
        neutral = self._values(self.neutral)
        return LimitsSolution(True, found.expected_cost, best.policy, found, neutral)

    def _values(self, best: _Optimum) -> LimitValues:
        if best.policy not in self.values:
            self.values[best.policy] = evaluate_limits(
                self.table, best.policy, self.limits, step=self.step, quick=self.quick
            )
        return self.values[best.policy]

    def _within(self, places: Places) -> tuple[_Optimum | None, Places]:
        """The optimum if there is one, and the limits that it took to find out.

        A limit joins only once it is broken, so a sum that does not matter is never followed.
        """
        active: Places = frozenset()
        while (best := self.solved[active]) is not None:
            broken = {place for place in places - active if not self._values(best).kept[place]}
            if not broken:
                break
            active |= broken
            if active not in self.solved:
                self.solved[active] = self._optimum([self.limits[i] for i in sorted(active)])
        return best, active

    def _optimum(self, limits: Sequence[Limit]) -> _Optimum | None:
        if len(limits) == 1 and limits[0].has_threshold:
            best, least = self._one_cvar(limits[0], limits[0].bound)
            return best if least is None else None
        margin, before = FIRST_MARGIN, math.nan
        while True:
            columns = self._columns(limits, margin)
            blend, product = best_blend(columns, limits), columns.product
            cost = math.inf if blend is None else blend.cost
            if product.bounded or math.isclose(cost, before, abs_tol=SETTLED * columns.cost_unit):
                break
            margin, before = 2 * margin, cost
        if blend is None:
            return None
        policy = product.policy(columns.weights(blend), self.neutral.policy, self.sizes)
        return _Optimum(policy, product.source.interpolated)

    def _columns(self, limits: Sequence[Limit], margin: int) -> Columns:
        highest: dict[Name, float] = {}
        for limit in filter(needs_sum, limits):
            highest[limit.cost] = max(highest.get(limit.cost, -math.inf), decisive(limit))
        source = self._gridded(highest)
        caps = {name: cap_above(most, source.grids[name]) for name, most in highest.items()}
        product = Product(source, self.base.pairs, caps, margin, self.sizes)
        return Columns(product, self.base, self.sizes)

    def _gridded(self, highest: dict[Name, float]) -> Gridded:
        return gridded(self.table, self.base.pairs, highest, self.step, self.sizes)

    def _one_cvar(self, limit: Limit, bound: float) -> tuple[_Optimum, float | None]:
        """By the solver that takes all thresholds at once. Also the least CVaR, if it is over."""
        source = self._gridded({limit.cost: math.inf})
        grid = source.grids[limit.cost]
        table = replace(source.table, risk_cost=grid.units.astype(np.float64) * grid.step)
        if self.quick and not is_quick(table, limit.level, bound):
            raise TooLargeError("The table is too large to solve in a few seconds.")
        best = solve(table, limit.level, bound, step=grid.step)
        edges = source.edges(limit.cost, best.policy.spent)
        policy = TablePolicy(edges, best.policy.probability, (limit.cost,))
        return _Optimum(policy, source.interpolated), None if best.feasible else best.least_cvar

    def _closest(self, limit: Limit) -> tuple[_Optimum, float | None]:
        """The least value of a limit that cannot be met, and the cheapest policy that has it."""
        if limit.has_threshold:
            return self._one_cvar(limit, OUT_OF_REACH)
        margin, before = FIRST_MARGIN, math.nan
        while True:
            columns = self._columns([limit], margin)
            least = columns.least(columns.product.statistic(limit))
            if columns.product.bounded or np.isclose(least, before, rtol=SETTLED, atol=SETTLED):
                return self._optimum([replace(limit, limit=least)]) or self.neutral, least
            margin, before = 2 * margin, least
