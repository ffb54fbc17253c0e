"""Several costs as whole numbers of their steps, without changing any mean.

An outcome whose cost lies between two grid points becomes two outcomes, one on each, with the
chances that keep its mean. The error in a CVaR is then of second order in the step, and does not
add up over the many small costs of a discounted episode, as that of rounding would.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from cvar_torch import checks
from cvar_torch.arrays import Floats
from cvar_torch.envs.table import Table, common_step
from cvar_torch.errors import TooLargeError
from cvar_torch.exact import graph
from cvar_torch.exact.graph import Mask
from cvar_torch.exact.grid import Grid
from cvar_torch.exact.sizes import Sizes

Name = str | None

FEWEST_LEVELS, MOST_LEVELS = 24, 2_000
"""The grid points over which an interpolated sum ranges."""
FINEST = 1e-7
"""No step is smaller than this share of the largest cost."""
CYCLE_REACH = 16
"""Where cycles leave a sum unbounded, its grid is sized for this many of the largest cost."""


@dataclass(frozen=True, eq=False)
class Gridded:
    """A table with the same states and pairs as the original, and a grid for some of its costs."""

    table: Table
    grids: dict[Name, Grid]
    interpolated: dict[Name, float]

    def edges(self, name: Name, amounts: Floats) -> Floats:
        """Where a policy's levels begin: between grid points, if true sums fall off them."""
        return amounts - self.interpolated.get(name, 0.0) / 2


def gridded(
    table: Table, pairs: Mask, highest: Mapping[Name, float], step: float | None, sizes: Sizes
) -> Gridded:
    """Grids for the costs in `highest`, which gives the largest sum that matters for each.

    Unless `step` is given, a cost keeps its own grid or gets the finest that is sure to fit.
    """
    columns = {name: table.cost_column(name) for name in highest}
    if step is None:
        steps = _steps(table, pairs, columns, highest, sizes)
    else:
        largest = max((float(np.abs(column).max()) for column in columns.values()), default=0.0)
        steps = dict.fromkeys(columns, checks.number("step", step, above=0, least=largest * FINEST))
    exact = np.array([columns[name] / steps[name] for name in columns]).reshape(-1, len(table.cost))
    slack = 1e-12 * np.abs(exact).max(axis=1, keepdims=True)
    below = np.floor(exact + slack)
    rise = np.where(exact - below > slack, exact - below, 0.0)
    interpolated = {name: steps[name] for name, up in zip(columns, rise, strict=True) if up.any()}
    if interpolated:
        # One uniform number decides for all costs, so k of them make k + 1 outcomes and not 2^k.
        cuts = np.pad(np.sort(rise.T), ((0, 0), (1, 1)), constant_values=(0.0, 1.0))
        row, piece = np.nonzero(np.diff(cuts))
        below = below[:, row] + (rise[:, row] > cuts[row, piece])
        table = replace(
            table,
            row_start=np.searchsorted(row, table.row_start),
            next_state=table.next_state[row],
            probability=table.probability[row] * np.diff(cuts)[row, piece],
            cost=table.cost[row],
            risk_cost=table.risk_cost[row],
            risk_costs={name: column[row] for name, column in table.risk_costs.items()},
        )
    grids = {name: Grid(steps[name], below[i].astype(np.int64)) for i, name in enumerate(columns)}
    return Gridded(table, grids, interpolated)


def _steps(
    table: Table,
    pairs: Mask,
    columns: dict[Name, Floats],
    highest: Mapping[Name, float],
    sizes: Sizes,
) -> dict[Name, float]:
    steps = {name: step for name, column in columns.items() if (step := common_step(column))}
    if not (loose := [name for name in columns if name not in steps]):
        return steps
    spans = {name: _span(table, pairs, columns[name], highest[name]) for name in columns}
    rows = pairs[table.row_pair].sum() * (len(loose) + 1)
    states = len(np.unique(table.pair_state[pairs]))
    cells = table.size * table.width
    # The solver for one CVaR counts from each threshold, which doubles the span.
    room = min(sizes.rows / rows, sizes.nodes / states, sizes.policy_entries / cells) / 2
    room /= math.prod(spans[name] / step + 1 for name, step in steps.items())
    levels = min(room ** (1 / len(loose)), MOST_LEVELS)
    if levels < FEWEST_LEVELS:
        raise TooLargeError(
            f"Too large to solve exactly: the sums of {', '.join(name or 'C' for name in loose)} "
            f"lie on no grid, and one of {FEWEST_LEVELS} points would not fit. "
            "Shorten the horizon, or estimate by sampling."
        )
    return steps | {name: float(f"{spans[name] / levels:.2g}") for name in loose}


def _span(table: Table, pairs: Mask, column: Floats, highest: float) -> float:
    """The width of the range over which a sum has to be followed."""
    largest = float(np.abs(column).max()) or 1.0
    fine = np.round(column / (largest * FINEST)).astype(np.int64)
    fall, rise = (
        CYCLE_REACH * largest if dip is None else float(dip.max()) * largest * FINEST
        for dip in (graph.deepest_dip(table, pairs, units) for units in (fine, -fine))
    )
    return max(fall + min(rise, max(highest, 0.0) + fall), largest * FINEST * MOST_LEVELS)
