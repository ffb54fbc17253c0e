"""A table taken step by step, since a rule cannot be listed beforehand as a policy can."""

from dataclasses import replace

import numpy as np
import torch

from cvar_torch.policies import Policy, Softmax
from cvar_torch.sampling.base import Sampler
from cvar_torch.sampling.steps.rollout import Rollout, StepSampler
from cvar_torch.sampling.table.sampler import TableSampler


class SteppedTable(StepSampler):
    """The episodes of a `TableSampler` whose costs are chosen already."""

    exchangeable = False

    def __init__(self, source: TableSampler) -> None:
        self.source, self.name, self.spec = source, source.name, source.spec
        self.pace, self.costs = source.pace, source.costs
        self.discounted_already = source.spec.discount
        self.risk_costs = np.stack(source.risk_costs, axis=1)
        table = source.table
        total = np.cumsum(table.probability)
        before = np.append(0.0, total)[table.row_start[:-1]]
        self.edges = table.row_pair + (total - before[table.row_pair]).clip(max=1.0)
        """Pair p's rows share out the numbers from p to p + 1."""

    def run(self, rollout: Rollout, seed: int) -> None:
        """See `StepSampler.run`."""
        table, rng = self.source.table, np.random.default_rng(seed)
        running = np.arange(rollout.count if table.start < table.size else 0)
        state = np.full(len(running), table.start)
        for _ in range(table.max_steps):
            if len(running) == 0:
                return
            seen = map(torch.from_numpy, (self.source.shown[state], table.mask[state]))
            pair = table.pair_start[state] + rollout.act(running, *seen).cpu().numpy()
            noise = rng.random(rollout.count)[running] if rollout.paired else rng.random(len(pair))
            row = np.searchsorted(self.edges, pair + noise, "right")
            row = row.clip(table.row_start[pair], table.row_start[pair + 1] - 1)
            going = table.next_state[row] < table.size
            rollout.record(table.cost[row], self.risk_costs[row], ~going)
            running, state = running[going], table.next_state[row][going]
        rollout.capped[running] = True

    def risk_cap(self, policy: Policy, column: int = 0) -> float | None:
        """The longest path through every action, as nothing shows which a rule never takes."""
        spec = replace(policy.spec, budget_aware=False)
        return self.source.risk_cap(Policy(spec, Softmax), column)

    def risk_floor(self, column: int = 0) -> float | None:
        """See `Sampler.risk_floor`."""
        return self.source.risk_floor(column)

    def has_refunds(self, column: int = 0) -> bool:
        """See `Sampler.has_refunds`."""
        return self.source.has_refunds(column)


def runner_for(policy: Policy, sampler: Sampler) -> Sampler:
    """What shows a policy `spent` under its own discount, which a table's compiled loop cannot."""
    differs = policy.spec.ramps > 0 and policy.spec.discount != sampler.spec.discount
    return SteppedTable(sampler) if differs and isinstance(sampler, TableSampler) else sampler
