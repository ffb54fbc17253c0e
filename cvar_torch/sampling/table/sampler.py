"""Sampling a table: one policy evaluation, a compiled loop, one autograd pass."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from gymnasium.spaces import Discrete

from cvar_torch import ranks
from cvar_torch.arrays import Indices
from cvar_torch.envs.reachability import has_cycle
from cvar_torch.envs.table import Table, TablePolicy, common_step
from cvar_torch.envs.totals import refuse_on_table
from cvar_torch.errors import InputError, TooLargeError
from cvar_torch.limits import Payoffs, as_payoffs
from cvar_torch.policies import Levels, Policy, Spec
from cvar_torch.sampling.base import Episodes, Listing, Mixture, Pace, Sampler
from cvar_torch.sampling.table import kernels
from cvar_torch.sampling.table.cells import Cells, TableBatch
from cvar_torch.sampling.table.chain import levels_follow
from cvar_torch.sampling.table.kernels import FROM_THE_START, NO_PROPOSAL
from cvar_torch.sampling.table.starts import Starts
from cvar_torch.sampling.table.trace import TableTrace, entries_in

CHUNK_EPISODES = 1 << 17
CHUNK_STEPS = 1 << 21
USUAL_CHOICES = 1 << 20
"""Levels of `spent` are made coarser to keep states x levels x actions within this."""
JOINT_CHOICES = 1 << 16
"""With several sums, whose levels multiply, within this if one sum alone would fit."""
MOST_CHOICES = 20_000_000
"""The limit on states x the most actions of any state."""

_NO_PATH = np.empty((0, 2), np.int32)
DETOUR = 4
"""Exploring starts take at most this many times the steps of as many ordinary episodes."""


class TableSampler(Sampler):
    """Episodes of a `Table`, under a policy of any architecture."""

    pace = Pace(
        steps=2_000_000_000, batch_steps=16_000, verdict_steps=280_000_000, growth=0.5, trials=True
    )

    exchangeable = False
    """Its episodes are independent by construction, and may be grouped."""

    def __init__(self, table: Table) -> None:
        choices = max(table.size, 1) * table.width
        if choices > MOST_CHOICES:
            raise TooLargeError(
                f"The table has {table.size:,} states and up to {table.width:,} actions in one. "
                f"Training allows their product up to {MOST_CHOICES:,}."
            )
        self.table, self.name, self.risk_grid = table, table.name, table.risk_grid
        self.given = table
        self.most_levels = max(min(129, USUAL_CHOICES // choices), 1)
        self.most_joint_levels = max(JOINT_CHOICES // choices, self.most_levels)
        self.shown, self.spec = _as_seen(table)
        self.risk_costs = [table.risk_cost]
        self.rows = kernels.cumulate(table.probability, table.row_start)
        self._cells: Cells | None = None
        self._starts: Starts | None = None
        self._path = np.empty((CHUNK_STEPS + table.max_steps, 2), np.int32)
        self._sums = np.empty((3, CHUNK_EPISODES))
        self._length = np.empty(CHUNK_EPISODES, np.int64)
        self._capped = np.empty(CHUNK_EPISODES, np.bool_)

    def choose_costs(self, names: Sequence[str | None]) -> None:
        """See `Sampler.choose_costs`. The first becomes the table's C."""
        if tuple(names) != self.costs:
            refuse_on_table(self.name, names, self.given.risk_costs)
            self.risk_costs = [self.given.cost_column(name) for name in names]
            self.table = self.given.with_risk_cost(names[0])
            self.costs, self.risk_grid, self._cells = tuple(names), self.table.risk_grid, None
            self._sums = np.empty((2 + len(names), CHUNK_EPISODES))

    def grid(self, column: int) -> float | None:
        """See `Sampler.grid`."""
        return common_step(self.risk_costs[column]) if column else self.risk_grid

    def listed_points(self, policy: Policy) -> Listing:
        """The cells."""
        return Listing(self.cells(policy).size, has_cycle(self.table))

    def cells(self, policy: Policy) -> Cells:
        """The table's cells for a policy's levels of `spent`."""
        if self._cells is None or self._cells.key != Cells.key_of(policy):
            if policy.spec.menu != self.spec.menu:
                raise InputError(
                    f"The policy was made for other states or actions than {self.name}."
                )
            self._cells = Cells(self.table, self.shown, self.risk_costs, policy)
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
        shift: Mixture | None = None,
    ) -> Iterator[Episodes]:
        """See `Sampler.sample`."""
        batch = self.evaluate(policy, with_graph=trace)
        cells = batch.cells
        chained = shift is None and count >= cells.least_for_chain
        if chained:
            cells.chain.follow(batch.probabilities)
        proposal = NO_PROPOSAL if shift is None else shift.proposal(self, batch)
        mine, results = ranks.share(count), (self._sums, self._length, self._capped)
        first, group, lowest = mine.start, None, np.zeros(len(self.costs))
        while first < mine.stop:
            chunk = seed, first, min(mine.stop - first, CHUNK_EPISODES)
            if chained:
                done, group = cells.chain.run(*chunk, *results, entries_in(self._path), trace)
            else:
                law, path = kernels.Law(batch.choices, self.rows), self._path if trace else _NO_PATH
                done = kernels.run_episodes(
                    cells.dynamics, law, proposal, *chunk, *results, path, lowest, FROM_THE_START
                )
            first += done
            sums, ends = self._sums[:, :done], (self._length[:done], self._capped[:done])
            episodes = Episodes(sums[0], sums[1:-1].T, *ends, lowest=lowest)
            if shift is not None:
                episodes.weigh(shift, sums[-1, :, None])
            if trace:
                episodes.trace = TableTrace(batch, episodes, self._path, group, proposal)
            yield episodes
            episodes.trace = None  # Breaks the cycle, so the batch's graph is freed at once.

    def from_elsewhere(
        self, beside: Episodes, count: int, seed: int, payoffs: Payoffs
    ) -> Episodes | None:
        """See `Sampler.from_elsewhere`."""
        assert isinstance(beside.trace, TableTrace)
        batch, mine = beside.trace.batch, ranks.share(count)
        cells = batch.cells
        if not self.table.size or not mine:
            return None
        if self._starts is None or self._starts.cells is not cells:
            self._starts = Starts(cells, self.rows)
        if len(self._starts.reached) == 0:
            return None
        drawn_cells = self._starts.draw(count, seed, as_payoffs(payoffs))
        uniform = np.random.default_rng([seed, 1]).random(count)
        starts = cells.starts(drawn_cells[mine.start : mine.stop], uniform[mine.start : mine.stop])
        law = kernels.Law(batch.choices, self.rows)
        room = int(DETOUR * len(mine) * beside.outcomes.length) + self.table.max_steps
        path = np.empty((min(room, len(self._path)), 2), np.int32)
        drawn = kernels.run_from(cells.dynamics, law, seed, mine.start, len(mine), starts, path)
        episodes = Episodes(*drawn)
        path[np.cumsum(episodes.length) - episodes.length, 0] += batch.probabilities.size
        episodes.trace = TableTrace(batch, replace(episodes), path, None, NO_PROPOSAL, True)
        return episodes

    def table_policy(self, policy: Policy) -> TablePolicy:
        """The policy as probabilities for every state and level."""
        table, spec, batch = self.table, policy.spec, self.evaluate(policy)
        probability = batch.probabilities.reshape(-1, batch.cells.per_state, table.width)
        probability /= probability.sum(-1, keepdims=True)
        more = tuple(levels.edges for levels in spec.more_levels)
        return TablePolicy(spec.levels.edges, probability[: table.size], spec.costs, more)

    def risk_cap(self, policy: Policy, column: int = 0) -> float | None:
        """The longest path through the actions that the policy can take.

        Where the level of a sum follows from the last one, paths run through its levels too.
        """
        table, seen = replace(self.table, risk_cost=self.risk_costs[column]), policy.spec.all_levels
        levels = seen[column] if column < len(seen) else Levels()
        follows = levels_follow(table, levels) and len(table.cost) * levels.size <= USUAL_CHOICES
        found = self.table_policy(policy)
        taken = (found.probability > 0).reshape(table.size, *found.shape, table.width)
        others = tuple(1 + axis for axis in range(len(seen)) if axis != column or not follows)
        size = levels.size if follows else 1
        taken = np.reshape(taken.any(axis=others), (table.size, size, table.width))
        row, level = np.nonzero(taken.transpose(0, 2, 1)[table.mask][self.table.row_pair])
        gain = table.risk_cost[row]
        reached = np.clip(level + np.round(gain / levels.width), 0, size - 1).astype(np.int64)
        cap = kernels.longest_path(
            self.table.pair_state[self.table.row_pair[row]] * size + level,
            table.next_state[row] * size + reached,
            gain,
            len(table.states) * size,
            table.size * size,
            int(table.start) * size,
        )
        return cap if np.isfinite(cap) else None

    def risk_floor(self, column: int = 0) -> float | None:
        """The least that the sum can be at any step."""
        if not self.has_refunds(column):
            return 0.0
        table, gains = self.table, -self.risk_costs[column]
        edges = table.pair_state[table.row_pair], table.next_state
        floor = -kernels.longest_path(*edges, gains, len(table.states), 0, int(table.start))
        return floor if np.isfinite(floor) else None

    def has_refunds(self, column: int = 0) -> bool:
        """See `Sampler.has_refunds`."""
        return bool((self.risk_costs[column] < 0).any())


def _as_seen(table: Table) -> tuple[Indices, Spec]:
    """What a policy sees of each state, and its spec. Over a horizon, it sees the step apart."""
    timeline, named = table.timeline, table
    states = shown = np.arange(table.size)
    if timeline is not None:
        named, (states, shown) = timeline.base, np.unique(timeline.state, return_inverse=True)
    menu = {named.states[state]: named.action_names(state) for state in states.tolist()}
    spec = Spec(Discrete(max(len(menu), 1)), Discrete(table.width), menu=menu)
    if timeline is not None:
        steps = timeline.horizon
        spec = replace(spec, horizon=steps, phases=steps, discount=timeline.discount)
    return shown if table.size else np.zeros(1, np.int64), spec
