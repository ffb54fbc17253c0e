"""The exact values of a given policy."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from cvar_torch import checks
from cvar_torch.arrays import Floats, Indices
from cvar_torch.envs.table import Table, TablePolicy
from cvar_torch.errors import InputError
from cvar_torch.exact import graph
from cvar_torch.exact.grid import Grid, grids
from cvar_torch.exact.lattice import Lattice
from cvar_torch.exact.linear import Chain, ClosedClass
from cvar_torch.exact.results import Bracket, Evaluation, NeverEndsError
from cvar_torch.exact.sizes import STATED, Sizes

NEGLIGIBLE = 1e-15
"""Where cycles let `spent` fall without bound, its window grows until this little leaves it."""

FURTHEST = 2**40
"""No count is followed beyond this many steps of the grid."""


@dataclass(frozen=True, eq=False)
class _Law:
    """The distribution of min(C, cap) and the mean of (C - cap)+, in steps of the grid."""

    cap: int
    values: Indices
    mass: Floats
    beyond: float
    cost: float
    risk: float
    steps: float

    def excess(self, xi: float) -> float:
        return float(self.mass @ np.maximum(self.values - xi, 0.0)) + self.beyond

    def quantile(self, alpha: float) -> int:
        return int(self.values[quantile_index(self.mass, alpha)])


def quantile_index(mass: Floats, alpha: float) -> int:
    """The place of VaR among ascending values that have this `mass`."""
    above = np.append(np.cumsum(mass[:0:-1])[::-1], 0.0)
    return int(np.argmax(above <= (1 - alpha) * (1 + 1e-11)))


def evaluate(
    table: Table, policy: TablePolicy, alpha: float, *, step: float | None = None
) -> Evaluation:
    """E[G], E[C], VaR and CVaR of `policy`; `NeverEndsError` if it may never terminate.

    Risk costs that are not multiples of `step` (by default, of any common step) are rounded, and
    the result then has a `bracket`.
    """
    alpha = checks.number("alpha", alpha, above=0, below=1)
    policy = _of_one_cost(table, policy)
    sides = grids(table, step)
    *lower, upper = (evaluate_on(table, grid, policy, alpha, STATED) for grid in sides)
    if not lower:
        return upper
    costs = sorted([lower[0].expected_cost, upper.expected_cost])
    risks = sorted([lower[0].cvar, upper.cvar])
    blind = last_change(policy) is None
    return replace(
        upper, bracket=Bracket(sides[0].step, (costs[0], costs[1]), (risks[0], risks[1]), blind)
    )


def expected_excess(
    table: Table, policy: TablePolicy, xi: float, *, step: float | None = None
) -> float:
    """E(C - xi)+ for any real `xi`. Risk costs off the grid are rounded up."""
    grid = grids(table, step)[-1]
    at = checks.number("xi", xi) / grid.step
    cap = math.ceil(min(max(at, 0), FURTHEST))
    return next(_laws(table, grid, _of_one_cost(table, policy), cap, STATED)).excess(at) * grid.step


def evaluate_on(
    table: Table, grid: Grid, policy: TablePolicy, alpha: float, sizes: Sizes
) -> Evaluation:
    """The values of a valid policy when the risk costs are those of `grid`."""
    laws = _laws(table, grid, policy, 1, sizes)
    law = next(law for law in laws if law.quantile(alpha) < law.cap)
    var = law.quantile(alpha)
    cvar = grid.amount(var) + law.excess(var) * grid.step / (1 - alpha)
    return Evaluation(law.cost, law.risk, grid.amount(var), cvar, law.steps)


def _laws(table: Table, grid: Grid, policy: TablePolicy, cap: int, sizes: Sizes) -> Iterator[_Law]:
    """The law of C under ever higher caps, from at least `cap`."""
    if table.start >= table.size:
        yield _Law(1, np.zeros(1, dtype=np.int64), np.ones(1), 0.0, 0.0, 0.0, 0.0)
        return
    pairs = graph.reachable(table, policy.probability.max(axis=1)[table.mask] > 0)
    dip = graph.deepest_dip(table, pairs, grid.units)
    edge = last_change(policy)
    if edge is not None:
        cap = max(cap, math.ceil(min(max(edge / grid.step, 0), FURTHEST)) + 1)
    margin = 8 * int(np.abs(grid.units).max()) + 1
    decides = np.arange(len(table.states)) < table.size
    origin = np.zeros(1, dtype=np.int64)
    while True:
        room = margin * decides if dip is None else dip
        bottom = -int(room[table.start])
        lattice = Lattice(table, pairs, grid.units, origin, bottom, cap + room, sizes)
        taken = _choice_visits(lattice, policy, grid.step)
        flow = taken[lattice.row_choice] * lattice.row_chance
        if dip is None and flow[lattice.row_clamped].sum() > NEGLIGIBLE:
            margin *= 2
            continue
        ends = lattice.row_ends & (flow > 0)
        values, which = np.unique(np.minimum(lattice.row_count[ends], cap), return_inverse=True)
        mass = np.bincount(which, flow[ends]).astype(np.float64)
        beyond = float(taken @ lattice.overflow)
        sums = float(taken @ lattice.cost), float(taken @ lattice.risk), float(taken.sum())
        yield _Law(cap, values, mass, beyond, *sums)
        cap = 2 * math.ceil(cap + beyond / max(mass[-1], NEGLIGIBLE))


def _choice_visits(lattice: Lattice, policy: TablePolicy, step: float) -> Floats:
    node = lattice.choice_node
    level = policy.level(lattice.count.astype(np.float64) * step)
    weight = policy.probability[lattice.state[node], level[node], lattice.choice_slot]
    return occupancy(lattice, weight)


def occupancy(lattice: Lattice, weight: Floats) -> Floats:
    """How often an episode takes each choice on average, if each has the chance `weight`."""
    mix = lattice.gather(weight)
    moves = mix @ lattice.moves
    live = graph.reached(moves, int(lattice.starts[0]))
    try:
        chain = Chain(moves[live][:, live], (mix @ lattice.ending)[live])
    except ClosedClass as closed:
        name = lattice.table.states[lattice.state[live[closed.node]]]
        raise NeverEndsError(
            f"The policy may never terminate: it can reach state {name!r} and find no way out."
        ) from None
    visits = np.zeros(lattice.size)
    visits[live] = chain.visits(int(np.searchsorted(live, lattice.starts[0])))
    return np.asarray(visits[lattice.choice_node] * weight)


def last_change(policy: TablePolicy, axis: int = 0) -> float | None:
    """The highest edge of one of its costs at which the policy changes, if it ever does."""
    states, _, width = policy.probability.shape
    by_level = np.moveaxis(policy.probability.reshape(states, *policy.shape, width), axis + 1, 0)
    changes = (by_level[1:] != by_level[:-1]).any(axis=tuple(range(1, by_level.ndim)))
    return float(policy.edges[axis][1:][changes][-1]) if changes.any() else None


def checked(table: Table, policy: TablePolicy) -> TablePolicy:
    """The policy in float64, with sums that single precision left near 1 made exact."""
    edges = [np.asarray(spent, float) for spent in policy.edges]
    for spent in edges:
        if spent.ndim != 1 or not (spent.size and np.isfinite(spent).all()):
            raise InputError("The policy's `spent` must be a list of one or more finite edges.")
        if (np.diff(spent) <= 0).any():
            raise InputError("The policy's `spent` edges must increase.")
    if len(set(policy.costs)) != len(edges):
        raise InputError(f"The policy has edges for {len(edges)} costs, but names {policy.costs}.")
    chance = np.asarray(policy.probability, float)
    shape = (table.size, math.prod(policy.shape), table.width)
    if chance.shape != shape:
        raise InputError(f"The policy has shape {chance.shape}, but this table needs {shape}.")
    offered = np.where(table.mask[:, None], chance, 0.0)
    total = offered.sum(axis=2, keepdims=True)
    valid = (offered >= 0) & (np.abs(total - 1) <= 1e-4)
    if not valid.all():
        state, level, _ = np.argwhere(~valid)[0]
        places = zip(edges, np.unravel_index(level, policy.shape), strict=True)
        raise InputError(
            f"The policy is no distribution over the actions of state {table.states[state]!r} "
            f"at spent {', '.join(f'{spent[i]:g}' for spent, i in places)}: "
            f"{chance[state, level].tolist()}."
        )
    return TablePolicy(edges[0], offered / total, policy.costs, tuple(edges[1:]))


def _of_one_cost(table: Table, policy: TablePolicy) -> TablePolicy:
    """The checked policy, which may read no sum but that of C."""
    policy = checked(table, policy)
    reads_c = np.array_equal(table.cost_column(policy.costs[0]), table.risk_cost)
    if policy.more or not (reads_c or last_change(policy) is None):
        names = ", ".join(name or "C" for name in policy.costs)
        raise InputError(f"The policy reads the sums of {names}, so it needs evaluate_limits.")
    return policy
