"""A table whose states are paired with the running sums of several costs."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_array, vstack

from cvar_torch.arrays import Floats, Indices
from cvar_torch.envs.table import TablePolicy
from cvar_torch.exact import graph
from cvar_torch.exact.evaluation import FURTHEST, quantile_index
from cvar_torch.exact.graph import Mask
from cvar_torch.exact.grid import Grid
from cvar_torch.exact.interpolation import Gridded, Name
from cvar_torch.exact.lattice import Lattice
from cvar_torch.exact.sizes import Sizes
from cvar_torch.limits import Limit

COST, STEPS, CLIPPED = range(3)
"""The first moments: G, the steps, and how often a sum with no lower bound left its window."""
FIRST_MARGIN = 8
"""Such a sum's first window is this many times its largest cost."""


@dataclass(frozen=True, eq=False)
class Sum:
    """One cost's sum, followed up to a cap."""

    grid: Grid
    cap: int
    top: Indices
    """Each state's highest count."""
    values: Floats
    """The amounts at which episodes can end, ascending, with those above the cap at the cap."""
    beyond: int
    """The place among the moments of the mean excess over the cap. Each value's chance follows."""

    @property
    def chances(self) -> slice:
        """The places of the values' chances among the moments."""
        return slice(self.beyond + 1, self.beyond + 1 + len(self.values))


def needs_sum(limit: Limit) -> bool:
    """Whether a limit depends on more of its cost than the mean."""
    return limit.has_threshold or math.isfinite(limit.payoff(math.nan).knot)


def decisive(limit: Limit) -> float:
    """The sum above which all amounts are alike to a limit that `needs_sum`."""
    return limit.bound if limit.has_threshold else limit.payoff(math.nan).knot


def cap_above(amount: float, grid: Grid) -> int:
    """The least positive count that is more than `amount`."""
    return math.floor(min(max(amount / grid.step, 0), FURTHEST) + 1e-9) + 1


