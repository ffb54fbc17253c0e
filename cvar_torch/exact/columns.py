"""The least expected cost under several linear limits, by column generation.

Every policy is a mixture of deterministic ones. A small linear programme mixes those found so far,
and its multipliers price the limits for a dynamic programme, which finds the next. A policy is
kept as its moments, so that it serves every later choice of thresholds too.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import linprog

from cvar_torch.arrays import Floats, Indices
from cvar_torch.envs.reachability import has_cycle
from cvar_torch.errors import NumericalError
from cvar_torch.exact import graph
from cvar_torch.exact.evaluation import occupancy
from cvar_torch.exact.lagrangian import improve
from cvar_torch.exact.product import COST, Product
from cvar_torch.exact.sizes import Sizes
from cvar_torch.exact.stationary import Stationary

TOLERANCE = 1e-9
"""Of violations and of gaps in cost, as a share of their units."""
SMALLEST_UNIT = 1e-3
"""A limit's unit is its own size, but at least this share of what policies have for it."""
MOST_LAYERS = 2_000
"""A table whose episodes are longer is solved by policy iteration, like one with cycles."""
ROUND_WORK, ITERATION_WORK = 400_000, 30
"""In visits to outcomes: the fixed work of a round, and policy iteration's for each outcome."""
_HIGHS = {
    "presolve": False,
    "primal_feasibility_tolerance": 1e-10,
    "dual_feasibility_tolerance": 1e-10,
}


@dataclass(frozen=True, eq=False)
class Blend:
    """Each of the first policies found is followed for a whole episode with its `share`."""

    share: Floats
    moments: Floats
    lower: float
    """No blend within the same limits costs less."""

    @property
    def cost(self) -> float:
        """E[G]."""
        return float(self.moments[COST])


