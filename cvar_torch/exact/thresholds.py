"""The CVaR-constrained optimum, as the best of one linear programme per threshold xi.

CVaR <= K holds if and only if E(C - xi)+ <= (1 - alpha)(K - xi) for some xi on the grid. The
lattice counts spent - xi, so the thresholds differ only in where they start on it.
"""

import math
from collections.abc import Sequence

import numpy as np

from cvar_torch.arrays import Indices
from cvar_torch.envs.table import TablePolicy
from cvar_torch.exact import graph
from cvar_torch.exact.grid import Grid
from cvar_torch.exact.lagrangian import Lagrangian, Mixture
from cvar_torch.exact.lattice import Lattice
from cvar_torch.exact.sizes import Sizes
from cvar_torch.exact.stationary import Stationary

FEASIBILITY = 1e-11
"""A CVaR above the limit by this share of it is within it: the rest is rounding."""


def threshold_lattice(
    base: Stationary, grid: Grid, dip: Indices, highest: int, asked: Sequence[int], sizes: Sizes
) -> tuple[Indices, Lattice]:
    """The thresholds, from the least possible C to `highest` and those asked for; their lattice."""
    table = base.table
    lowest = -int(dip[table.start])
    sizes.check("thresholds", highest - lowest)
    xi = np.union1d(np.arange(lowest, max(highest, lowest) + 1), np.array(asked, dtype=np.int64))
    return xi, Lattice(table, base.pairs, grid.units, -xi, lowest - int(xi[-1]), dip, sizes)


class Thresholds:
    """Optima on one lattice, for any limit up to its highest threshold."""

    def __init__(
        self, base: Stationary, grid: Grid, alpha: float, xi: Indices, lattice: Lattice
    ) -> None:
        self.base, self.grid, self.xi, self.lattice, self._tail = base, grid, xi, lattice, 1 - alpha
        neutral = lattice.choices(base.slots(base.means.cheapest.choice))
        self._search = Lagrangian(lattice, lattice.overflow, neutral)
        self._least = xi + (self._search.safest.charge + lattice.start_overflow) / self._tail
        self.least_cvar = grid.amount(self._least.min())

    def optimum(
        self, limit: float, asked: Sequence[int] | None = None
    ) -> tuple[Mixture | None, dict[float, float]]:
        """The best mixture, if any, and the cost at each threshold solved on the way.

        Thresholds are taken in the order of their lower bounds, until none can do better.
        Those `asked` for are all solved, and no others.
        """
        search, most = self._search, limit / self.grid.step
        budget = self._tail * (most - self.xi) - self.lattice.start_overflow
        waiting = self._least <= most + FEASIBILITY * max(abs(most), 1.0)
        budget = np.maximum(budget, search.safest.charge)
        costs = {self.grid.amount(xi): math.inf for xi in asked or ()}
        if asked is not None:
            waiting &= np.isin(self.xi, asked)
        best, cutoff = None, math.inf
        while waiting.any():
            bound = np.where(waiting, search.lower_bounds(budget), np.inf)
            start = int(np.argmin(bound))
            if bound[start] >= cutoff:
                break
            waiting[start] = False
            mixture = search.optimum(start, budget[start], cutoff)
            if mixture is None:
                continue
            costs[self.grid.amount(self.xi[start])] = float(mixture.cost)
            if best is None or mixture.cost < best.cost:
                best = mixture
                cutoff = best.cost - search.tolerance(start) if asked is None else math.inf
        return best, dict(sorted(costs.items()))

    def policy(self, mixture: Mixture, sizes: Sizes) -> TablePolicy:
        """The mixture as a policy of state and `spent`, which terminates from everywhere."""
        lattice, table = self.lattice, self.base.table
        links = lattice.gather(np.ones(len(lattice.cost))) @ lattice.moves
        nodes = graph.reached(links, int(lattice.starts[mixture.start]))
        state, count = lattice.state[nodes], lattice.count[nodes]
        falls = bool((self.grid.units[self.base.pairs[table.row_pair]] < 0).any())
        # Where `spent` can fall, each level of nodes is fenced by levels of the default policy.
        edges = np.unique([count - 1, count, count + 1] if falls else count)
        sizes.check("policy_entries", table.size * len(edges) * table.width)

        # Each cell takes its state's nearest node at or above it. That terminates if `spent`
        # only rises; otherwise a cell takes its own node or none. A top node holds for ever.
        none = lattice.size
        cell = np.full((table.size, len(edges)), none)
        cell[state, np.searchsorted(edges, count)] = nodes
        if not falls:
            cell = np.minimum.accumulate(cell[:, ::-1], axis=1)[:, ::-1]
        top = np.full(table.size, none)
        at_top = count == lattice.top[state]
        top[state[at_top]] = nodes[at_top]
        cell = np.where(edges >= lattice.top[: table.size, None], top[:, None], cell)

        by_node = np.zeros((none + 1, table.width))
        by_node[lattice.choice_node, lattice.choice_slot] = self._search.weights(mixture)
        default = self.base.deterministic(self.base.means.safest.choice).probability
        chance = np.where((cell == none)[:, :, None], default, by_node[cell])
        spent = np.array([self.grid.amount(edge) for edge in edges + self.xi[mixture.start]])
        return TablePolicy(spent, chance)
