"""A draw as a function of given random numbers, for exports and for mirrored episodes."""

from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, Normal

from cvar_torch.policies.actions import Joint, Switched

BELOW_ONE = 1 - 2.0**-23


def drawn(distribution: Distribution, noise: Tensor) -> Tensor:
    """From a row of uniforms if all parts are discrete, and otherwise of standard Gaussians."""
    base: Any = base_of(distribution)
    if isinstance(base, Switched):  # The last column is the switch's.
        toss = _uniform(noise[:, -1]) if base.rest.is_floating_point() else noise[:, -1]
        return base.tossed(toss.clamp(max=BELOW_ONE), drawn(base.acting, noise[:, :-1]))
    if isinstance(base, Joint):
        dials = drawn(base.dials, noise[:, base.count :])
        choices = drawn(base.choices, _uniform(noise[:, : base.count]))
        return torch.cat([choices.to(dials.dtype), dials], dim=1)
    if isinstance(base, Normal):
        return base.loc + base.scale * noise
    cumulative = base.logits.reshape(-1, noise.shape[1], base.logits.shape[-1]).exp().cumsum(2)
    reached = noise.clamp(0.0, BELOW_ONE)[:, :, None] * cumulative[:, :, -1:]
    passed: Tensor = cumulative <= reached
    return passed.long().sum(2).reshape(-1, *distribution.event_shape)


def base_of(distribution: Distribution) -> Distribution:
    """That of each part."""
    return distribution.base_dist if isinstance(distribution, Independent) else distribution


def _uniform(gaussian: Tensor) -> Tensor:
    return (1 + torch.erf(gaussian / 2**0.5)) / 2
