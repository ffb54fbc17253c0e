"""The decisions of episodes that were sampled step by step, and the credit for each."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from cvar_torch.arrays import Floats, Indices
from cvar_torch.limits import Payoffs, as_payoffs
from cvar_torch.policies import Inputs, Policy
from cvar_torch.sampling.base import Credit, Episodes, Objective, Trace
from cvar_torch.sampling.steps.decisions import Decisions, Rows
from cvar_torch.sampling.steps.encoding import Encoder
from cvar_torch.sampling.steps.hooks import Proposals
from cvar_torch.sampling.steps.kernels import step_advantages

BLOCK = 2048
"""Networks run on this many steps at a time, so their activations stay in the CPU's cache."""


@dataclass
class StepTrace(Trace):
    """One row per step, in time order, episodes interleaved."""

    policy: Policy
    episodes: Episodes
    episode: Indices
    observation: Tensor
    spent: Tensor
    step: Tensor
    draw: Tensor
    mask: Tensor | None
    cost: Floats
    risk_costs: Floats
    """`[steps, k]`, discounted as `cost` is."""
    draws: Proposals | None
    waiting: int = 0
    """In a part of running episodes, this many last rows have no step yet, and no weight."""

    def __len__(self) -> int:
        return len(self.episode)

    @property
    def risk_cost(self) -> Floats:
        """Each step's first risk cost."""
        return self.risk_costs[:, 0]

    def observations(self, most: int | None = None) -> Tensor:
        """See `Trace.observations`."""
        return self.observation[:: len(self) // most + 1 if most else 1].clone()

    def added(self, payoffs: Payoffs) -> Floats:
        """`[steps, 1 + limits]`: each step's cost, and what it adds to each payoff."""
        before = self.spent.cpu().numpy().reshape(len(self), -1)
        columns = [self.cost]
        for payoff in as_payoffs(payoffs):
            spent = before[:, payoff.column]
            columns.append(payoff(spent + self.risk_costs[:, payoff.column]) - payoff(spent))
        return np.column_stack(columns)

    def blocks(self) -> list[slice]:
        """All rows, a block at a time."""
        return [slice(start, start + BLOCK) for start in range(0, len(self), BLOCK)]

    def inputs(self, rows: Rows) -> Inputs:
        """What the policy saw at some rows."""
        return self.all_inputs.take(rows)

    @cached_property
    def all_inputs(self) -> Inputs:
        """What the policy saw at every row."""
        return Encoder(self.policy).inputs(self.observation, self.spent, self.step)

    def distribution(self, rows: Rows) -> Distribution:
        """The current policy at some rows."""
        mask = None if self.mask is None else self.mask[rows]
        return self.policy.distribution(self.inputs(rows), mask)

    def tensor(self, array: Floats) -> Tensor:
        """An array in the policy's precision and place."""
        return torch.from_numpy(array).to(self.policy.sharpness)

    def spread(self, scores: Floats) -> "StepCredit":
        """See `Trace.spread`."""
        return self._credit(scores[self.episode])

    def cost_to_go(
        self, values: Floats, xi: Payoffs, decay: float, penalty: Floats
    ) -> "StepCredit":
        """See `Trace.cost_to_go`. The points are the rows."""
        ahead = self.episodes.capped[:, None] * penalty
        stepped = len(self) - self.waiting
        ahead[self.episode[stepped:]] = values[stepped:]
        return self._credit(step_advantages(self.episode, self.added(xi), values, decay, ahead))

    def _credit(self, advantage: Floats) -> "StepCredit":
        weight = self.episodes.weight
        per_step = np.ones(len(self)) if weight is None else weight[self.episode]
        per_step[len(self) - self.waiting :] = 0
        return StepCredit(self, advantage, per_step)


@dataclass
class StepCredit(Credit):
    """Each step's advantages, `[steps, 1 + limits]`, and its episode's weight."""

    trace: StepTrace
    advantage: Floats
    weight: Floats

    def combined(self, objective: Objective) -> Floats:
        """Each step's weighted advantage for the Lagrangian."""
        advantage: Floats = (self.advantage * objective.weights).sum(1)
        return advantage * self.weight

    def backward(self, objective: Objective) -> float:
        """See `Credit.backward`."""
        steps = self._steps(objective)
        total = sum(steps.take(rows).descend(objective) for rows in self.trace.blocks())
        return total / max(float(self.weight.sum()), 1e-300)

    def clipped(
        self, objective: Objective, clip: float, epochs: int, minibatches: int, seed: int
    ) -> Iterator[float]:
        """See `Credit.clipped`.

        The steps are shuffled once, into blocks. Each epoch deals the blocks out anew.
        """
        steps, shuffler = self._steps(objective), np.random.default_rng(seed)
        order = torch.from_numpy(shuffler.permutation(len(self.trace))).to(steps.draw.device)
        each = math.ceil(len(order) / (minibatches * BLOCK))
        blocks = [steps.take(rows) for rows in order.tensor_split(minibatches * each)]
        with torch.no_grad():
            old = [block.log_probability() for block in blocks]
        mass = max(float(self.weight.sum()), 1e-300) / minibatches
        for _ in range(epochs):
            for dealt in shuffler.permutation(len(blocks)).reshape(minibatches, each):
                yield sum(blocks[i].descend(objective, old[i], clip) for i in dealt) / mass

    def _steps(self, objective: Objective) -> Decisions:
        trace = self.trace
        gain, weight = trace.tensor(self.combined(objective)), trace.tensor(self.weight)
        return Decisions(trace.policy, trace.all_inputs, trace.mask, trace.draw, gain, weight)
