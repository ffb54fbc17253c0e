"""What differs between continuous and discrete actions: how they are valued, and improved."""

import math
from abc import ABC, abstractmethod

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Distribution, Independent

from cvar_torch import ranks
from cvar_torch.algorithms.replay.critic import ActionValues
from cvar_torch.algorithms.replay.observing import Seen
from cvar_torch.algorithms.support import NO_SWITCH, Need, Problem
from cvar_torch.policies import Inputs, Policy
from cvar_torch.policies.actions import NEVER, barrier
from cvar_torch.risk.state import Scalar, Stateful

MOST_CHOICES = 1024
UNIT_NORMAL_ENTROPY = 0.5 * math.log(2 * math.pi * math.e)
BARRIER = 0.1
"""The weight of a network's own term against sinking into a bound, beside a unit gradient."""
STAKE_RATE, STAKE_SHARE = 0.02, 0.8
TINY = 1e-30


def _too_many(problem: Problem) -> str | None:
    choices = math.prod(problem.sampler.spec.choices)
    words = f"it values at most {MOST_CHOICES:,} discrete actions, and there are {choices:,}"
    return words if choices > MOST_CHOICES else None


def _no_gradient(problem: Problem) -> str | None:
    if (policy := problem.policy) is None or not policy.spec.continuous:
        return None
    base = policy.distribution(policy.example()).base_dist  # type: ignore[attr-defined]
    if base.has_rsample and type(base).entropy is not Distribution.entropy:
        return None
    return f"it needs rsample and entropy, which the policy's {type(base).__name__} lacks"


def _mixed(problem: Problem) -> str | None:
    words = "it values discrete actions or continuous ones, and these have parts of both kinds"
    return words if problem.sampler.spec.mixed else None


NEEDS = (
    NO_SWITCH,
    Need("actions that are all discrete or all continuous", _mixed),
    Need(f"at most {MOST_CHOICES:,} discrete actions", _too_many),
    Need("on a `Box`, a distribution with `rsample` and `entropy`", _no_gradient),
)


class Actions(Stateful, ABC):
    """Values are `[members, n, heads]`, in the heads' units."""

    width = 0
    """The number of the critic's inputs that hold the action."""
    choices = 1
    """The number of actions that the critic values at once."""

    @abstractmethod
    def taken(self, critic: ActionValues, seen: Seen, draw: Tensor) -> Tensor:
        """The values of stored draws."""

    @abstractmethod
    def expected(self, critic: ActionValues, policy: Policy, seen: Seen) -> Tensor:
        """The target network's values of following the policy."""

    @abstractmethod
    def loss(
        self, critic: ActionValues, policy: Policy, seen: Seen, prices: Tensor, temperature: float
    ) -> tuple[Tensor, Tensor]:
        """The policy's loss for the Lagrangian `values @ prices`, and its mean entropy."""


class Continuous(Actions):
    """Draws move down the critic's slope. The temperature is the spread that they are held to."""

    low: Tensor
    high: Tensor

    def __init__(self, policy: Policy) -> None:
        super().__init__()
        self.width, ends = policy.spec.actions, dict(policy.actions.named_buffers())
        for name in ("low", "high"):
            end = ((ends[name] - ends["centre"]) / ends["radius"]).nan_to_num(0.0)
            self.register_buffer(name, end, persistent=False)

    def taken(self, critic: ActionValues, seen: Seen, draw: Tensor) -> Tensor:
        """See `Actions.taken`."""
        return self._values(critic, seen.for_critic, draw.clamp(self.low, self.high))

    def expected(self, critic: ActionValues, policy: Policy, seen: Seen) -> Tensor:
        """See `Actions.expected`."""
        draw = policy.distribution(seen.inputs).sample()
        return self._values(critic, seen.for_critic, draw.clamp(self.low, self.high), target=True)

    def loss(
        self, critic: ActionValues, policy: Policy, seen: Seen, prices: Tensor, temperature: float
    ) -> tuple[Tensor, Tensor]:
        """See `Actions.loss`."""
        distribution = policy.distribution(seen.inputs)
        assert isinstance(distribution, Independent)
        draw, entropy = distribution.base_dist.rsample(), distribution.base_dist.entropy()
        action = draw.detach().clamp(self.low, self.high).requires_grad_()
        lagrangian = self._values(critic, seen.for_critic, action).sum((0, 1)) @ prices
        (slope,) = torch.autograd.grad(lagrangian, action)
        slope = slope / slope.square().mean().sqrt().clamp(min=TINY)
        # A draw beyond a bound is pushed no further out, but may be pulled back in.
        slope = slope * (slope * (draw.detach() - action.detach()) >= 0)
        wanted = UNIT_NORMAL_ENTROPY + math.log(max(temperature, TINY))
        loss = (slope * draw + (entropy - wanted).square()).sum()
        if (held := barrier(distribution)) is not None:
            loss = loss - BARRIER * held.sum()
        return loss / len(draw), entropy.detach().sum() / len(draw)

    def _values(
        self, critic: ActionValues, inputs: Inputs, action: Tensor, target: bool = False
    ) -> Tensor:
        values: Tensor = critic(inputs, action, target)
        return values.squeeze(2)


