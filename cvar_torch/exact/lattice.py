"""A table whose states are paired with a running count of the risk cost."""

import numpy as np
from scipy.sparse import csr_array

from cvar_torch.arrays import Floats, Indices
from cvar_torch.envs.table import Table
from cvar_torch.exact.graph import Mask
from cvar_torch.exact.sizes import Sizes


class Lattice:
    """The (state, count) nodes that `pairs` reach from the start state at each of `counts`.

    A row adds its `units` to the count, which is then held between `bottom` and the next state's
    `top`. What is cut off at the top is the row's `overflow`. With `top` at T plus the deepest dip
    still possible, an episode's overflows add up to exactly (final count - T)+.

    A choice is a node's action, and owns rows as a table's pair does.
    """

    def __init__(
        self,
        table: Table,
        pairs: Mask,
        units: Indices,
        counts: Indices,
        bottom: int,
        top: Indices,
        sizes: Sizes,
    ) -> None:
        self.table, self.top = table, top
        self._units, self._bottom, self._span = units, bottom, int(top.max()) - bottom + 1
        sizes.check("nodes", self._span * len(table.states) / 2**42)  # Keys must fit 63 bits.
        self._rows = np.flatnonzero(pairs[table.row_pair])
        owner = table.pair_state[table.row_pair[self._rows]]
        self._first_row = np.searchsorted(owner, np.arange(table.size + 1))

        first = self._key(np.full(len(counts), table.start), counts)
        keys = self._explore(np.unique(first), sizes)
        self.size = len(keys)
        self.starts = np.searchsorted(keys, first)
        self.start_overflow = np.maximum(counts - top[table.start], 0)
        self.state, self.count = keys // self._span, keys % self._span + bottom

        node, row, self.row_count = self._outcomes(keys)
        self.row, following = row, table.next_state[row]
        self.row_ends = following >= table.size
        self.row_overflow = np.maximum(self.row_count - top[following], 0)
        self.row_clamped = ~self.row_ends & ((self.row_overflow > 0) | (self.row_count < bottom))
        self.row_chance = table.probability[row]
        pair = table.row_pair[row]
        opens = row == table.row_start[pair]
        self.row_choice = np.cumsum(opens) - 1
        self.choice_node, self.choice_pair = node[opens], pair[opens]
        self.choice_slot = self.choice_pair - table.pair_start[self.state[self.choice_node]]
        self.first_choice = np.searchsorted(self.choice_node, np.arange(self.size))

        goes = ~self.row_ends
        target = np.searchsorted(keys, self._key(following[goes], self.row_count[goes]))
        self.row_next = np.full(len(row), self.size)
        self.row_next[goes] = target
        self.moves = csr_array(
            (self.row_chance[goes], (self.row_choice[goes], target)),
            shape=(len(self.choice_node), self.size),
        )
        self.ending = self.mean(self.row_ends.astype(float))
        self.cost = self.mean(table.cost[row])
        self.risk = self.mean(table.risk_cost[row])
        self.overflow = self.mean(self.row_overflow.astype(float))

    @classmethod
    def plain(cls, table: Table, pairs: Mask, sizes: Sizes) -> "Lattice":
        """One node a state: the count never moves."""
        units, top = np.zeros_like(table.next_state), np.zeros(len(table.states), dtype=np.int64)
        return cls(table, pairs, units, np.zeros(1, dtype=np.int64), 0, top, sizes)

    def gather(self, weight: Floats) -> csr_array:
        """The matrix that sums each node's choices by `weight`, with no stored zeros."""
        used = np.flatnonzero(weight)
        return csr_array(
            (weight[used], (self.choice_node[used], used)), shape=(self.size, len(weight))
        )

    def choices(self, slot: Indices) -> Indices:
        """Each node's choice under a policy that gives one slot a state."""
        return np.flatnonzero(self.choice_slot == slot[self.state[self.choice_node]])

    def as_table(self) -> Table:
        """The nodes as the states of a table, to be paired with the count of another cost."""
        table, row = self.table, self.row
        return Table(
            states=(*np.array(table.states, dtype=object)[self.state], table.states[-1]),
            actions=table.actions,
            start=int(self.starts[0]),
            pair_start=np.append(self.first_choice, len(self.choice_node)),
            pair_action=table.pair_action[self.choice_pair],
            row_start=np.searchsorted(self.row_choice, np.arange(len(self.choice_node) + 1)),
            next_state=self.row_next,
            probability=self.row_chance,
            cost=table.cost[row],
            risk_cost=table.risk_cost[row],
        )

    def mean(self, by_row: Floats) -> Floats:
        """Each choice's expectation of a figure that its rows have."""
        return np.bincount(self.row_choice, self.row_chance * by_row).astype(np.float64)

    def _key(self, state: Indices, count: Indices) -> Indices:
        held = np.maximum(np.minimum(count, self.top[state]), self._bottom)
        return state.astype(np.int64) * self._span + held - self._bottom

    def _row_counts(self, keys: Indices) -> Indices:
        state = keys // self._span
        return self._first_row[state + 1] - self._first_row[state]

    def _outcomes(self, keys: Indices) -> tuple[Indices, Indices, Indices]:
        """For every row out of `keys`: the key's position, the table's row and the new count."""
        widths = self._row_counts(keys)
        node = np.repeat(np.arange(len(keys)), widths)
        offset = self._first_row[keys // self._span] - (np.cumsum(widths) - widths)
        row = self._rows[offset[node] + np.arange(len(node))]
        return node, row, (keys % self._span + self._bottom)[node] + self._units[row]

    def _explore(self, fresh: Indices, sizes: Sizes) -> Indices:
        seen, rows, depth = set(fresh.tolist()), 0, 0
        while len(fresh):
            rows, depth = rows + int(self._row_counts(fresh).sum()), depth + 1
            for name, amount in ("rows", rows), ("nodes", len(seen)), ("depth", depth):
                sizes.check(name, amount)
            _, row, count = self._outcomes(fresh)
            state = self.table.next_state[row]
            goes = state < self.table.size
            found = set(self._key(state[goes], count[goes]).tolist()) - seen
            seen |= found
            fresh = np.fromiter(found, np.int64, len(found))
        return np.sort(np.fromiter(seen, np.int64, len(seen)))
