"""A lower bound on the cost of the policies that do not see `spent`, within a limit on CVaR.

On a table without cycles, such a policy is a mixture of deterministic ones. For each threshold xi,
column generation finds the cheapest mixture with E(C - xi)+ <= (1 - alpha)(K - xi). Its columns
come from branch and bound, in which the states that are not yet fixed may see `spent`.
"""

import heapq
import math
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple

import numpy as np

from cvar_torch.arrays import Floats, Indices
from cvar_torch.compiled import compiled
from cvar_torch.envs.table import EDGE_TOLERANCE, Table
from cvar_torch.errors import TooLargeError

MOST_WORK, NODE_WORK = 200_000_000, 5_000
"""The search gives up after about a second. A node's work is its rows times levels, plus this."""
TOLERANCE = 1e-9
FREE = -1


class Column(NamedTuple):
    """A deterministic policy's E[G], and its E(C - xi)+ in steps of the grid."""

    cost: float
    excess: float


def blind_bound(table: Table, alpha: float, limit: float, most: float) -> float | None:
    """No policy of the state alone is within the limit for less. The search stops at `most`.

    None if the table has a cycle, a refund or no grid of risk costs, or the search is too long.
    """
    step = table.risk_grid
    if step is None or table.start >= table.size or table.risk_cost.min() < 0:
        return None
    try:
        search = _Search(table, step)
        for xi in range(math.floor(limit / step + EDGE_TOLERANCE), -1, -1):
            most = search.cheapest_mixture(xi, (1 - alpha) * max(limit / step - xi, 0), most)
    except (CycleError, TooLargeError):
        return None
    return most


class _Search:
    def __init__(self, table: Table, step: float) -> None:
        successors: dict[int, set[int]] = {state: set() for state in range(table.size)}
        for state, after in zip(table.pair_state[table.row_pair], table.next_state, strict=True):
            if after < table.size:
                successors[int(state)].add(int(after))
        order = np.array(list(TopologicalSorter(successors).static_order()))
        units = np.round(table.risk_cost / step).astype(np.int64)
        after = np.minimum(table.next_state, table.size)
        rows = table.pair_start, table.row_start, after, table.probability, table.cost, units
        self.table, self.arrays, self.work = table, (order, *rows), 0

    def cheapest_mixture(self, xi: int, allowed: float, most: float) -> float:
        """The least cost with an excess of at most `allowed`, or `most` if that is less."""
        bold, safe = self.best(xi, 0.0, most), Column(most, allowed)
        if bold is None or bold.excess <= allowed + TOLERANCE:
            return most if bold is None else bold.cost
        while True:
            price = (safe.cost - bold.cost) / (bold.excess - safe.excess)
            level = bold.cost + price * bold.excess
            if (found := self.best(xi, price, level)) is None:
                return level - price * allowed
            bold, safe = (found, safe) if found.excess > allowed + TOLERANCE else (bold, found)

    def best(self, xi: int, price: float, level: float) -> Column | None:
        """The policy with the least cost + price * excess, if that is below `level`."""
        table, level = self.table, level - TOLERANCE * abs(level)
        nodes: list[tuple[float, int, Column, int, Indices]] = []
        children = [np.full(table.size, FREE)]
        while True:
            for fixed in children:
                self.work += NODE_WORK + len(table.cost) * (xi + 1)
                if self.work > MOST_WORK:
                    raise TooLargeError("The search over blind policies is too long.")
                cost, excess, state = _relax(*self.arrays, int(table.start), xi, price, fixed)
                if (bound := cost + price * excess) < level:
                    heapq.heappush(nodes, (bound, -self.work, Column(cost, excess), state, fixed))
            if not nodes:
                return None
            *_, column, state, fixed = heapq.heappop(nodes)
            if state == FREE:
                return column
            children = [fixed.copy() for _ in range(*table.pair_start[state : state + 2])]
            for slot, child in enumerate(children):
                child[state] = table.pair_start[state] + slot


@compiled
def _relax(
    order: Indices,
    pair_start: Indices,
    row_start: Indices,
    after: Indices,
    probability: Floats,
    cost: Floats,
    units: Indices,
    start: int,
    xi: int,
    price: float,
    fixed: Indices,
) -> tuple[float, float, int]:
    """The best policy that takes the `fixed` pairs. `order` lists each state after its successors.

    Returns its cost, its excess, and its first free state; `FREE` if it never goes by `spent`.
    """
    shape = len(order) + 1, xi + 1
    costs, excesses, taken = np.zeros(shape), np.zeros(shape), np.zeros(shape, np.int64)
    for state in order:
        first, last = pair_start[state], pair_start[state + 1]
        if fixed[state] != FREE:
            first, last = fixed[state], fixed[state] + 1
        for spent in range(xi + 1):
            least = np.inf
            for pair in range(first, last):
                g = excess = 0.0
                for row in range(row_start[pair], row_start[pair + 1]):
                    level = min(spent + units[row], xi)
                    over = spent + units[row] - level
                    g += probability[row] * (cost[row] + costs[after[row], level])
                    excess += probability[row] * (over + excesses[after[row], level])
                if g + price * excess < least:
                    least, taken[state, spent] = g + price * excess, pair
                    costs[state, spent], excesses[state, spent] = g, excess
    reached = np.zeros(shape, np.bool_)
    reached[start, 0], branch = True, FREE
    for state in order[::-1]:
        pair = FREE
        for spent in range(xi + 1):
            if reached[state, spent]:
                if branch == FREE and fixed[state] == FREE:
                    branch = state
                if pair != FREE and pair != taken[state, spent]:
                    return costs[start, 0], excesses[start, 0], branch
                pair = taken[state, spent]
                for row in range(row_start[pair], row_start[pair + 1]):
                    reached[after[row], min(spent + units[row], xi)] = True
    return costs[start, 0], excesses[start, 0], FREE
