"""The policies that need no `spent`: least E[G], least E[C], and their trade-off."""

import numpy as np
from scipy.sparse import csgraph

from cvar_torch.arrays import Floats, Indices
from cvar_torch.envs.table import Table, TablePolicy
from cvar_torch.exact import graph
from cvar_torch.exact.lagrangian import Lagrangian
from cvar_torch.exact.lattice import Lattice
from cvar_torch.exact.sizes import Sizes


class Stationary:
    """A table cut down to the pairs that a terminating policy can take, and solved for means."""

    def __init__(self, table: Table, sizes: Sizes) -> None:
        sizes.check("policy_entries", table.size * table.width)
        self.table = table
        safe, self._way_out = graph.way_out(table)
        self.pairs = graph.reachable(table, safe)
        self.lattice = lattice = Lattice.plain(table, self.pairs, sizes)
        links = lattice.gather(np.ones(len(lattice.cost))) @ lattice.moves
        _, component = csgraph.connected_components(links, connection="strong")
        sizes.check("tangle", np.bincount(component).max())
        self.means = Lagrangian(lattice, lattice.risk, lattice.choices(self._way_out))

    def slots(self, choice: Indices) -> Indices:
        """A slot for every state: `choice` where episodes can go, and a way out elsewhere."""
        slot = self._way_out.copy()
        slot[self.lattice.state] = self.lattice.choice_slot[choice]
        return slot

    def policy(self, weight: Floats) -> TablePolicy:
        """The policy that takes each choice with chance `weight`."""
        lattice = self.lattice
        chance = _one_hot(self._way_out, self.table.width)
        chance[lattice.state] = 0.0
        chance[lattice.state[lattice.choice_node], 0, lattice.choice_slot] = weight
        return TablePolicy(np.zeros(1), chance)

    def deterministic(self, choice: Indices) -> TablePolicy:
        """The policy that always takes `choice`."""
        return TablePolicy(np.zeros(1), _one_hot(self.slots(choice), self.table.width))


def _one_hot(slot: Indices, width: int) -> Floats:
    return np.asarray(np.arange(width) == slot[:, None, None], dtype=np.float64)
