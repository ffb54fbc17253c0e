"""The decisions of episodes that were sampled step by step, and the credit for each."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from cvar_torch.arrays import Floats, Indices
from cvar_torch.limits import Payoffs, as_payoffs
from cvar_torch.limits.charges import Charges
from cvar_torch.policies import Inputs, Policy
from cvar_torch.policies.memory import runs_of
from cvar_torch.sampling.base import Credit, Episodes, Trace
from cvar_torch.sampling.steps.hooks import Proposals
from cvar_torch.sampling.steps.kernels import step_advantages

Rows = slice | Tensor

BLOCK = 2048
"""Networks run on this many steps at a time, so their activations stay in the CPU's cache."""


@dataclass
class StepTrace(Trace):
    """One row per step, in time order, episodes interleaved."""

    policy: Policy
    episodes: Episodes
    episode: Indices
    observation: Tensor
    """Packed, if it has pictures. `raw` unpacks it."""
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
    charges: Charges | None = None
    """What the Lagrangian charges, where that is more than the payoffs tell."""
    state: Tensor | None = None
    """That of the policy's memory, as `Policy.inputs` takes it."""
    group: int = 1
    """See `Watcher.group`."""

    own_costs: Floats = field(init=False)
    """`risk_costs`, but for a peak or a drawdown the step's own cost, and not what it added."""

    def __post_init__(self) -> None:
        self.own_costs = self.risk_costs

    def __len__(self) -> int:
        return len(self.episode)

    @property
    def risk_cost(self) -> Floats:
        """Each step's first risk cost."""
        return self.risk_costs[:, 0]

    def observations(self, most: int | None = None) -> Tensor:
        """See `Trace.observations`."""
        return self.observation[:: len(self) // most + 1 if most else 1].clone()

    def raw(self, rows: Rows | Indices = slice(None)) -> Tensor:
        """Some observations, as the sampler gave them."""
        pixels, observation = self.policy.spec.pixels, self.observation[rows]
        return observation if pixels is None else pixels.unpack(observation)

    def added(self, payoffs: Payoffs) -> Floats:
        """`[steps, 1 + limits]`: each step's charges, by `charges` if it is set."""
        last = self.step.cpu().numpy() + 1 == self.episodes.length[self.episode]
        last &= ~np.isin(self.episode, self.episode[len(self) - self.waiting :])
        costs, spent = np.column_stack([self.cost, self.risk_costs]), self.spent.cpu().numpy()
        charges = self.charges or Charges(as_payoffs(payoffs))
        added = charges.of_steps(costs, spent.reshape(len(self), -1), self.step.cpu().numpy(), last)
        added[len(self) - self.waiting :] = 0
        return added

    @cached_property
    def by_episode(self) -> Indices:
        """The rows episode by episode, each episode's in the order of its steps."""
        return np.argsort(self.episode, kind="stable")

    def runs(self) -> list[Tensor]:
        """The rows of every episode's first step here, then those of its second, and so on."""
        begins = np.diff(self.episode[self.by_episode], prepend=-1) != 0
        return runs_of(self.by_episode, begins, self.step.device)

    def states_for(self, policy: Policy) -> Tensor | None:
        """What another policy's memory would have held, had it taken these whole episodes."""
        if policy.memory is None:
            return None
        actions = policy.actions.numbers(self.draw)
        return policy.memory.replayed(self.observation, actions, self.runs())

    def blocks(self) -> list[slice]:
        """All rows, a block at a time."""
        return [slice(start, start + BLOCK) for start in range(0, len(self), BLOCK)]

    def inputs(self, rows: Rows) -> Inputs:
        """What the policy saw at some rows."""
        return self.all_inputs.take(rows)

    @cached_property
    def all_inputs(self) -> Inputs:
        """What the policy saw at every row."""
        return self.policy.inputs(self.observation, self.spent, self.step, self.state)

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
        self,
        values: Floats,
        xi: Payoffs,
        decay: float | Floats,
        penalty: Floats,
        discount: float | Floats = 1.0,
    ) -> "StepCredit":
        """See `Trace.cost_to_go`. The points are the rows, and each may have its own `decay`.

        A `discount` shortens the credit alone. The costs stay as they are.
        """
        ahead = self.episodes.capped[:, None] * penalty
        stepped = len(self) - self.waiting
        ahead[self.episode[stepped:]] = values[stepped:]
        decays, discounts = np.full(values.shape, decay), np.full(values.shape, discount)
        given = self.episode, self.added(xi), values, decays, ahead, discounts
        return self._credit(step_advantages(*given))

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
