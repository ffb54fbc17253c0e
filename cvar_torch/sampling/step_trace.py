"""The decisions of episodes that were sampled step by step, and the credit for each."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from cvar_torch.envs.table import Floats, Indices
from cvar_torch.policies import Inputs, Policy
from cvar_torch.policies.actions import barrier
from cvar_torch.sampling import kernels
from cvar_torch.sampling.base import Credit, Episodes, Objective, Trace

if TYPE_CHECKING:
    from cvar_torch.importance.base import Draws

BLOCK = 4096
"""Networks run on this many steps at a time, so their activations stay in the CPU's cache."""

Rows = slice | Tensor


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
    risk_cost: Floats
    draws: "Draws | None"

    def __len__(self) -> int:
        return len(self.episode)

    def blocks(self) -> list[slice]:
        """All rows, a block at a time."""
        return [slice(start, start + BLOCK) for start in range(0, len(self), BLOCK)]

    def inputs(self, rows: Rows) -> Inputs:
        """What the policy saw at some rows."""
        return self._inputs.take(rows)

    @cached_property
    def _inputs(self) -> Inputs:
        return self.policy.inputs(self.observation, self.spent, self.step)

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

    def cost_to_go(self, values: Floats, xi: float, decay: float, penalty: Floats) -> "StepCredit":
        """See `Trace.cost_to_go`. The points are the rows."""
        advantage = kernels.step_advantages(
            self.episode,
            self.cost,
            self.risk_cost,
            self.spent.cpu().numpy(),
            values,
            xi,
            decay,
            self.episodes.capped[:, None] * penalty,
        )
        return self._credit(advantage)

    def _credit(self, advantage: Floats) -> "StepCredit":
        weight = self.episodes.weight
        per_step = np.ones(len(self)) if weight is None else weight[self.episode]
        return StepCredit(self, advantage, per_step)


@dataclass
class StepCredit(Credit):
    """Each step's two advantages, `[steps, 2]`, and its episode's weight."""

    trace: StepTrace
    advantage: Floats
    weight: Floats

    def combined(self, objective: Objective) -> Floats:
        """Each step's weighted advantage for the Lagrangian."""
        advantage = objective.cost * self.advantage[:, 0] + objective.risk * self.advantage[:, 1]
        return advantage * self.weight

    def backward(self, objective: Objective) -> float:
        """See `Credit.backward`."""
        trace = self.trace
        advantage, weight = trace.tensor(self.combined(objective)), trace.tensor(self.weight)
        total = 0.0
        for rows in trace.blocks():
            distribution = trace.distribution(rows)
            bonus, entropy = _bonus(distribution, objective, weight[rows])
            (distribution.log_prob(trace.draw[rows]) @ advantage[rows] - bonus).backward()
            total += entropy
        return total / max(float(self.weight.sum()), 1e-300)

    def clipped(
        self, objective: Objective, clip: float, epochs: int, minibatches: int, seed: int
    ) -> Iterator[float]:
        """See `Credit.clipped`."""
        trace = self.trace
        advantage, weight = trace.tensor(self.combined(objective)), trace.tensor(self.weight)
        with torch.no_grad():
            old = torch.cat([trace.distribution(r).log_prob(trace.draw[r]) for r in trace.blocks()])
        shuffler = np.random.default_rng(seed)
        for _ in range(epochs):
            order = torch.from_numpy(shuffler.permutation(len(trace)))
            for minibatch in order.tensor_split(minibatches):
                total = 0.0
                for rows in minibatch.split(BLOCK):
                    distribution = trace.distribution(rows)
                    ratio = (
                        (distribution.log_prob(trace.draw[rows]) - old[rows]).clamp(max=20).exp()
                    )
                    gain = advantage[rows]
                    loss = torch.maximum(ratio * gain, ratio.clamp(1 - clip, 1 + clip) * gain).sum()
                    bonus, entropy = _bonus(distribution, objective, weight[rows])
                    (loss - bonus).backward()
                    total += entropy
                yield total * minibatches / max(float(self.weight.sum()), 1e-300)


def _bonus(
    distribution: Distribution, objective: Objective, weight: Tensor
) -> tuple[Tensor, float]:
    """The exploration terms of the loss, and the entropy, as weighted sums over some steps."""
    entropy = distribution.entropy() @ weight
    bonus = objective.entropy * entropy
    if objective.barrier and (logarithms := barrier(distribution)) is not None:
        bonus = bonus + objective.barrier * (logarithms @ weight)
    return bonus, entropy.item()