class Discrete(Actions):
    """The policy minimises its expected value over all allowed actions, less an entropy bonus.

    The temperature is relative to `stake`, the usual gap between the best action and the others.
    A `MultiDiscrete` action is valued as a whole, since its parts may interact.
    """

    stake = Scalar()
    parts: Tensor
    strides: Tensor

    def __init__(self, policy: Policy) -> None:
        super().__init__()
        sizes = policy.spec.choices
        self.choices = math.prod(sizes)
        every = torch.stack(torch.unravel_index(torch.arange(self.choices), sizes), dim=1)
        # `parts` picks out, of the padded options of every part, those that make up each action.
        parts = nn.functional.one_hot(every, max(sizes)).flatten(1).T.float()
        strides = torch.tensor([math.prod(sizes[i + 1 :]) for i in range(len(sizes))])
        self.register_buffer("parts", parts, persistent=False)
        self.register_buffer("strides", strides, persistent=False)

    def taken(self, critic: ActionValues, seen: Seen, draw: Tensor) -> Tensor:
        """See `Actions.taken`."""
        values: Tensor = critic(seen.for_critic)
        choice = (draw * self.strides).sum(1)[None, :, None, None]
        return values.take_along_dim(choice, dim=2).squeeze(2)

    def expected(self, critic: ActionValues, policy: Policy, seen: Seen) -> Tensor:
        """See `Actions.expected`."""
        values: Tensor = critic(seen.for_critic, target=True)
        return (values * self._log_probabilities(policy, seen).exp()[:, :, None]).sum(2)

    def loss(
        self, critic: ActionValues, policy: Policy, seen: Seen, prices: Tensor, temperature: float
    ) -> tuple[Tensor, Tensor]:
        """See `Actions.loss`."""
        log_p = self._log_probabilities(policy, seen)
        with torch.no_grad():
            forbidden = log_p < NEVER / 2
            values = (critic(seen.for_critic).mean(0) @ prices).masked_fill(forbidden, math.inf)
            gaps = values - values.amin(1, keepdim=True)
            usual = gaps.masked_fill(forbidden, 0).sum(1) / (~forbidden).sum(1)
            # The stake rises at once, or a young critic's noise would pass for large gaps.
            now = float(ranks.total(np.array(usual.mean().item()))) / ranks.size()
            self.stake = max(self.stake + STAKE_RATE * (now - self.stake), STAKE_SHARE * now)
            gaps /= max(self.stake, TINY)
            wanted = (gaps / -max(temperature, TINY)).softmax(1)
        p = log_p.exp()
        entropy = -(p * log_p).sum() / len(p)
        # The cross-entropy has the same minimum, and keeps a gradient where the policy saturates.
        # By itself it would weigh near ties as much as real gaps, and leave the policy random.
        loss = (p * gaps.masked_fill(forbidden, 0) - temperature * wanted * log_p).sum() / len(p)
        return loss - temperature * entropy, entropy.detach()

    def _log_probabilities(self, policy: Policy, seen: Seen) -> Tensor:
        log_p = policy.log_probabilities(seen.inputs, seen.mask)
        return log_p if log_p.ndim == 2 else log_p.flatten(1) @ self.parts.to(log_p)
