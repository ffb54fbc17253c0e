"""The least expected cost within a limit on risk, over all policies that terminate."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from cvar_torch import checks
from cvar_torch.arrays import Indices
from cvar_torch.envs.table import Table, TablePolicy
from cvar_torch.errors import CvarTorchError, InputError
from cvar_torch.exact import graph
from cvar_torch.exact.evaluation import FURTHEST, evaluate_on
from cvar_torch.exact.grid import Grid, grids
from cvar_torch.exact.lattice import Lattice
from cvar_torch.exact.results import Bracket, MeanSolution, Solution
from cvar_torch.exact.sizes import QUICK, STATED, Sizes
from cvar_torch.exact.stationary import Stationary
from cvar_torch.exact.thresholds import FEASIBILITY, Thresholds, threshold_lattice

SETTLED = 1e-9
"""Where `spent` can fall without bound, its window doubles until the figures agree this well."""


def solve(
    table: Table,
    alpha: float,
    limit: float | None,
    thresholds: Iterable[float] | None = None,
    *,
    step: float | None = None,
) -> Solution:
    """Minimise E[G] subject to CVaR_alpha(C) <= `limit`; with None, minimise E[G] alone.

    `thresholds` confines the search to those values of xi and solves each. Risk costs that are
    not multiples of `step` (by default, of any common step) are rounded, giving a `bracket`.
    """
    return frontier(table, alpha, [limit], thresholds, step=step)[0]


def frontier(
    table: Table,
    alpha: float,
    limits: Iterable[float | None],
    thresholds: Iterable[float] | None = None,
    *,
    step: float | None = None,
) -> list[Solution]:
    """`solve` at each limit. They share one lattice and every policy and bound found on it."""
    alpha = checks.number("alpha", alpha, above=0, below=1)
    bounds = [_limit(limit) for limit in limits]
    sides = grids(table, step)
    asked = None if thresholds is None else [_on_grid(xi, sides[0]) for xi in thresholds]
    if table.start >= table.size:
        policy = idle(table)
        return [Solution(limit >= 0, 0.0, 0.0, 0.0, policy, 0.0, 0.0, 0.0, {}) for limit in bounds]
    base = Stationary(table, STATED)
    *lower, upper = (_Problem(base, g, alpha, bounds, asked, STATED).solve() for g in sides)
    if not lower:
        return upper
    return [_bracketed(low, high, sides[0].step) for low, high in zip(lower[0], upper, strict=True)]


def solve_mean(table: Table, limit: float | None) -> MeanSolution:
    """Minimise E[G] subject to E[C] <= `limit`. This needs no grid, so nothing is rounded."""
    bound = _limit(limit)
    if table.start >= table.size:
        return MeanSolution(bound >= 0, 0.0, 0.0, idle(table), 0.0, 0.0)
    base = Stationary(table, STATED)
    means, least = base.means, float(base.means.safest.charge[0])
    best = means.optimum(0, bound)
    assert best is not None
    risk = (1 - best.share) * best.safe.charge[0] + best.share * best.bold.charge[0]
    return MeanSolution(
        feasible=least <= bound + FEASIBILITY * float(np.abs(base.lattice.risk).max() + abs(least)),
        expected_cost=float(best.cost),
        mean_risk=float(risk),
        policy=base.policy(means.weights(best)),
        risk_neutral_cost=float(means.cheapest.cost[0]),
        least_mean_risk=least,
    )


def is_quick(table: Table, alpha: float, limit: float | None) -> bool:
    """Whether `solve` and `evaluate` take a few seconds at most, judged by sizes and not by time.

    A table that `solve` refuses is not quick.
    """
    alpha, bound = checks.number("alpha", alpha, above=0, below=1), _limit(limit)
    if table.start >= table.size:
        return True
    try:
        QUICK.check("rows", len(table.next_state))
        problem = _Problem(
            Stationary(table, QUICK), grids(table, None)[-1], alpha, [bound], None, QUICK
        )
        _, lattice = problem.lattice(8 * problem.margin)
        QUICK.check("policy_entries", table.size * table.width * len(np.unique(lattice.count)))
    except CvarTorchError:
        return False
    return True


class _Problem:
    """A list of limits on one grid."""

    def __init__(
        self,
        base: Stationary,
        grid: Grid,
        alpha: float,
        bounds: Sequence[float],
        asked: Sequence[int] | None,
        sizes: Sizes,
    ) -> None:
        self.base, self.grid, self.alpha = base, grid, alpha
        self.bounds, self.asked, self.sizes = bounds, asked, sizes
        self.neutral_policy = base.deterministic(base.means.cheapest.choice)
        careful_policy = base.deterministic(base.means.safest.choice)
        self.neutral = evaluate_on(base.table, grid, self.neutral_policy, alpha, sizes)
        careful = evaluate_on(base.table, grid, careful_policy, alpha, sizes)
        # A policy's VaR is at most its CVaR, so no threshold above these is needed.
        binding = [bound for bound in bounds if bound < self.neutral.cvar]
        self.highest = math.ceil(max([min(self.neutral.cvar, careful.cvar), *binding]) / grid.step)
        self.dip = graph.deepest_dip(base.table, base.pairs, grid.units)
        self.margin = 8 * int(np.abs(grid.units).max()) + abs(self.highest) + 1

    def lattice(self, margin: int) -> tuple[Indices, Lattice]:
        """The thresholds and their lattice. `margin` stands in for a dip that has no bound."""
        table = self.base.table
        dip = margin * (np.arange(len(table.states)) < table.size) if self.dip is None else self.dip
        asked = self.asked or ()
        return threshold_lattice(self.base, self.grid, dip, self.highest, asked, self.sizes)

    def solve(self) -> list[Solution]:
        """A solution for each limit."""
        margin, before = self.margin, None
        while True:
            search = Thresholds(self.base, self.grid, self.alpha, *self.lattice(margin))
            solutions = [self._solution(search, bound) for bound in self.bounds]
            figures = np.array(
                [
                    (s.expected_cost, s.least_cvar, max(s.cvar, bound, s.least_cvar) - bound)
                    for s, bound in zip(solutions, self.bounds, strict=True)
                    if math.isfinite(bound)
                ]
                + [(0.0, search.least_cvar, 0.0)]
            )
            scale = np.array([np.abs(self.base.lattice.cost).max(), self.grid.step, self.grid.step])
            if self.dip is not None or (
                before is not None
                and (np.abs(figures - before) <= SETTLED * (np.abs(figures) + scale)).all()
            ):
                return solutions
            margin, before = 2 * margin, figures

    def _solution(self, search: Thresholds, limit: float) -> Solution:
        neutral, grid = self.neutral, self.grid
        feasible, policy, values, threshold = True, self.neutral_policy, neutral, neutral.var
        costs = {threshold: neutral.expected_cost}
        if limit < neutral.cvar or (self.asked is not None and math.isfinite(limit)):
            best, costs = search.optimum(limit, self.asked)
            feasible = best is not None
            best = best or search.optimum(search.least_cvar)[0]
            assert best is not None
            policy, threshold = search.policy(best, self.sizes), grid.amount(search.xi[best.start])
            values = evaluate_on(self.base.table, grid, policy, self.alpha, self.sizes)
        return Solution(
            feasible=feasible,
            expected_cost=values.expected_cost,
            cvar=values.cvar,
            threshold=threshold,
            policy=policy,
            risk_neutral_cost=neutral.expected_cost,
            risk_neutral_cvar=neutral.cvar,
            least_cvar=search.least_cvar,
            by_threshold=costs,
        )


def _limit(limit: float | None) -> float:
    return math.inf if limit is None else checks.number("limit", limit)


def _on_grid(xi: float, grid: Grid) -> int:
    reach = FURTHEST * grid.step
    units = checks.number("A threshold", xi, least=-reach, most=reach) / grid.step
    if abs(units - round(units)) > 1e-6:
        raise InputError(f"Threshold {xi:g} is not a multiple of the risk step, {grid.step:g}.")
    return round(units)


def idle(table: Table) -> TablePolicy:
    """A policy for a table whose start is terminal."""
    slot = graph.way_out(table)[1] if table.size else np.zeros(0, dtype=np.int64)
    return TablePolicy(np.zeros(1), (np.arange(table.width) == slot[:, None, None]).astype(float))


def _bracketed(low: Solution, high: Solution, step: float) -> Solution:
    least, most = (side.expected_cost if side.feasible else math.inf for side in (low, high))
    bracket = Bracket(step, (least, most), (low.least_cvar, high.least_cvar), guaranteed=True)
    return replace(high, bracket=bracket)
