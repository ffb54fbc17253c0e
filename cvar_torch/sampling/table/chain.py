"""A table as a Markov chain on its cells, for large batches."""

import numpy as np
from numpy.typing import NDArray

from cvar_torch.arrays import Floats, Indices
from cvar_torch.envs.table import Table
from cvar_torch.limits import Payoff
from cvar_torch.policies import Levels
from cvar_torch.sampling.table import chain_kernels
from cvar_torch.sampling.table.chain_kernels import END, GROUP, PLACE_BITS, Entries

MOST_OUTCOMES = 1 << 20
OUTCOMES_AN_EPISODE = 4
"""A batch pays for the alias tables if it has an episode for every so many outcomes."""


class Chain:
    """One draw picks an action and its row together, and that outcome fixes the next cell.

    Every cell has `2 ** bits` outcomes, some of them padding that is never drawn.
    """

    def __init__(self, table: Table, levels: Levels) -> None:
        self.bits, self.max_steps, self.levels = _bits(table), int(table.max_steps), levels
        first = table.row_start[table.pair_start]
        grid = np.ogrid[: table.size, : levels.size, : 1 << self.bits]
        state, level, slot = (index.ravel() for index in np.broadcast_arrays(*grid))
        row = np.minimum(first[state] + slot, first[state + 1] - 1)
        self.chance = table.probability[row] * (row == first[state] + slot)
        action = table.row_pair[row] - table.pair_start[state]
        self.choice = ((state * levels.size + level) * table.width + action).astype(np.int32)
        self.row, self.spent = row.astype(np.int32), levels.edges[level]
        risk_cost, ends = table.risk_cost[row], table.next_state[row] >= table.size
        self.amounts = np.stack([table.cost[row], risk_cost])
        reached = np.clip(level + np.round(risk_cost / levels.width), 0, levels.size - 1)
        cell = table.next_state[row] * levels.size + reached.astype(np.int64)
        self.following = np.where(ends, END, cell << self.bits + PLACE_BITS).astype(np.uint32)
        self.start = int(table.start) * levels.size << self.bits + PLACE_BITS
        self._aliases = np.empty(len(row), np.int64), np.empty(2 * len(row), np.uint32)
        self._added: tuple[Payoff, Floats] | None = None

    @staticmethod
    def least_batch(table: Table, levels: Levels) -> float:
        """The fewest episodes for which a chain is the faster way; infinite if there is none."""
        outcomes = table.size * levels.size << _bits(table)
        possible = table.start < table.size and levels_follow(table, levels)
        return outcomes / OUTCOMES_AN_EPISODE if possible and outcomes <= MOST_OUTCOMES else np.inf

    def follow(self, probabilities: Floats) -> None:
        """Draw from this policy from now on."""
        policy = probabilities.ravel()
        chain_kernels.alias_tables(policy, self.choice, self.chance, self.bits, *self._aliases)

    def run(
        self,
        seed: int,
        first: int,
        count: int,
        sums: Floats,
        length: Indices,
        capped: NDArray[np.bool_],
        entries: Entries,
        keep: bool,
    ) -> tuple[int, int]:
        """Run at least one episode. Returns how many, and the size of their groups."""
        table = *self._aliases, self.bits, self.following, self.amounts, self.start, self.max_steps
        group, results = GROUP, (sums, length, capped, entries, keep)
        while not (done := chain_kernels.walk(*table, seed, first, count, group, *results)):
            group //= 8
        return done, group

    def added(self, payoff: Payoff) -> Floats | None:
        """Each outcome's cost and what it adds to the payoff, `[2, outcomes]`.

        None if that depends on an amount beyond the last level.
        """
        if payoff.knot > self.levels.edges[-1]:
            return None
        if self._added is None or self._added[0] != payoff:
            cost, risk_cost = self.amounts
            added = payoff(self.spent + risk_cost) - payoff(self.spent)
            self._added = payoff, np.stack([cost, added])
        return self._added[1]


def levels_follow(table: Table, levels: Levels) -> bool:
    """Whether each level of `spent` follows from the one before and the row taken."""
    if levels.low != 0 or table.risk_cost.min(initial=0) < 0:
        return False
    return levels.size == 1 or levels.width == table.risk_grid


def _bits(table: Table) -> int:
    most = np.diff(table.row_start[table.pair_start]).max(initial=1)
    return (int(most) - 1).bit_length()
