"""Sampling a table: one policy evaluation, a compiled loop, one autograd pass."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import torch
from gymnasium.spaces import Discrete
from torch import Tensor

from cvar_torch import ranks
from cvar_torch.envs.table import Floats, Table, TablePolicy
from cvar_torch.errors import InputError, NumericalError, TooLargeError
from cvar_torch.policies import Inputs, Policy, Spec
from cvar_torch.sampling import kernels
from cvar_torch.sampling.base import Credit, Episodes, Objective, Pace, Sampler, Trace

if TYPE_CHECKING:
    from cvar_torch.importance.base import Shift

CHUNK_EPISODES = 1 << 17
CHUNK_STEPS = 1 << 21
USUAL_CHOICES = 1 << 20
"""Levels of `spent` are made coarser to keep states x levels x actions within this."""
MOST_CHOICES = 20_000_000
"""The limit on states x the most actions of any state."""

_NONE = np.empty(0)
_NO_PATH = np.empty((0, 2), np.int32)
NO_PROPOSAL = kernels.Proposal(_NONE, _NONE, _NONE, _NONE, 0.0, 0, 0)


class Cells:
    """Every (state, level of `spent`) of a table, encoded once for a policy."""

    def __init__(self, table: Table, policy: Policy) -> None:
        self.key = Cells.key_of(policy)
        levels, device = policy.spec.levels, policy.device
        self.size = max(table.size, 1) * levels.size
        state = torch.arange(self.size, device=device) // levels.size
        spent = torch.as_tensor(levels.edges, device=device).repeat(max(table.size, 1))
        self.inputs: Inputs = policy.inputs(state, spent, torch.zeros_like(state))
        self.mask = None if table.mask.all() else torch.as_tensor(table.mask, device=device)[state]
        allowed = np.repeat(table.mask, levels.size, axis=0) if table.size else np.ones((1, 1))
        self.uniform = allowed / allowed.sum(1, keepdims=True)
        self.choice_start = np.arange(self.size + 1) * table.width
        self.dynamics = kernels.Dynamics(
            table.pair_start,
            table.row_start,
            table.next_state,
            table.cost,
            table.risk_cost,
            int(table.start),
            table.width,
            int(table.max_steps),
            float(levels.low),
            1 / levels.width,
            levels.size,
        )

    @staticmethod
    def key_of(policy: Policy) -> tuple[object, ...]:
        """All that the encoding depends on."""
        spec = policy.spec
        return spec.levels, spec.budget_aware, policy.device, policy.sharpness.dtype


@dataclass
class TableBatch:
    """What the chunks of one batch share."""

    policy: Policy
    cells: Cells
    log_probabilities: Tensor
    logarithms: Floats
    probabilities: Floats
    pending: Floats | None = None
    """The weights on `log_probabilities` from the chunks so far."""

    @staticmethod
    def of(policy: Policy, cells: Cells, with_graph: bool) -> "TableBatch":
        """The policy at every cell."""
        with torch.set_grad_enabled(with_graph):
            log_probabilities = policy.log_probabilities(cells.inputs, cells.mask)
        logarithms = np.array(log_probabilities.numpy(force=True), np.float64, order="C")
        probabilities = np.exp(logarithms)
        if not math.isfinite(probabilities.sum()):
            raise NumericalError("The policy's action probabilities are NaN.")
        return TableBatch(policy, cells, log_probabilities, logarithms, probabilities)


@dataclass
class TableCredit(Credit):
    """Weighted visit counts, `[cells, actions, columns]`.

    The columns are both advantages, the visits themselves and, for a critic, both costs to go.
    """

    trace: "TableTrace"
    counts: Floats

    def backward(self, objective: Objective) -> float:
        """Gather the weights on the log-probabilities; the batch's last chunk runs autograd."""
        batch = self.trace.batch
        weights, entropy = self._weights(objective, batch)
        batch.pending = weights if batch.pending is None else batch.pending + weights
        if self.trace.last:
            descend(batch.log_probabilities, batch.pending)
        return entropy

    def clipped(
        self, objective: Objective, clip: float, epochs: int, minibatches: int, seed: int
    ) -> Iterator[float]:
        """See `Credit.clipped`. The visits to a choice are clipped as one, on every update."""
        batch = self.trace.batch
        advantage = self.counts[:, :, :2] @ np.array(objective[:2])
        for _ in range(epochs * minibatches):
            new = TableBatch.of(batch.policy, batch.cells, with_graph=True)
            ratio = np.exp(np.minimum(new.logarithms - batch.logarithms, 20))
            free = np.where(advantage > 0, ratio > 1 - clip, ratio < 1 + clip)
            weights, entropy = self._weights(objective._replace(cost=0.0, risk=0.0), new)
            descend(new.log_probabilities, weights + advantage * ratio * free)
            yield entropy

    def _weights(self, objective: Objective, batch: TableBatch) -> tuple[Floats, float]:
        return kernels.surrogate_weights(
            self.counts,
            batch.logarithms,
            batch.probabilities,
            batch.cells.uniform,
            np.array(objective),
        )


