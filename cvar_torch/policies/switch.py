"""A switch in front of the amounts, for actions that are best at "nothing, or a lot"."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from cvar_torch.errors import InputError
from cvar_torch.policies.actions import NEVER, BoxActions, DiscreteActions, Switched, categorical
from cvar_torch.policies.spec import Spec

FIRST_CHANCE = 1 / 3
"""A new policy acts at this share of its steps."""
GAIN = 2.0
"""The switch's logit for each unit of a network's output."""
AT_REST = -1e4
"""A `Box`'s draw for doing nothing. Decoding a true draw would miss 0 by a rounding error."""


def rest_of(spec: Spec) -> np.ndarray:
    """Doing nothing: the nearest action to 0, flat, with discrete options counted from 0."""
    space: Any = spec.action_space
    if spec.continuous:
        return np.clip(0.0, space.low, space.high).astype(np.float64).ravel()
    return np.clip(-np.ravel(space.start).astype(np.int64), 0, np.array(spec.choices) - 1)


def switch_logit(output: Tensor) -> Tensor:
    """`[n]`, from the last column of a network's head."""
    return GAIN * output[:, -1] + float(np.log(FIRST_CHANCE / (1 - FIRST_CHANCE)))


def _halves(
    actions: DiscreteActions | BoxActions, output: Any, sharpness: Tensor | None
) -> tuple[Tensor, Any]:
    """The switch's logit at a sharpness, and the rest of the output."""
    if not isinstance(output, tuple | list) or len(output) != 2:
        raise InputError(
            "These actions have a switch, so the policy must return a pair: its logit [n], and "
            "the amounts. policy=auto does."
        )
    logit, amounts = output
    if actions.never_draws(sharpness):
        return torch.where(logit > 0, -NEVER, NEVER).to(logit), amounts
    return logit if sharpness is None else logit * (1 - sharpness).rsqrt(), amounts


class SwitchedAmounts(DiscreteActions):
    """`Discrete` and `MultiDiscrete` amounts. The policy acts wherever a mask forbids resting."""

    rest: Tensor

    def __init__(self, spec: Spec) -> None:
        super().__init__(spec)
        self.register_buffer("rest", torch.from_numpy(rest_of(spec)), persistent=False)

    def log_probabilities(
        self, output: Any, mask: Tensor | None, sharpness: Tensor | None
    ) -> Tensor:
        """Of each part by itself, although the switch ties the parts together."""
        return self.distribution(output, mask, sharpness).logits

    def distribution(self, output: Any, mask: Tensor | None, sharpness: Tensor | None) -> Switched:
        """The distribution of a draw."""
        logit, amounts = _halves(self, output, sharpness)
        if mask is not None:
            logit = torch.where(mask[:, self.columns[:, 0] + self.rest].all(1), logit, -NEVER)
        acting = categorical(super().log_probabilities(amounts, mask, sharpness))
        return Switched(logit, acting, self.rest[0] if self.single else self.rest)


class SwitchedBox(BoxActions):
    """A `Box`, whose draw is `AT_REST` in every dimension where the switch is off."""

    rest: Tensor

    def __init__(self, spec: Spec) -> None:
        super().__init__(spec)
        self.exact_rest = torch.from_numpy(rest_of(spec))
        self.register_buffer("rest", self.exact_rest.float(), persistent=False)

    def distribution(self, output: Any, mask: Tensor | None, sharpness: Tensor | None) -> Switched:
        """The distribution of a draw."""
        logit, amounts = _halves(self, output, sharpness)
        acting: Distribution = super().distribution(amounts, mask, sharpness)
        return Switched(logit, acting, torch.full_like(self.rest, AT_REST))

    def decode(self, draw: Tensor) -> Tensor:
        """See `BoxActions.decode`."""
        return self._or_rest(draw, super().decode(draw), self.rest)

    def typed(self, draw: Tensor) -> Tensor:
        """See `BoxActions.typed`."""
        return self._or_rest(draw.cpu(), super().typed(draw), self.exact_rest)

    def _or_rest(self, draw: Tensor, action: Tensor, rest: Tensor) -> Tensor:
        rest = rest.to(action.dtype).reshape(self.shape)
        return torch.where(draw.reshape(-1, *self.shape) == AT_REST, rest, action)
