"""The updates of the critic and the policy from stored steps."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from cvar_torch.adam import Adam
from cvar_torch.algorithms.replay.actions import Continuous, Discrete, Seen
from cvar_torch.algorithms.replay.charges import Charges, relabelled
from cvar_torch.algorithms.replay.critic import ActionValues
from cvar_torch.algorithms.replay.memory import Points, Stretches
from cvar_torch.arrays import Floats
from cvar_torch.limits import Payoff
from cvar_torch.policies import Policy
from cvar_torch.risk.state import Scalar, Stateful
from cvar_torch.sampling.steps.encoding import Encoder

ROUND = 8
"""The critic takes this many steps towards targets that are computed together."""
POLICY_EVERY = 2
FOLLOW_RATE = 0.15
"""The share of the way that the lagging critic moves in a round."""
UNIT_RATE = 0.02
CAUTION = 0.5
"""A target lies this far from the two members' mean to the one with the higher Lagrangian."""


class Lesson(NamedTuple):
    """What the updates go by, until the next batch has been measured."""

    encoder: Encoder
    charges: Charges
    prices: Tensor
    """The Lagrangian's weight on G and on each payoff."""
    temperature: float
    critic_step: float
    rng: np.random.Generator


class Learner(Stateful):
    """Owns the critic. `spent` moves no state, so a stored step can teach any amount of it."""

    rounds = Scalar()
    shown: Tensor
    """Which of the policy's features the critic is shown."""

    def __init__(
        self, policy: Policy, hidden: Sequence[int], payoffs: Sequence[Payoff], units: Floats
    ) -> None:
        """`units` holds a typical size of G and of each payoff."""
        super().__init__()
        spec = replace(policy.spec, budget_aware=True)
        kinked = {payoff.column for payoff in payoffs if math.isfinite(payoff.knot)}
        self.decisive = [column in kinked for column in range(len(spec.all_levels))]
        shown, ramps = np.ones(spec.features, np.bool_), np.repeat(self.decisive, spec.ramp_counts)
        shown[spec.observation_size : spec.observation_size + spec.ramps] = ramps
        self.register_buffer("shown", torch.from_numpy(np.flatnonzero(shown)), persistent=False)
        self.actions = actions = (Continuous if spec.continuous else Discrete)(policy)
        inputs = len(self.shown) + actions.width
        self.critic = ActionValues(inputs, hidden, actions.choices, torch.tensor(units).float())
        self.optimizer = Adam(self.critic.online.parameters())

    def round(
        self, stretches: Stretches, lesson: Lesson, descend: Callable[[Tensor], None]
    ) -> float:
        """Learn from `ROUND` minibatches. `descend` steps the policy. Returns its entropy."""
        critic, policy = self.critic, lesson.encoder.policy
        stretches = relabelled(stretches, policy.spec, self.decisive, lesson.rng)
        self.rounds += 1
        seen, draw = self.seen(lesson.encoder, stretches.first), torch.from_numpy(stretches.draw)
        rate = max(UNIT_RATE, 1 / self.rounds)
        targets = critic.standardise(self._targets(stretches, lesson), rate)
        prices = lesson.prices * critic.scale
        group, size = self.optimizer.param_groups[0], len(draw) // ROUND
        group["lr"] = lesson.critic_step
        for index in range(ROUND):
            rows = slice(index * size, (index + 1) * size)
            values = self.actions.taken(critic, seen.features[rows], draw[rows])
            for parameter in group["params"]:
                parameter.grad = None
            values.backward((values.detach() - targets[rows]) / size)
            self.optimizer.step()
            if (index + 1) % POLICY_EVERY == 0:
                part = seen.take(rows)
                loss, entropy = self.actions.loss(critic, policy, part, prices, lesson.temperature)
                descend(loss)
        critic.follow(FOLLOW_RATE)
        return entropy.item()

    def seen(self, encoder: Encoder, points: Points) -> Seen:
        """Stored points, encoded as the policy now encodes them."""
        spent = points.spent[:, 0] if points.spent.shape[1] == 1 else points.spent
        inputs = encoder.inputs(*map(torch.from_numpy, (points.observation, spent, points.step)))
        mask = None if points.mask is None else torch.from_numpy(points.mask)
        return Seen(inputs, mask, inputs.with_spent().features.index_select(1, self.shown))

    def get_extra_state(self) -> Any:
        """The state of the critic's optimiser."""
        return self.optimizer.state_dict()

    def set_extra_state(self, state: Any) -> None:
        """Restore it."""
        self.optimizer.load_state_dict(copy.deepcopy(state))

    @torch.no_grad()
    def _targets(self, stretches: Stretches, lesson: Lesson) -> Tensor:
        """`[n, heads]`: each stretch's charges, and the lagging critic's value of its end."""
        critic, encoder, charges = self.critic, lesson.encoder, lesson.charges
        ahead = self.actions.expected(critic, encoder.policy, self.seen(encoder, stretches.last))
        one, other = critic.in_costs(ahead)
        half = (one - other) / 2
        value = other + half + CAUTION * (half @ lesson.prices).sign()[:, None] * half
        weight = charges.discount**stretches.length * ~stretches.ended
        targets = charges.returns(stretches) + weight[:, None] * value.numpy()
        return torch.from_numpy(targets).float()
