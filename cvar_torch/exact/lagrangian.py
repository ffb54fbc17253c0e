"""The least expected cost under one expected-charge budget, from many starts at once.

This is the linear programme over occupancy measures, solved by generating its vertices: policy
iteration on cost + lambda * charge gives a deterministic policy, and the optimum mixes two. One
such solve covers every start, so it also bounds the optimum at all the others.
"""

from dataclasses import dataclass

import numpy as np

from cvar_torch.arrays import Floats, Indices
from cvar_torch.errors import InputError, NumericalError
from cvar_torch.exact.lattice import Lattice
from cvar_torch.exact.linear import Chain, ClosedClass

IMPROVEMENT = 1e-12
"""An action replaces another only if it is better by this share of the values compared."""

GAP = 1e-10
"""A search stops when its bounds agree to this share of the costs."""

MOST_ROUNDS = 10_000


@dataclass(frozen=True, eq=False)
class Vertex:
    """A deterministic policy that terminates, and its expected totals from each start."""

    choice: Indices
    cost: Floats
    charge: Floats


@dataclass(frozen=True, eq=False)
class Mixture:
    """Follow `bold` for a whole episode with chance `share`, and otherwise `safe`."""

    start: int
    safe: Vertex
    bold: Vertex
    share: float
    cost: float


class Lagrangian:
    """Every policy and bound found on one lattice, kept for all starts and budgets."""

    def __init__(self, lattice: Lattice, charge: Floats, proper: Indices) -> None:
        self.lattice = lattice
        self._reward = np.column_stack([lattice.cost, charge])
        self.cheapest = self._improve(proper, 1.0, 0.0)
        self.safest = self._improve(self.cheapest.choice, 0.0, 1.0)
        self._found = [(0.0, self.cheapest)]

    def lower_bounds(self, budget: Floats) -> Floats:
        """For each start, a cost below which no policy keeps to its budget."""
        bound = self.cheapest.cost
        for price, vertex in self._found:
            bound = np.maximum(bound, vertex.cost + price * (vertex.charge - budget))
        return bound

    def tolerance(self, start: int) -> float:
        """The difference in cost below which two policies count as equally good."""
        return GAP * float(abs(self.cheapest.cost[start]) + abs(self.safest.cost[start]))

    def optimum(self, start: int, budget: float, cutoff: float = np.inf) -> Mixture | None:
        """The best mixture, or None once it is shown to cost more than `cutoff`.

        A budget below the least charge is raised to it.
        """
        budget = max(budget, self.safest.charge[start])
        if self.cheapest.charge[start] <= budget:
            return Mixture(start, self.cheapest, self.cheapest, 0.0, self.cheapest.cost[start])
        # Charges that differ by rounding alone must not set a price.
        allowed = budget + IMPROVEMENT * abs(budget)
        ranked = [vertex for _, vertex in sorted(self._found, key=lambda found: found[0])]
        safe = next((v for v in ranked if v.charge[start] <= allowed), self.safest)
        bold = next((v for v in ranked[::-1] if v.charge[start] > allowed), safe)
        for _ in range(MOST_ROUNDS):
            saving = safe.cost[start] - bold.cost[start]
            if saving <= self.tolerance(start) and safe is not self.safest:
                return Mixture(start, safe, safe, 0.0, safe.cost[start])
            if safe.cost[start] - self.cheapest.cost[start] <= self.tolerance(start):
                return Mixture(start, safe, safe, 0.0, safe.cost[start])
            extra = bold.charge[start] - safe.charge[start]
            price, share = max(saving, 0.0) / extra, max(budget - safe.charge[start], 0.0) / extra
            cost = safe.cost[start] - share * saving
            vertex = self._improve((safe if share < 0.5 else bold).choice, 1.0, price)
            self._found.append((price, vertex))
            bound = vertex.cost[start] + price * (vertex.charge[start] - budget)
            noise = self.tolerance(start) + 10 * IMPROVEMENT * price * abs(budget)
            if bound >= cost - noise:
                return Mixture(start, safe, bold, share, cost)
            if bound > cutoff:
                return None
            safe, bold = (vertex, bold) if vertex.charge[start] <= allowed else (safe, vertex)
        raise NumericalError("The exact solver's search for the multiplier did not settle.")

    def weights(self, mixture: Mixture) -> Floats:
        """The chance of each choice under the Markov policy with the mixture's occupancy."""
        lattice = self.lattice
        taken = np.zeros(len(lattice.choice_node))
        for vertex, share in (mixture.safe, 1 - mixture.share), (mixture.bold, mixture.share):
            visits = self._chain(vertex.choice).visits(int(lattice.starts[mixture.start]))
            taken[vertex.choice] += share * visits
        unvisited = np.add.reduceat(taken, lattice.first_choice) == 0
        taken[mixture.safe.choice[unvisited]] = 1.0
        return np.asarray(taken / np.add.reduceat(taken, lattice.first_choice)[lattice.choice_node])

    def _chain(self, choice: Indices) -> Chain:
        return Chain(self.lattice.moves[choice], self.lattice.ending[choice])

    def _improve(self, choice: Indices, on_cost: float, on_charge: float) -> Vertex:
        choice, totals = improve(self.lattice, choice, self._reward, on_cost, on_charge)
        return Vertex(choice, totals[self.lattice.starts, 0], totals[self.lattice.starts, 1])


def improve(
    lattice: Lattice, choice: Indices, rewards: Floats, on_cost: float, on_charge: float
) -> tuple[Indices, Floats]:
    """Policy iteration on `[choice, (cost, charge)]`: the best choices, and each node's totals.

    It starts from a policy that terminates. Only strict improvements are taken, so a cost-free
    cycle is never entered, and a policy that stops terminating has found a cycle that pays.
    """
    mix = np.array([on_cost, on_charge])
    reward, magnitude = rewards @ mix, np.abs(rewards) @ mix
    for _ in range(MOST_ROUNDS):
        try:
            chain = Chain(lattice.moves[choice], lattice.ending[choice])
        except ClosedClass as closed:
            name = lattice.table.states[lattice.state[closed.node]]
            kind = "risk cost" if on_charge else "cost"
            raise InputError(
                f"A policy can cycle through state {name!r} for as long as it likes at a "
                f"negative mean {kind}, so the expected {kind} has no least value."
            ) from None
        totals = chain.totals(np.column_stack([rewards[choice], magnitude[choice]]))
        value = reward + lattice.moves @ (totals[:, :2] @ mix)
        noise = IMPROVEMENT * (magnitude + lattice.moves @ np.abs(totals[:, 2]))
        value += noise
        least = np.minimum.reduceat(value, lattice.first_choice)
        better = least < (value - 2 * noise)[choice] - 1e-30 * magnitude.max()
        if not better.any():
            return choice, totals
        best = np.flatnonzero(value == least[lattice.choice_node])
        first = best[np.diff(lattice.choice_node[best], prepend=-1) > 0]
        choice = np.where(better, first, choice)
    raise NumericalError("The exact solver's policy iteration did not settle.")
