"""The decisions of a table's episodes, and the credit for each choice."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cvar_torch.arrays import Floats
from cvar_torch.limits import Payoffs, as_payoffs
from cvar_torch.sampling.base import Credit, Episodes, Trace
from cvar_torch.sampling.table import chain_kernels, credit_kernels, kernels
from cvar_torch.sampling.table.cells import TableBatch


@dataclass
class TableCredit(Credit):
    """Weighted visit counts, `[cells, actions, columns]`.

    The columns are the advantages, the visits themselves and, for a critic, the costs to go.
    """

    trace: "TableTrace"
    counts: Floats
    forced: Floats | None = None
    """The same for the first steps of exploring starts, whose actions were not the policy's."""
    starts: "TableCredit | None" = None
    """The credit of any exploring starts, whose later steps `counts` includes."""

    def with_starts(self, starts: "TableCredit") -> "TableCredit":
        """This credit, and that of the exploring starts which went with its episodes."""
        return TableCredit(self.trace, self.counts + starts.counts, starts=starts)


@dataclass
class TableTrace(Trace):
    """A chunk's steps, in the buffer and the order that its loop wrote them in."""

    batch: TableBatch
    episodes: Episodes
    steps: kernels.Ints
    group: int | None
    """The size of the groups in which a chain ran the episodes, if one did."""
    proposal: kernels.Proposal
    forced: bool = False
    """Whether first actions were forced. Those steps' choices are counted on from the last one."""

    @property
    def path(self) -> kernels.Ints:
        """Each step's choice and row, episode after episode."""
        return self.steps if self.group is None else self._unrolled

    @cached_property
    def _unrolled(self) -> kernels.Ints:
        assert self.group is not None
        chain, entries = self.batch.cells.chain, entries_in(self.steps)
        length = self.episodes.length
        return chain_kernels.unroll(entries, self.group, length, chain.choice, chain.row)

    def spread(self, scores: Floats) -> TableCredit:
        """See `Trace.spread`."""
        counts = np.zeros((self.batch.probabilities.size << self.forced, scores.shape[1] + 1))
        kernels.spread_scores(self.path, self.episodes.length, scores, self._weight, counts)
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
                self._weight,
                np.tile(values, (2, 1)) if self.forced else values,
                tuple((f.column, float(f.knot), float(f.slope), float(f.jump)) for f in payoffs),
                decay,
                penalty,
                counts,
            )
        return self._credit(counts)

    @property
    def _weight(self) -> Floats:
        return kernels.NOTHING if self.episodes.weight is None else self.episodes.weight

    def _credit(self, counts: Floats) -> TableCredit:
        counts = counts.reshape(-1, *self.batch.probabilities.shape, counts.shape[1])
        return TableCredit(self, counts[0], counts[1] if self.forced else None)


def entries_in(steps: kernels.Ints) -> chain_kernels.Entries:
    """The buffer of a path, as a chain uses it."""
    return steps.reshape(-1).view(np.uint32)
