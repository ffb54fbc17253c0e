"""Some credited decisions, and the surrogate loss over them."""

from typing import NamedTuple

import torch
from torch import Tensor

from cvar_torch.policies import Inputs, Policy
from cvar_torch.policies.actions import DiscreteActions, barrier
from cvar_torch.policies.inputs import pick
from cvar_torch.sampling.base import Objective
from cvar_torch.sampling.steps.kernels import choice_weights

Rows = slice | Tensor


class Decisions(NamedTuple):
    """What the policy saw and drew, each draw's weighted advantage, and its episode's weight."""

    policy: Policy
    inputs: Inputs
    mask: Tensor | None
    draw: Tensor
    advantage: Tensor
    weight: Tensor

    def take(self, rows: Rows) -> "Decisions":
        """Some of them."""
        mask = None if self.mask is None else pick(self.mask, rows)
        columns = (pick(x, rows) for x in (self.draw, self.advantage, self.weight))
        return Decisions(self.policy, self.inputs.take(rows), mask, *columns)

    def log_probability(self) -> Tensor:
        """Of each draw, under the policy as it is now."""
        return self.policy.distribution(self.inputs, self.mask).log_prob(self.draw)

    def descend(self, objective: Objective, old: Tensor | None = None, clip: float = 0.0) -> float:
        """Backpropagate the loss, and return the weighted sum of the entropies.

        Given the `old` log-probabilities, the loss is PPO's clipped one.
        """
        actions = self.policy.actions
        if isinstance(actions, DiscreteActions) and actions.single and self.draw.is_cpu:
            return self._descend_on_choices(objective, old, clip)
        distribution = self.policy.distribution(self.inputs, self.mask)
        drawn, entropy = distribution.log_prob(self.draw), distribution.entropy() @ self.weight
        loss = drawn @ self._gain(drawn.detach(), old, clip) - objective.entropy * entropy
        if objective.barrier and (logarithms := barrier(distribution)) is not None:
            loss = loss - objective.barrier * (logarithms @ self.weight)
        loss.backward()
        return entropy.item()

    def _descend_on_choices(self, objective: Objective, old: Tensor | None, clip: float) -> float:
        """The same loss as one weighted sum of log-probabilities, which is a far smaller graph."""
        log_p = self.policy.log_probabilities(self.inputs, self.mask).T
        fixed, gain = log_p.detach().contiguous(), self.advantage
        if old is not None:
            gain = self._gain(fixed.gather(0, self.draw[None])[0], old, clip)
        arrays = [x.numpy() for x in (fixed, fixed.exp(), self.draw, gain, self.weight)]
        weights, entropy = choice_weights(objective.entropy, objective.barrier, *arrays)
        log_p.backward(torch.from_numpy(weights))
        return entropy

    def _gain(self, drawn: Tensor, old: Tensor | None, clip: float) -> Tensor:
        """The weight on each draw's log-probability: under PPO, 0 once its ratio is clipped."""
        if old is None:
            return self.advantage
        ratio = (drawn - old).clamp_(max=20).exp_()
        return ratio * self.advantage * ((1 - ratio) * self.advantage.sign() < clip)
