"""A table's (state, level) cells, and a policy evaluated at all of them."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from cvar_torch.arrays import Floats
from cvar_torch.envs.table import Table
from cvar_torch.errors import NumericalError
from cvar_torch.policies import Inputs, Policy
from cvar_torch.sampling.table import kernels
from cvar_torch.sampling.table.chain import Chain


class Cells:
    """Every (state, level of `spent`) of a table, encoded once for a policy."""

    def __init__(self, table: Table, policy: Policy) -> None:
        self.key = Cells.key_of(policy)
        levels, device = policy.spec.levels, policy.device
        self.table, self.levels = table, levels
        self.least_for_chain = Chain.least_batch(table, levels)
        self.size = max(table.size, 1) * levels.size
        state = torch.arange(self.size, device=device) // levels.size
        spent = torch.as_tensor(levels.edges, device=device).repeat(max(table.size, 1))
        self.inputs: Inputs = policy.inputs(state, spent, torch.zeros_like(state))
        self.inputs.every_cell = True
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

    @cached_property
    def chain(self) -> Chain:
        """For batches of `least_for_chain` episodes or more."""
        return Chain(self.table, self.levels)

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