def descend(log_probabilities: Tensor, weights: Floats) -> None:
    """Backpropagate the surrogate loss sum(weights * log_probabilities)."""
    log_probabilities.backward(torch.from_numpy(weights).to(log_probabilities))


@dataclass
class TableTrace(Trace):
    """Each step's choice and row, episode after episode."""

    batch: TableBatch
    episodes: Episodes
    path: kernels.Ints
    proposal: kernels.Proposal
    last: bool

    def spread(self, scores: Floats) -> TableCredit:
        """See `Trace.spread`."""
        columns = np.column_stack([scores, np.ones(len(scores))])
        if self.episodes.weight is not None:
            columns *= self.episodes.weight[:, None]
        counts = np.zeros((self.batch.probabilities.size, 3))
        kernels.spread_scores(self.path, self.episodes.length, columns, counts)
        return TableCredit(self, counts.reshape(self.batch.cells.size, -1, 3))

    def cost_to_go(self, values: Floats, xi: float, decay: float, penalty: Floats) -> TableCredit:
        """See `Trace.cost_to_go`. The points are the table's cells."""
        episodes, dynamics = self.episodes, self.batch.cells.dynamics
        counts = np.zeros((self.batch.probabilities.size, 5))
        kernels.table_advantages(
            dynamics,
            self.path,
            episodes.length,
            episodes.risk_cost,
            episodes.capped,
            _NONE if episodes.weight is None else episodes.weight,
            np.repeat(values, dynamics.width, axis=0),
            xi,
            decay,
            penalty,
            counts,
        )
        return TableCredit(self, counts.reshape(self.batch.cells.size, -1, 5))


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
        law = kernels.Law(
            kernels.cumulate(batch.probabilities.ravel(), cells.choice_start), self.rows
        )
        proposal = NO_PROPOSAL if shift is None else shift.proposal(self, batch)
        path = self._path if trace else _NO_PATH
        mine = ranks.share(count)
        first = mine.start
        while first < mine.stop:
            done, lowest = kernels.run_episodes(
                cells.dynamics,
                law,
                proposal,
                seed,
                first,
                min(mine.stop - first, CHUNK_EPISODES),
                self._sums,
                self._length,
                self._capped,
                path,
            )
            first += done
            cost, risk_cost, log_ratio = self._sums[:, :done]
            episodes = Episodes(cost, risk_cost, self._length[:done], self._capped[:done])
            episodes.lowest_spent = lowest
            if shift is not None:
                episodes.weigh(shift, log_ratio[:, None])
            if trace:
                episodes.trace = TableTrace(batch, episodes, path, proposal, first == mine.stop)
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
        by_level = (
            levels.width == table.risk_grid
            and levels.low == 0 == table.risk_cost.min(initial=0)
            and len(table.risk_cost) * levels.size <= USUAL_CHOICES
        )
        if not by_level:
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
