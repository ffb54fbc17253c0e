"""The decisions of a table's episodes, and the credit for each choice."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from cvar_torch.arrays import Floats
from cvar_torch.limits import Payoffs, as_payoffs
from cvar_torch.sampling.base import Credit, Episodes, Objective, Trace
from cvar_torch.sampling.table import chain_kernels, credit_kernels, kernels
from cvar_torch.sampling.table.cells import TableBatch

BURIED = 0.01
"""Forced first steps push an action's probability no lower than this."""


@dataclass
class TableCredit(Credit):
    """Weighted visit counts, `[cells, actions, columns]`.

    The columns are the advantages, the visits themselves and, for a critic, the costs to go.
    """

    trace: "TableTrace"
    counts: Floats
    forced: Floats | None = None
    """The same for the first steps of exploring starts, whose actions were not the policy's."""
    elsewhere: "TableCredit | None" = None
    """The credit of the exploring starts that `counts` has absorbed."""

    def backward(self, objective: Objective) -> float:
        """Gather the weights on the log-probabilities; the batch's last chunk runs autograd."""
        batch = self.trace.batch
        weights, entropy = self._weights(objective.weights, objective, batch)
        if self.elsewhere is not None:
            weights += self._from_forced_steps(objective.weights, self.elsewhere)
        batch.pending = weights if batch.pending is None else batch.pending + weights
        if self.trace.last:
            descend(batch.log_probabilities, batch.pending)
        return entropy

    def absorb(self, other: Credit) -> None:
        """See `Credit.absorb`."""
        assert isinstance(other, TableCredit)
        self.counts += other.counts
        self.elsewhere = other

    def _from_forced_steps(self, prices: Floats, elsewhere: "TableCredit") -> Floats:
        """Weights from the first steps of exploring starts, for choices that the policy avoids.

        Unlike the score's, this signal does not fade with an action's probability, so it revives
        a good action at once. It must not bury a bad one, which may yet turn good.
        """
        assert elsewhere.forced is not None
        m = len(prices)
        every, later, first = (
            x[:, :, m] for x in (self.counts, elsewhere.counts, elsewhere.forced)
        )
        avoided = every - later < later + first
        advantage = elsewhere.forced[:, :, :m] @ prices
        movable = (advantage < 0) | (self.trace.batch.probabilities > BURIED)
        weights: Floats = advantage * (movable & avoided)
        return weights

    def clipped(
        self, objective: Objective, clip: float, epochs: int, minibatches: int, seed: int
    ) -> Iterator[float]:
        """See `Credit.clipped`. The visits to a choice are clipped as one, on every update."""
        batch = self.trace.batch
        prices = objective.weights
        advantage = self.counts[:, :, : len(prices)] @ prices
        for _ in range(epochs * minibatches):
            new = TableBatch.of(batch.policy, batch.cells, with_graph=True)
            ratio = np.exp(np.minimum(new.logarithms - batch.logarithms, 20))
            free = np.where(advantage > 0, ratio > 1 - clip, ratio < 1 + clip)
            weights, entropy = self._weights(0 * prices, objective, new)
            descend(new.log_probabilities, weights + advantage * ratio * free)
            yield entropy

    def _weights(
        self, prices: Floats, objective: Objective, batch: TableBatch
    ) -> tuple[Floats, float]:
        return credit_kernels.surrogate_weights(
            self.counts,
            batch.logarithms,
            batch.probabilities,
            batch.cells.uniform,
            prices,
            objective.entropy,
            objective.barrier,
        )


def descend(log_probabilities: Tensor, weights: Floats) -> None:
    """Backpropagate the surrogate loss sum(weights * log_probabilities)."""
    by_action = np.asfortranarray(weights)  # As the log-probabilities lie in memory.
    log_probabilities.backward(torch.from_numpy(by_action).to(log_probabilities))


@dataclass
class TableTrace(Trace):
    """A chunk's steps, in the buffer and the order that its loop wrote them in."""

    batch: TableBatch
    episodes: Episodes
    steps: kernels.Ints
    group: int | None
    """The size of the groups in which a chain ran the episodes, if one did."""
    proposal: kernels.Proposal
    last: bool
    forced: bool = False
    """Whether first actions were forced. Those steps' choices are counted on from the last one."""

    @cached_property
    def path(self) -> kernels.Ints:
        """Each step's choice and row, episode after episode."""
        if self.group is None:
            return self.steps
        chain, entries = self.batch.cells.chain, entries_in(self.steps)
        length = self.episodes.length
        return chain_kernels.unroll(entries, self.group, length, chain.choice, chain.row)

    def spread(self, scores: Floats) -> TableCredit:
        """See `Trace.spread`."""
        columns = np.column_stack([scores, np.ones(len(scores))])
        if self.episodes.weight is not None:
            columns *= self.episodes.weight[:, None]
        counts = np.zeros((self.batch.probabilities.size << self.forced, columns.shape[1]))
        kernels.spread_scores(self.path, self.episodes.length, columns, counts)
        return self._credit(counts)

    def cost_to_go(self, values: Floats, xi: Payoffs, decay: float, penalty: Floats) -> TableCredit:
        """See `Trace.cost_to_go`. The points are the table's cells."""
        episodes, cells = self.episodes, self.batch.cells
        payoffs = as_payoffs(xi)
        counts = np.zeros((self.batch.probabilities.size << self.forced, 2 * len(payoffs) + 3))
        chained = self.group is not None and len(payoffs) == 1
        if chained and (added := cells.chain.added(payoffs[0])) is not None:
            assert self.group is not None
            walked = entries_in(self.steps), self.group, episodes.length, episodes.capped
            chain = cells.chain.bits, cells.chain.choice, added
            chain_kernels.advantages(*walked, *chain, values, decay, penalty, counts)
        else:
            credit_kernels.table_advantages(
                cells.dynamics,
                self.path,
                episodes.length,
                np.ascontiguousarray(episodes.risk_costs.T),
                episodes.capped,
                kernels.NOTHING if episodes.weight is None else episodes.weight,
                np.tile(values, (2, 1)) if self.forced else values,
                tuple((f.column, float(f.knot), float(f.slope), float(f.jump)) for f in payoffs),
                decay,
                penalty,
                counts,
            )
        return self._credit(counts)

    def _credit(self, counts: Floats) -> TableCredit:
        return TableCredit(
            self, *counts.reshape(-1, *self.batch.probabilities.shape, counts.shape[1])
        )


def entries_in(steps: kernels.Ints) -> chain_kernels.Entries:
    """The buffer of a path, as a chain uses it."""
    return steps.reshape(-1).view(np.uint32)
