"""A finite problem, and a policy for one, as arrays."""

import math
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from cvar_torch.arrays import Floats, Indices

MOST_GRID_STEPS = 100_000
"""Risk costs lie on a grid if the largest is at most this many of their common steps."""

EDGE_TOLERANCE = 1e-6
"""`spent` this fraction of a level below an edge is on the edge: sums of floats drift."""


@dataclass(frozen=True, eq=False)
class Table:
    """A finite episodic problem in compressed rows.

    The first `size` states take decisions and the others are terminal. State `s` owns the
    (state, action) pairs `pair_start[s]:pair_start[s + 1]`, and a pair's position in that range
    is its slot. Pair `p` owns the outcome rows `row_start[p]:row_start[p + 1]`, whose
    probabilities are positive and sum to 1.
    """

    states: tuple[str, ...]
    actions: tuple[str, ...]
    start: int
    pair_start: Indices
    pair_action: Indices
    row_start: Indices
    next_state: Indices
    probability: Floats
    cost: Floats
    risk_cost: Floats
    max_steps: int = 10_000
    """Sampling stops an episode here, and counts it as capped."""
    name: str = "table"

    @property
    def size(self) -> int:
        """The number of states that take a decision."""
        return len(self.pair_start) - 1

    @cached_property
    def width(self) -> int:
        """The most actions that any state offers."""
        return int(np.diff(self.pair_start).max(initial=1))

    @cached_property
    def mask(self) -> NDArray[np.bool_]:
        """Which slots each state offers, as `[size, width]`."""
        return np.arange(self.width) < np.diff(self.pair_start)[:, None]

    @cached_property
    def pair_state(self) -> Indices:
        """The state of each pair."""
        return np.repeat(np.arange(self.size), np.diff(self.pair_start))

    @cached_property
    def row_pair(self) -> Indices:
        """The pair of each row."""
        return np.repeat(np.arange(len(self.pair_action)), np.diff(self.row_start))

    @cached_property
    def risk_grid(self) -> float | None:
        """The largest step of which every risk cost is a multiple, if there is one."""
        return common_step(self.risk_cost)

    def action_names(self, state: int) -> list[str]:
        """The names of a state's actions, by slot."""
        pairs = slice(self.pair_start[state], self.pair_start[state + 1])
        return [self.actions[action] for action in self.pair_action[pairs]]


@dataclass(frozen=True, eq=False)
class TablePolicy:
    """Action probabilities as `[state, level, slot]`.

    Level `l` holds from `spent[l]` up to `spent[l + 1]`. The first level also holds below its
    edge, and the last one above.
    """

    spent: Floats
    probability: Floats

    def level(self, spent: Floats) -> Indices:
        """The level that holds at each amount spent."""
        slack = EDGE_TOLERANCE * np.diff(self.spent).min() if len(self.spent) > 1 else 0.0
        return np.maximum(np.searchsorted(self.spent, spent + slack, side="right") - 1, 0)


def common_step(values: Floats) -> float | None:
    """The greatest common divisor of real numbers, in any unit; None if it is too fine."""
    sizes = np.unique(np.abs(values))
    if len(sizes) == 0 or sizes[-1] == 0:
        return 1.0
    shares, parts = sizes / sizes[-1], 1
    while parts <= MOST_GRID_STEPS:
        off_grid = np.abs(shares * parts - np.round(shares * parts)) > 1e-13 * parts
        if not off_grid.any():
            return float(f"{sizes[-1] / parts:.14g}")
        share = Fraction(shares[off_grid][0]).limit_denominator(MOST_GRID_STEPS)
        if parts % share.denominator == 0:
            return None
        parts = math.lcm(parts, share.denominator)
    return None
