"""The cost-risk frontier of some runs, and the exact one of their table."""

from dataclasses import dataclass
from functools import partial
from itertools import cycle

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from cvar_torch import exact
from cvar_torch.arrays import Floats
from cvar_torch.envs.table import Table
from cvar_torch.reporting.canvas import INK, MUTED, PALETTE, RED, Chart, chart, legend
from cvar_torch.reporting.records import Record
from cvar_torch.reporting.text import plain

POINTS = 33
MARKERS = {"met": "o", "undecided": "D", "not met": "X", "no limit": "s"}

Series = dict[str, list[Record]]
"""Runs that differ only in their limit and seed, under a name."""


@dataclass(frozen=True)
class Frontier:
    """The least expected cost at ascending limits, from the least CVaR that any policy has."""

    limits: Floats
    costs: Floats
    rounded: bool

    @staticmethod
    def of(table: Table, alpha: float, asked: list[float]) -> "Frontier":
        """Solve at even steps up to where the limit stops binding, and at the `asked` limits."""
        ends = exact.solve(table, alpha, None)
        even = np.linspace(ends.least_cvar, ends.risk_neutral_cvar, POINTS)
        limits = np.union1d(even, [limit for limit in asked if limit >= ends.least_cvar])
        solutions = exact.frontier(table, alpha, limits.tolist())
        costs = np.array([solution.expected_cost for solution in solutions])
        return Frontier(limits, costs, ends.bracket is not None)

    def cost_at(self, limit: float | None) -> float | None:
        """The optimum at a limit that was asked for; None if no policy can meet it."""
        if limit is None:
            return float(self.costs[-1])
        return None if limit < self.limits[0] else float(np.interp(limit, self.limits, self.costs))


def frontier_charts(
    series: Series, frontier: Frontier | None, label: str, cost: str = "expected cost"
) -> list[Chart]:
    """Cost against the CVaR that `label` names, and that against the limit that was asked for."""
    label = plain(label, 44)
    limited = any(run.result["limit"] is not None for runs in series.values() for run in runs)
    draw = partial(_draw_frontier, series, frontier, label, plain(cost, 44))
    noun = next(iter(series.values()))[0].objective.noun.capitalize()
    charts = [chart(f"{noun}-risk frontier", draw, span=4 if limited else 6, height=3.8)]
    if limited:
        draw = partial(_draw_limits, series, label)
        charts.append(chart("CVaR against its limit", draw, span=2, height=3.8))
    return charts


def _draw_frontier(
    series: Series, frontier: Frontier | None, label: str, cost: str, axes: Axes
) -> None:
    entries: list[tuple[Artist, str]] = []
    if frontier is not None:
        (line,) = axes.plot(frontier.limits, frontier.costs, color=INK)
        axes.fill_between(frontier.limits, frontier.costs, frontier.costs.min(), fc=INK, alpha=0.05)
        entries.append((line, "exact frontier"))
    for (name, runs), colour in zip(series.items(), cycle(PALETTE)):
        by_limit: dict[str, list[tuple[float, float]]] = {}
        for run in runs:
            result = run.result
            x, y = result["cvar"], run.objective.sign * result["expected_cost"]
            by_limit.setdefault(run.request, []).append((x, y))
            upper = x if result["cvar_upper"] is None else max(result["cvar_upper"], x)
            error = 1.96 * result["expected_cost_error"]
            axes.errorbar(x, y, error, [[0], [upper - x]], color=colour, elinewidth=1)
            axes.plot(x, y, MARKERS[run.verdict], color=colour, mec="w", ms=8, zorder=3)
        means = np.array(sorted(tuple(np.mean(points, axis=0)) for points in by_limit.values()))
        axes.plot(*means.T, color=colour, linewidth=1, linestyle=":")
        entries.append((Line2D([], [], color=colour, linestyle=":"), name))
    verdicts = {run.verdict for runs in series.values() for run in runs}
    for verdict in filter(verdicts.__contains__, MARKERS):
        entries.append((Line2D([], [], color=MUTED, marker=MARKERS[verdict], ls=""), verdict))
    axes.set(xlabel=label, ylabel=cost)
    axes.grid(axis="x")
    legend(axes, entries)


def _draw_limits(series: Series, label: str, axes: Axes) -> None:
    seen = []
    for runs, colour in zip(series.values(), cycle(PALETTE)):
        for run in runs:
            if (limit := run.result["limit"]) is not None:
                seen.append(limit)
                cvar = run.result["cvar"]
                axes.plot(limit, cvar, MARKERS[run.verdict], color=colour, mec="w", ms=8, zorder=3)
    line = axes.axline((seen[0], seen[0]), slope=1, color=RED, linestyle="--", linewidth=1.2)
    axes.set(xlabel="limit", ylabel=label)
    legend(axes, [(line, "CVaR = limit")])