class Columns:
    """The deterministic policies found on a product so far."""

    def __init__(self, product: Product, base: Stationary, sizes: Sizes) -> None:
        self.product, self.sizes, self.work = product, sizes, 0
        lattice = self.lattice = product.lattice
        self._layers = _layers(product, base)
        self._choices: list[Indices] = []
        self._known: set[bytes] = set()
        self.moments = np.empty((0, product.adds.shape[0]))
        slot = base.slots(base.means.cheapest.choice)
        self._latest = np.flatnonzero(product.slot == slot[product.state[lattice.choice_node]])
        self._add(self._latest)
        self.cost_unit = (
            abs(float(self.moments[0, COST])) + float(np.abs(lattice.cost).max()) or 1.0
        )

    def least(self, weights: Floats) -> float:
        """The least value that any policy has for a linear function of the moments."""
        return self._price(0.0, weights)[0]

    def units(self, rows: Floats, bounds: Floats) -> Floats:
        """What the violation of each limit is measured in."""
        typical = (np.abs(self.moments) @ np.abs(rows).T).max(axis=0)
        units = np.maximum(np.abs(bounds), SMALLEST_UNIT * typical)
        return np.where(units > 0, units, 1.0)

    def optimum(self, rows: Floats, bounds: Floats, cutoff: float, gap: float) -> Blend | None:
        """A blend with `rows @ moments <= bounds`, within `gap` cost units of the cheapest.

        None if there is none below `cutoff`.
        """
        units = self.units(rows, bounds)
        rows, bounds = rows / units[:, None], bounds / units
        if (violation := self._least_violation(rows, bounds)) is None:
            return None
        bounds, lower = bounds + violation, -np.inf
        while True:
            share, cost, prices = _mix(
                self.moments[:, COST] / self.cost_unit, rows @ self.moments.T, bounds
            )
            lagrangian, new = self._price(1 / self.cost_unit, prices @ rows)
            lower = max(lower, lagrangian - float(prices @ bounds))
            if lower >= cutoff / self.cost_unit - TOLERANCE:
                return None
            if lower >= cost - gap or not new:
                return Blend(share, share @ self.moments[: len(share)], lower * self.cost_unit)

    def weights(self, blend: Blend) -> Floats:
        """The chance of each choice under the Markov policy with the blend's occupancy."""
        lattice = self.lattice
        taken = np.zeros(len(lattice.cost))
        for column in np.flatnonzero(blend.share).tolist():
            taken += blend.share[column] * self._occupancy(self._choice(column))
        unvisited = np.add.reduceat(taken, lattice.first_choice) == 0
        taken[self._choice(int(np.argmax(blend.share)))[unvisited]] = 1.0
        return np.asarray(taken / np.add.reduceat(taken, lattice.first_choice)[lattice.choice_node])

    def _least_violation(self, rows: Floats, bounds: Floats) -> float | None:
        """Find policies until a blend keeps the limits but for rounding. None if none can."""
        while True:
            values = rows @ self.moments.T
            if (values <= bounds[:, None]).all(axis=0).any():
                return 0.0
            # The last variable is the largest violation.
            objective = np.append(np.zeros(len(self.moments)), 1.0)
            matrix = np.column_stack([values, -np.ones(len(rows))])
            _, violation, prices = _mix(objective, matrix, bounds, free=1)
            if violation <= TOLERANCE / 10:
                return violation
            least, new = self._price(0.0, prices @ rows)
            if least - prices @ bounds > TOLERANCE or not new:
                return violation if violation <= TOLERANCE else None

    def _price(self, on_cost: float, weights: Floats) -> tuple[float, bool]:
        """The least `on_cost` E[G] + `weights @ moments`, and whether its policy is a new one."""
        lattice, charge = self.lattice, weights @ self.product.adds
        self.work += ROUND_WORK + len(lattice.row) * (1 if self._layers else ITERATION_WORK)
        self.sizes.check("work", self.work)
        if self._layers:
            choice = self._induct(on_cost * lattice.cost + charge)
        else:
            rewards = np.column_stack([lattice.cost, charge])
            choice, _ = improve(lattice, self._latest, rewards, on_cost, 1.0)
        self._latest = choice
        moments, new = self._add(choice)
        return float(on_cost * moments[COST] + weights @ moments), new

    def _induct(self, reward: Floats) -> Indices:
        """Backward induction, a layer of nodes at a time."""
        value, choice = np.zeros(self.lattice.size), np.zeros(self.lattice.size, dtype=np.int64)
        for layer in self._layers:
            worth = reward[layer.choices] + layer.moves @ value
            value[layer.nodes] = least = np.minimum.reduceat(worth, layer.first)
            best = np.where(worth == least[layer.owner], layer.choices, len(reward))
            choice[layer.nodes] = np.minimum.reduceat(best, layer.first)
        return choice

    def _add(self, choice: Indices) -> tuple[Floats, bool]:
        moments = self.product.adds @ self._occupancy(choice)
        if new := moments.tobytes() not in self._known:
            self._known.add(moments.tobytes())
            small = np.min_scalar_type(self.product.source.table.width)
            self._choices.append((choice - self.lattice.first_choice).astype(small))
            self.moments = np.vstack([self.moments, moments])
        return moments, new

    def _choice(self, column: int) -> Indices:
        return self.lattice.first_choice + self._choices[column]

    def _occupancy(self, choice: Indices) -> Floats:
        weight = np.zeros(len(self.lattice.cost))
        weight[choice] = 1.0
        if not self._layers:
            return occupancy(self.lattice, weight)
        visits = np.zeros(self.lattice.size)
        visits[self.lattice.starts[0]] = 1.0
        for layer in reversed(self._layers):
            weight[layer.choices] *= visits[layer.nodes][layer.owner]
            visits += layer.arrivals @ weight[layer.choices]
        return weight


class _Layer:
    """The nodes of the states that are equally far from the end, at the furthest."""

    def __init__(self, product: Product, choices: Indices) -> None:
        self.choices, self.moves = choices, product.lattice.moves[choices]
        self.arrivals = self.moves.T
        self.nodes, self.first, self.owner = np.unique(
            product.lattice.choice_node[choices], return_index=True, return_inverse=True
        )


def _layers(product: Product, base: Stationary) -> list[_Layer]:
    """The layers from the last to the first; none if episodes can loop or are very long."""
    table = base.table
    steps = np.full(len(table.next_state), -1)
    height = None if has_cycle(table) else graph.deepest_dip(table, base.pairs, steps)
    if height is None or height.max() > MOST_LAYERS:
        return []
    of_choice = height[product.state[product.lattice.choice_node]]
    order = np.argsort(of_choice, kind="stable")
    cuts = np.flatnonzero(np.diff(of_choice[order])) + 1
    return [_Layer(product, choices) for choices in np.split(order, cuts)]


def _mix(
    objective: Floats, matrix: Floats, bounds: Floats, free: int = 0
) -> tuple[Floats, float, Floats]:
    """Minimise over shares that sum to 1 and `free` more variables: the point, value and prices."""
    shares = np.arange(len(objective)) < len(objective) - free
    for method in ("highs-ds", "highs-ipm"):
        found = linprog(objective, matrix, bounds, shares[None], [1], method=method, options=_HIGHS)
        if found.status == 0:
            prices = np.maximum(-found.ineqlin.marginals, 0.0)
            return np.maximum(found.x, 0.0), float(found.fun), prices
    raise NumericalError(f"The exact solver's linear programme failed: {found.message}")