class Product:
    """The (state, counts) nodes that `pairs` reach, and what each choice adds to the moments.

    The moments are all that limits need to know of a policy: G, the mean of every cost, and the
    distribution of each sum in `caps`. They are `adds @ occupancy`, and each limit, once its
    threshold is fixed, is a linear function of them.
    """

    def __init__(
        self, source: Gridded, pairs: Mask, caps: Mapping[Name, int], margin: int, sizes: Sizes
    ) -> None:
        self.source, table = source, source.table
        self.lattice = lattice = Lattice.plain(table, pairs, sizes)
        self.state, row = lattice.state, lattice.row
        self.counts: dict[Name, Indices] = {}
        self.bounded = True
        """False if a cycle lets a sum fall for ever, so that `margin` cuts it off."""
        tops: dict[Name, Indices] = {}
        stages: list[list[Any]] = []
        for name, cap in caps.items():
            units = source.grids[name].units
            dip = graph.deepest_dip(table, pairs, units)
            unbounded = dip is None
            if dip is None:
                self.bounded = False
                dip = (
                    margin * int(np.abs(units).max()) * (np.arange(len(table.states)) < table.size)
                )
            tops[name], inner = cap + dip, lattice.as_table()
            top, every = np.append(tops[name][self.state], cap), np.ones(len(lattice.cost), bool)
            origin, bottom = np.zeros(1, dtype=np.int64), -int(dip[table.start])
            self.lattice = lattice = Lattice(inner, every, units[row], origin, bottom, top, sizes)
            self.state, row = self.state[lattice.state], row[lattice.row]
            self.counts = {n: count[lattice.state] for n, count in self.counts.items()}
            self.counts[name] = lattice.count
            clipped = lattice.row_clamped & unbounded
            stages = [[each[lattice.row] for each in stage] for stage in stages]
            stages.append([lattice.row_count, lattice.row_overflow, clipped])
        pair = table.row_pair[row[np.diff(lattice.row_choice, prepend=-1) > 0]]
        self.slot = pair - table.pair_start[table.pair_state[pair]]

        clipped = sum((stage[2] for stage in stages), np.zeros(len(row)))
        dense = [lattice.cost, np.ones(len(pair)), lattice.mean(clipped), lattice.risk]
        self._means: dict[Name, int] = {"cost": COST, None: 3, "risk_cost": 3}
        for name, column in table.risk_costs.items():
            self._means[name] = len(dense)
            dense.append(lattice.mean(column[row]))
        self._means |= {heading: self._means[name] for heading, name in table.headings}
        blocks, ends = [csr_array(np.array(dense))], lattice.row_ends
        self.sums: dict[Name, Sum] = {}
        for (name, cap), (count, overflow, _) in zip(caps.items(), stages, strict=True):
            grid, first = source.grids[name], sum(block.shape[0] for block in blocks)
            values, which = np.unique(np.minimum(count[ends], cap), return_inverse=True)
            entries = lattice.row_chance[ends], (which, lattice.row_choice[ends])
            blocks.append(csr_array(lattice.mean(overflow * grid.step)[None]))
            blocks.append(csr_array(entries, shape=(len(values), len(pair))))
            self.sums[name] = Sum(grid, cap, tops[name], _amounts(grid, values), first)
        self.adds = csr_array(vstack(blocks))

    def mean(self, name: Name) -> Floats:
        """The weights on the moments that give a cost's mean."""
        return np.asarray(np.arange(self.adds.shape[0]) == self._means[name], dtype=np.float64)

    def expectation(self, name: Name, at_values: Floats, slope: float) -> Floats:
        """Those that give E f(sum), from f at the sum's values and its slope above the cap."""
        weights, own = np.zeros(self.adds.shape[0]), self.sums[name]
        weights[own.chances], weights[own.beyond] = at_values, slope
        return weights

    def statistic(self, limit: Limit, xi: float = math.nan) -> Floats:
        """Those that give a limit's statistic, with any threshold held at `xi`."""
        payoff = limit.payoff(xi)
        if not needs_sum(limit):
            return limit.weight * payoff.slope * self.mean(limit.cost)
        values, shift = self.sums[limit.cost].values, xi if limit.has_threshold else 0.0
        at_values = shift + limit.weight * (payoff(values) - shift)
        return self.expectation(limit.cost, at_values, limit.weight * payoff.slope)

    def var_index(self, limit: Limit, moments: Floats) -> int:
        """The place of a limit's VaR among its sum's values."""
        return quantile_index(moments[self.sums[limit.cost].chances], limit.level)

    def weights_of(self, policy: TablePolicy) -> Floats:
        """The chance of each choice. The policy may change only with the sums that are followed."""
        spent = np.zeros((self.lattice.size, len(policy.costs)))
        for axis, name in enumerate(policy.costs):
            if name in self.sums:
                spent[:, axis] = self.counts[name] * self.sums[name].grid.step
        level, node = policy.level(spent if policy.more else spent[:, 0]), self.lattice.choice_node
        return np.asarray(policy.probability[self.state[node], level[node], self.slot])

    def policy(self, weight: Floats, default: TablePolicy, sizes: Sizes) -> TablePolicy:
        """The policy that takes each choice with chance `weight`, and else is `default`."""
        table, node = self.source.table, self.lattice.choice_node
        levels = {name: np.unique(count) for name, count in self.counts.items()}
        shape = [len(each) for each in levels.values()]
        sizes.check("policy_entries", table.size * math.prod(shape) * table.width)
        chance = np.repeat(default.probability, math.prod(shape), axis=1)
        chance = chance.reshape(table.size, *shape, table.width)
        cell = (self.state, *(np.searchsorted(levels[n], c) for n, c in self.counts.items()))
        chance[cell] = 0.0
        chance[(*(index[node] for index in cell), self.slot)] = weight
        for axis, (name, counts) in enumerate(levels.items(), 1):
            # A state's top node holds for all higher sums.
            top = np.searchsorted(counts, self.sums[name].top[: table.size])
            source = np.minimum(np.arange(len(counts)), top[:, None])
            others = [other for other in range(1, chance.ndim) if other != axis]
            chance = np.take_along_axis(chance, np.expand_dims(source, others), axis)
        first, *more = [
            self.source.edges(name, _amounts(self.sums[name].grid, counts))
            for name, counts in levels.items()
        ] or [np.zeros(1)]
        flat = chance.reshape(table.size, -1, table.width)
        return TablePolicy(first, flat, tuple(levels) or (None,), tuple(more))


def _amounts(grid: Grid, counts: Indices) -> Floats:
    return np.array([grid.amount(count) for count in counts.tolist()])
