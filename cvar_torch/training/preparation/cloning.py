"""Making a new policy act as the user's rule does."""

from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from cvar_torch import ranks
from cvar_torch.adam import Adam
from cvar_torch.errors import InputError
from cvar_torch.policies import Policy
from cvar_torch.policies.actions import BoxActions, DiscreteActions, Joint, Switched, barrier
from cvar_torch.policies.mixed import MixedActions
from cvar_torch.policies.switch import AT_REST, SwitchedBox
from cvar_torch.sampling.base import Episodes
from cvar_torch.sampling.steps.trace import StepTrace
from cvar_torch.seeds import seeded

UPDATES, MINIBATCH, STEP_SIZE = 1000, 256, 0.01
"""Of one fit."""
DOUBT = 0.05
"""The share of a choice's probability that is left to the other actions, so that they get tried."""


class Demonstrations(NamedTuple):
    """Decision points as they were sampled, and the rule's action at each."""

    observation: Tensor
    spent: Tensor
    step: Tensor
    mask: Tensor
    action: Tensor
    state: Tensor | None

    @staticmethod
    def of(episodes: Episodes, policy: Policy, rule: Policy) -> "Demonstrations":
        """From episodes of the rule, or from those of the policy, which the rule is asked about."""
        trace = cast(StepTrace, episodes.trace)
        action, state = trace.draw, None if policy.memory is None else trace.state
        if trace.policy is not rule:
            inputs = rule.inputs(trace.raw(), trace.spent, trace.step)
            action = rule.distribution(inputs, trace.mask).sample()
        elif policy.memory is not None:
            numbers = policy.actions.numbers(_draws(policy.actions, action))
            state = policy.memory.replayed(trace.observation, numbers, trace.runs())
        mask = trace.mask
        if mask is None:
            mask = action.new_ones(len(action), policy.spec.actions, dtype=torch.bool)
        return Demonstrations(trace.observation, trace.spent, trace.step, mask, action, state)

    def joined(self, other: "Demonstrations") -> "Demonstrations":
        """These and some more."""
        pairs: Any = zip(self, other, strict=True)
        return Demonstrations._make(None if a is None else torch.cat([a, b]) for a, b in pairs)


def clone(policy: Policy, examples: Demonstrations, seed: int) -> None:
    """Fit the policy's weights to every process's examples."""
    if policy.unrolls:
        raise InputError(
            "A network with a state of its own cannot start from a rule. Use policy=recurrent, "
            "or give the rule as compare."
        )
    observation, spent, step, mask, action = examples[:5]
    inputs = policy.inputs(observation, spent, step, examples.state)
    draw = _draws(policy.actions, action)
    scale = STEP_SIZE * min(getattr(policy.network, "step_scale", 1.0), 10.0)
    optimizer = Adam([x for x in policy.parameters() if x.requires_grad], scale)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, UPDATES)
    picks = np.random.default_rng(seed).integers(len(draw), size=(UPDATES, MINIBATCH))
    with seeded(seed), torch.enable_grad():
        for rows in torch.from_numpy(picks).to(policy.device):
            optimizer.zero_grad()
            distribution = policy.distribution(inputs.take(rows), mask[rows])
            _loss(policy.actions, distribution, draw[rows]).mean().backward()
            ranks.add_up_gradients(policy)
            optimizer.step()
            schedule.step()
    optimizer.zero_grad()


def _loss(actions: nn.Module, distribution: Distribution, draw: Tensor) -> Tensor:
    """`[n]`. A `Box`'s spread is left as it is, for training to explore with."""
    if isinstance(actions, MixedActions) and isinstance(distribution, Joint):
        choices = _loss(actions.choices, distribution.choices, draw[:, : actions.count].long())
        return choices + _loss(actions.dials, distribution.dials, draw[:, actions.count :])
    if isinstance(distribution, Switched):
        acts = ~distribution.rests(draw.reshape(-1, *distribution.event_shape))
        switch = nn.functional.binary_cross_entropy_with_logits(
            distribution.logit, acts.to(distribution.logit), reduction="none"
        )
        return switch + acts * _loss(actions, distribution.acting, draw)
    if isinstance(actions, BoxActions):
        mean, box = distribution.mean, actions
        low, high = ((end - box.centre) / box.radius for end in (box.low, box.high))
        beyond = ((draw <= low) & (mean < low)) | ((draw >= high) & (mean > high))
        error = nn.functional.smooth_l1_loss(mean, draw, reduction="none", beta=0.05)
        return error.masked_fill(beyond, 0.0).mean(1)
    taken = distribution.log_prob(draw.reshape(-1, *distribution.event_shape))
    others = None if actions.amounts is not None else barrier(distribution)
    return -taken if others is None else -taken - DOUBT * others


def _draws(actions: nn.Module, action: Tensor) -> Tensor:
    """`[n, parts]`: the draws that stand for some of the environment's actions."""
    action = action.reshape(len(action), -1)
    if isinstance(actions, MixedActions):
        dials = _draws(actions.dials, action[:, actions.count :])
        return torch.cat([_draws(actions.choices, action[:, : actions.count]).to(dials), dials], 1)
    if isinstance(actions, BoxActions):
        centre, radius = actions.exact[2:]
        draw = ((action.cpu() - centre) / radius).nan_to_num(0.0)
        if isinstance(actions, SwitchedBox):
            draw[(action.cpu() == actions.exact_rest).all(1)] = AT_REST
        return draw.to(actions.centre)
    assert isinstance(actions, DiscreteActions)
    return action.to(actions.start) - actions.start.flatten()
