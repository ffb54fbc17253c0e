"""Risk costs as whole numbers of one step."""

import math
from dataclasses import dataclass

import numpy as np

from cvar_torch import checks
from cvar_torch.arrays import Indices
from cvar_torch.envs.table import Table

ROUNDED_STEPS = 100
"""Off a grid, the largest risk cost spans between this many steps and ten times as many."""


@dataclass(frozen=True, eq=False)
class Grid:
    """Each row's risk cost is `units * step`, exactly or after rounding."""

    step: float
    units: Indices

    def amount(self, units: float) -> float:
        """A number of steps in the table's own unit, without the product's rounding error."""
        return float(f"{units * self.step:.15g}")


def grids(table: Table, step: float | None) -> list[Grid]:
    """The table's own grid, or else the two that round it down and up, in that order."""
    largest = float(np.abs(table.risk_cost).max(initial=0.0))
    if step is None:
        step = table.risk_grid or 10.0 ** math.floor(math.log10(largest / ROUNDED_STEPS))
    step = checks.number("step", step, above=0, least=largest * 1e-7)
    exact = table.risk_cost / step
    slack = 1e-12 * largest / step
    down, up = np.floor(exact + slack), np.ceil(exact - slack)
    sides = [up] if np.array_equal(down, up) else [down, up]
    return [Grid(step, side.astype(np.int64)) for side in sides]
