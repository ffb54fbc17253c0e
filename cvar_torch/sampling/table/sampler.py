"""Sampling a table: one policy evaluation, a compiled loop, one autograd pass."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
from gymnasium.spaces import Discrete

from cvar_torch import ranks
from cvar_torch.envs.table import Table, TablePolicy
from cvar_torch.errors import InputError, TooLargeError
from cvar_torch.policies import Policy, Spec
from cvar_torch.sampling.base import Episodes, Pace, Sampler
from cvar_torch.sampling.table import kernels
from cvar_torch.sampling.table.cells import Cells, TableBatch
from cvar_torch.sampling.table.chain import levels_follow
from cvar_torch.sampling.table.kernels import NOTHING
from cvar_torch.sampling.table.trace import TableTrace, entries_in

if TYPE_CHECKING:
    from cvar_torch.importance.base import Shift

CHUNK_EPISODES = 1 << 17
CHUNK_STEPS = 1 << 21
USUAL_CHOICES = 1 << 20
"""Levels of `spent` are made coarser to keep states x levels x actions within this."""
MOST_CHOICES = 20_000_000
"""The limit on states x the most actions of any state."""

_NO_PATH = np.empty((0, 2), np.int32)
NO_PROPOSAL = kernels.Proposal(NOTHING, NOTHING, NOTHING, NOTHING, 0.0, 0, 0)


class TableSampler(Sampler):
    """Episodes of a `Table`, under a policy of any architecture."""

    pace = Pace(steps=2_000_000_000, batch_steps=16_000, verdict_steps=280_000_000)

    def __init__(self, table: Table) -> None:
        choices = max(table.size, 1) * table.width
        if choices > MOST_CHOICES:
            raise TooLargeError(
                f"The table has {table.size:,} states and up to {table.width:,} actions in one. "
                f"Training allows their product up to {MOST_CHOICES:,}."
            )
        self.table, self.name, self.risk_grid = table, table.name, table.risk_grid
        self.most_levels = max(min(129, USUAL_CHOICES // choices), 1)
        menu = {table.states[state]: table.action_names(state) for state in range(table.size)}
        self.spec = Spec(Discrete(max(table.size, 1)), Discrete(table.width), menu=menu)
        self.rows = kernels.cumulate(table.probability, table.row_start)
        self._cells: Cells | None = None
        self._path = np.empty((CHUNK_STEPS + table.max_steps, 2), np.int32)
        self._sums = np.empty((3, CHUNK_EPISODES))
        self._length = np.empty(CHUNK_EPISODES, np.int64)
        self._capped = np.empty(CHUNK_EPISODES, np.bool_)

    def cells(self, policy: Policy) -> Cells:
        """The table's cells for a policy's levels of `spent`."""
        if self._cells is None or self._cells.key != Cells.key_of(policy):
            if policy.spec.menu != self.spec.menu:
                raise InputError(
                    f"The policy was made for other states or actions than {self.name}."
                )
            self._cells = Cells(self.table, policy)
        return self._cells

    def evaluate(self, policy: Policy, with_graph: bool = False) -> TableBatch:
        """The policy at every cell."""
        return TableBatch.of(policy, self.cells(policy), with_graph)

    def sample(
        self,
        policy: Policy,
        count: int,
        seed: int,
        trace: bool = False,
        shift: "Shift | None" = None,
    ) -> Iterator[Episodes]:
        """See `Sampler.sample`."""
        batch = self.evaluate(policy, with_graph=trace)
        cells = batch.cells
        chained = shift is None and count >= cells.least_for_chain
        if chained:
            cells.chain.follow(batch.probabilities)
        else:
            choices = kernels.cumulate(batch.probabilities.ravel(), cells.choice_start)
        proposal = NO_PROPOSAL if shift is None else shift.proposal(self, batch)
        mine, results = ranks.share(count), (self._sums, self._length, self._capped)
        first, group, lowest = mine.start, None, 0.0
        while first < mine.stop:
            chunk = seed, first, min(mine.stop - first, CHUNK_EPISODES)
            if chained:
                done, group = cells.chain.run(*chunk, *results, entries_in(self._path), trace)
            else:
                law, path = kernels.Law(choices, self.rows), self._path if trace else _NO_PATH
                done, lowest = kernels.run_episodes(
                    cells.dynamics, law, proposal, *chunk, *results, path
                )
            first += done
            cost, risk_cost, log_ratio = self._sums[:, :done]
            episodes = Episodes(cost, risk_cost, self._length[:done], self._capped[:done])
            episodes.lowest_spent = lowest
            if shift is not None:
                episodes.weigh(shift, log_ratio[:, None])
            if trace:
                last = first == mine.stop
                episodes.trace = TableTrace(batch, episodes, self._path, group, proposal, last)
            yield episodes
            episodes.trace = None  # Breaks the cycle, so the batch's graph is freed at once.

    def table_policy(self, policy: Policy) -> TablePolicy:
        """The policy as probabilities for every state and level."""
        table, levels = self.table, policy.spec.levels
        probability = self.evaluate(policy).probabilities.reshape(-1, levels.size, table.width)
        probability /= probability.sum(-1, keepdims=True)
        return TablePolicy(levels.edges, probability[: table.size])

    def risk_cap(self, policy: Policy) -> float | None:
        """The longest path through the actions that the policy can take.

        Where the level of `spent` follows from the last one, paths run through cells, not states.
        """
        table, levels = self.table, policy.spec.levels
        taken = self.table_policy(policy).probability > 0
        if not levels_follow(table, levels) or len(table.risk_cost) * levels.size > USUAL_CHOICES:
            taken = np.asarray(taken.any(axis=1, keepdims=True))
        size = taken.shape[1]
        row, level = np.nonzero(taken.transpose(0, 2, 1)[table.mask][table.row_pair])
        gain = table.risk_cost[row]
        reached = np.clip(level + np.round(gain / levels.width), 0, size - 1).astype(np.int64)
        cap = kernels.longest_path(
            table.pair_state[table.row_pair[row]] * size + level,
            table.next_state[row] * size + reached,
            gain,
            len(table.states) * size,
            table.size * size,
            int(table.start) * size,
        )
        return cap if np.isfinite(cap) else None
