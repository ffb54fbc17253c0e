"""A table's (state, level) cells, and a policy evaluated at all of them."""

import math
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from cvar_torch.arrays import Floats, Indices
from cvar_torch.envs.table import EDGE_TOLERANCE, Table
from cvar_torch.errors import NumericalError
from cvar_torch.policies import Inputs, Levels, Policy
from cvar_torch.sampling.table import kernels
from cvar_torch.sampling.table.chain import Chain


class Cells:
    """Every state of a table with every combination of levels, encoded once for a policy."""

    def __init__(
        self, table: Table, shown: Indices, risk_costs: Sequence[Floats], policy: Policy
    ) -> None:
        """The policy sees each state as `shown`, and the first few of the `risk_costs`."""
        self.key = Cells.key_of(policy)
        seen, device = policy.spec.all_levels, policy.device
        every = [*seen, *[Levels()] * (len(risk_costs) - len(seen))]
        self.table, self.levels = table, seen[0]
        self.least_for_chain = Chain.least_batch(table, seen[0]) if len(every) == 1 else math.inf
        self.shape = tuple(levels.size for levels in seen)
        self.per_state = math.prod(self.shape)
        self.size = max(table.size, 1) * self.per_state
        state = np.arange(self.size) // self.per_state
        grid = np.meshgrid(*(levels.edges for levels in seen), indexing="ij")
        self.spent = spent = np.tile(
            np.stack(grid, -1).reshape(-1, len(seen)), (max(table.size, 1), 1)
        )
        step = table.timeline.step[state] if table.timeline and table.size else np.zeros_like(state)
        raw = shown[state], spent[:, 0] if len(seen) == 1 else spent, step
        self.inputs: Inputs = policy.inputs(*(torch.as_tensor(x, device=device) for x in raw))
        self.inputs.every_cell = table.timeline is None
        self.mask = None if table.mask.all() else torch.as_tensor(table.mask[state], device=device)
        allowed = np.repeat(table.mask, self.per_state, axis=0) if table.size else np.ones((1, 1))
        self.uniform = allowed / allowed.sum(1, keepdims=True)
        """The uniform policy."""
        self.choice_start = np.arange(self.size + 1) * table.width
        self.dynamics = kernels.Dynamics(
            table.pair_start,
            table.row_start,
            table.next_state,
            table.cost,
            np.column_stack(risk_costs),
            int(table.start),
            table.width,
            int(table.max_steps),
            tuple(
                (1 / width, EDGE_TOLERANCE - float(low) * (1 / width), int(size))
                for low, width, size in every
            ),
        )

    def starts(self, cell: Indices, uniform: Floats) -> tuple[Indices, Floats, Indices]:
        """The state and the sums of some cells, with the slot that a uniform number picks."""
        state = cell // self.per_state
        slot = uniform * np.diff(self.table.pair_start)[state]
        return state, self.spent[cell], slot.astype(np.int64)

    @cached_property
    def chain(self) -> Chain:
        """For batches of `least_for_chain` episodes or more."""
        return Chain(self.table, self.levels)

    @staticmethod
    def key_of(policy: Policy) -> tuple[object, ...]:
        """All that the encoding depends on."""
        spec, sharpness = policy.spec, policy.sharpness
        return (
            spec.all_levels,
            spec.budget_aware,
            spec.horizon,
            spec.phases,
            sharpness.device,
            sharpness.dtype,
        )


@dataclass
class TableBatch:
    """What the chunks of one batch share."""

    policy: Policy
    cells: Cells
    graph: Tensor | None
    """The log-probabilities on autograd's tape, until a loss has taken them."""
    logarithms: Floats
    probabilities: Floats

    @cached_property
    def choices(self) -> Floats:
        """Each cell's cumulative probabilities."""
        return kernels.cumulate(self.probabilities.ravel(), self.cells.choice_start)

    @staticmethod
    def of(policy: Policy, cells: Cells, with_graph: bool) -> "TableBatch":
        """The policy at every cell."""
        as_wanted = torch.is_grad_enabled() == with_graph
        with nullcontext() if as_wanted else torch.set_grad_enabled(with_graph):
            log_probabilities = policy.log_probabilities(cells.inputs, cells.mask)
        logarithms = np.array(log_probabilities.numpy(force=True), np.float64, order="C")
        probabilities = np.exp(logarithms)
        if not math.isfinite(probabilities.sum()):
            raise NumericalError("The policy's action probabilities are NaN.")
        graph = log_probabilities if with_graph else None
        return TableBatch(policy, cells, graph, logarithms, probabilities)
