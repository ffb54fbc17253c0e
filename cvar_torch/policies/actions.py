"""From a network's output to a distribution, and from a draw to the environment's action."""

from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor, nn
from torch.distributions import Categorical, Distribution, Independent, Normal

from cvar_torch.errors import InputError
from cvar_torch.policies.spec import Spec

NEVER = -1e9
"""The logit of a forbidden action. It is finite so that 0 * log 0 stays 0 under autograd."""
MOST_WHOLE = 2.0**63 - 1024
"""The largest double that a 64-bit integer holds."""


class Actions(nn.Module):
    """Turns a network's output into a distribution, and a draw into an action."""

    exported_deterministic = False
    """An export cannot branch on a tensor, so it is told beforehand."""

    def never_draws(self, sharpness: Tensor | None) -> bool:
        """Whether `sharpness` is 1."""
        if torch.compiler.is_exporting():
            return self.exported_deterministic
        return sharpness is not None and sharpness.item() >= 1


class DiscreteActions(Actions):
    """`Discrete` and `MultiDiscrete`: masked, independent categorical choices."""

    start: Tensor
    columns: Tensor
    amounts: Tensor | None

    def __init__(self, spec: Spec) -> None:
        super().__init__()
        space: Any = spec.action_space
        self.shape, self.width = tuple(space.shape), spec.actions
        self.kind = _torch_type(space)
        self.single = isinstance(space, spaces.Discrete)
        self.register_buffer("start", torch.tensor(np.array(space.start)).long(), persistent=False)
        # The parts of a MultiDiscrete are padded to one length from an extra, forbidden column.
        sizes = torch.tensor(spec.choices)[:, None]
        options = torch.arange(max(spec.choices))
        columns = torch.where(options < sizes, sizes.cumsum(0) - sizes + options, self.width)
        self.register_buffer("columns", columns, persistent=False)
        ordered = torch.tensor([scale is not None for scale in spec.action_scales])
        amounts = ordered.repeat_interleave(sizes[:, 0]) if spec.amounts else None
        self.register_buffer("amounts", amounts, persistent=False)

    def log_probabilities(
        self, output: Distribution | Tensor, mask: Tensor | None, sharpness: Tensor | None
    ) -> Tensor:
        """`[n, actions]`, or `[n, parts, options]` for a `MultiDiscrete`.

        An action less likely than `sharpness` times the likeliest is dropped. Where there are
        amounts, `sharpness` is instead the share of their spread to remove. At 1, only the first
        of the likeliest is left.
        """
        logits = output.logits if isinstance(output, Categorical) else output
        if not isinstance(logits, Tensor) or logits.ndim != 2 or logits.shape[1] != self.width:
            got = list(logits.shape) if isinstance(logits, Tensor) else type(output).__name__
            raise InputError(
                f"The policy must return a Categorical or its logits, [n, {self.width}], not {got}."
            )
        if isinstance(output, Categorical):
            logits = logits.clamp(min=NEVER)
        # A narrow bump can put every option's logit below NEVER, and the nearest must still win.
        forbidden = NEVER if self.amounts is None else NEVER**3
        if self.amounts is not None:
            if sharpness is not None:
                logits = logits * torch.where(
                    self.amounts, (1 - sharpness).clamp(min=1e-4) ** -2, 1.0
                )
            logits = logits.clamp(min=forbidden / 10)  # A far amount is still not a forbidden one.
        if mask is not None:
            logits = torch.where(mask, logits, forbidden)
        if not self.single:
            logits = nn.functional.pad(logits, (0, 1), value=forbidden)[:, self.columns]
        if sharpness is not None and self.amounts is None:
            least = logits.amax(-1, keepdim=True) + sharpness.log()
            logits = torch.where(logits >= least, logits, NEVER)
        if self.never_draws(sharpness):
            options = torch.arange(logits.shape[-1], device=logits.device)
            logits = torch.where(options == logits.argmax(-1, keepdim=True), logits, forbidden)
        # PyTorch's softmax is several times slower along a short last dimension than along a first.
        return logits.transpose(0, -1).log_softmax(0).transpose(0, -1)

    def distribution(
        self, output: Distribution | Tensor, mask: Tensor | None, sharpness: Tensor | None
    ) -> Distribution:
        """The distribution of a draw."""
        return categorical(self.log_probabilities(output, mask, sharpness))

    def decode(self, draw: Tensor) -> Tensor:
        """The environment's action."""
        return draw.reshape(-1, *self.shape) + self.start

    def numbers(self, draw: Tensor) -> Tensor:
        """`[n, actions]`: the action as a memory keeps it, with each choice one-hot."""
        places = draw.reshape(-1, len(self.columns)) + self.columns[:, 0]
        return (places[:, :, None] == torch.arange(self.width, device=draw.device)).long().sum(1)

    def typed(self, draw: Tensor) -> Tensor:
        """The action as a member of its space: on the CPU, and of the space's type."""
        return self.decode(draw).cpu().type(self.kind)


class BoxActions(Actions):
    """`Box`: a draw has its bounds, or its scale's ends, at -1 and 1. It is scaled and clipped."""

    low: Tensor
    high: Tensor
    centre: Tensor
    radius: Tensor

    def __init__(self, spec: Spec) -> None:
        super().__init__()
        space: Any = spec.action_space
        self.shape, self.width = tuple(space.shape), spec.actions
        self.kind = _torch_type(space)
        self.whole = not self.kind.is_floating_point
        # An integer Box stores a missing bound as the end of its type's range.
        low, high = (
            torch.tensor(end.astype(np.float64).ravel()) for end in (space.low, space.high)
        )
        bounded = torch.tensor(np.ravel(space.bounded_below & space.bounded_above))
        centre = torch.where(bounded, low / 2 + high / 2, torch.zeros_like(low).clamp(low, high))
        radius = torch.where(bounded, high / 2 - low / 2, 1.0)
        for place, scale in enumerate(spec.action_scales):
            if scale is not None:
                centre[place], radius[place] = scale
        if self.whole:
            low, high = (end.clamp(-MOST_WHOLE, MOST_WHOLE) for end in (low, high))
        self.exact = low, high, centre, radius
        """In double precision and on the CPU, wherever the module is moved."""
        for name, value in zip(("low", "high", "centre", "radius"), self.exact, strict=True):
            self.register_buffer(name, value.float(), persistent=False)

    def distribution(
        self, output: Distribution | Tensor, mask: Tensor | None, sharpness: Tensor | None
    ) -> Distribution:
        """The distribution of a draw. `sharpness` is the share of a Normal's spread to remove."""
        if isinstance(output, Independent):
            output = output.base_dist
        if not isinstance(output, Distribution) or output.batch_shape[1:] != (self.width,):
            raise InputError(
                f"The policy must return a distribution of shape [n, {self.width}], like a Normal."
            )
        if sharpness is not None and isinstance(output, Normal):
            output = _narrowed(output, 1 - sharpness)
        elif self.never_draws(sharpness):
            output = HeldNormal(output.mean, torch.zeros_like(output.mean))
        return Independent(output, 1, validate_args=False)

    def decode(self, draw: Tensor) -> Tensor:
        """The environment's action, in the policy's precision."""
        action = torch.addcmul(self.centre, self.radius, draw).clamp(self.low, self.high)
        return (action.round() if self.whole else action).reshape(-1, *self.shape)

    def numbers(self, draw: Tensor) -> Tensor:
        """`[n, actions]`: the action as a memory keeps it."""
        return self.decode(draw).reshape(-1, self.width)

    def typed(self, draw: Tensor) -> Tensor:
        """The action as a member of its space: on the CPU, and of the space's type."""
        low, high, centre, radius = self.exact
        action = (radius * draw.cpu()).add_(centre).clamp_(low, high)
        action = (action.round() if self.whole else action).type(self.kind)
        return action if len(self.shape) == 1 else action.reshape(-1, *self.shape)


def _torch_type(space: Any) -> torch.dtype:
    return torch.from_numpy(np.zeros(0, space.dtype)).dtype


class HeldNormal(Normal):
    """A Normal that is cheaper to make and to draw from. `loc` has its whole shape."""

    barrier: Tensor | None = None
    """`[n]`: a term that falls as the mean sinks into a bound."""

    def __init__(self, loc: Tensor, scale: Tensor, validate_args: bool = False) -> None:
        self.loc, self.scale = loc, scale.expand_as(loc)
        Distribution.__init__(self, loc.shape, validate_args=validate_args)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        """The same draw as a Normal's."""
        noise = self.loc.new_empty((*sample_shape, *self.batch_shape)).normal_()
        return noise.mul_(self.scale).add_(self.loc).detach()

    def expand(self, batch_shape: Any, _instance: Any = None) -> Normal:
        """A plain Normal of a larger shape."""
        return Normal(self.loc.expand(batch_shape), self.scale, validate_args=False)


def _narrowed(normal: Normal, share: Tensor) -> HeldNormal:
    """With a share of its spread. The score grows as that falls, so the barrier must too."""
    narrow = HeldNormal(normal.loc, normal.scale * share)
    if isinstance(normal, HeldNormal) and normal.barrier is not None:
        narrow.barrier = normal.barrier / share
    return narrow


class _Normalised(Categorical):
    """A Categorical over log-probabilities that already sum to 1, with a cheaper draw."""

    def __init__(self, log_probabilities: Tensor) -> None:
        self.logits = self._param = log_probabilities
        self._num_events = log_probabilities.shape[-1]
        Distribution.__init__(self, log_probabilities.shape[:-1], validate_args=False)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        if sample_shape:
            return super().sample(sample_shape)
        cumulative = self.logits.movedim(-1, 0).exp().cumsum(0)
        total = cumulative[-1]
        return (cumulative[:-1] <= torch.rand_like(total).mul_(total)).sum(0)

    def entropy(self) -> Tensor:
        entropy: Tensor = -(self.logits.exp() * self.logits).sum(-1)
        return entropy


class Joint(Distribution):
    """Independent choices and continuous numbers, side by side in a row of floats."""

    def __init__(self, choices: Distribution, dials: Distribution) -> None:
        self.choices, self.dials, self.count = choices, dials, choices.event_shape[0]
        width = torch.Size([self.count + dials.event_shape[0]])
        super().__init__(dials.batch_shape, width, validate_args=False)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        """A draw of each half."""
        choices, dials = self.choices.sample(sample_shape), self.dials.sample(sample_shape)
        return torch.cat([choices.to(dials.dtype), dials], dim=-1)

    def log_prob(self, value: Tensor) -> Tensor:
        """The choices' log-probability, plus the numbers' log-density."""
        choices, dials = value[..., : self.count].long(), value[..., self.count :]
        return self.choices.log_prob(choices) + self.dials.log_prob(dials)

    def entropy(self) -> Tensor:
        """The sum of the halves' entropies."""
        return self.choices.entropy() + self.dials.entropy()


class Switched(Distribution):
    """A draw of `acting` with the chance sigmoid(`logit`), and otherwise the draw `rest`."""

    def __init__(self, logit: Tensor, acting: Distribution, rest: Tensor) -> None:
        self.logit, self.acting, self.rest = logit, acting, rest
        super().__init__(acting.batch_shape, acting.event_shape, validate_args=False)

    @property
    def logits(self) -> Tensor:
        """Of discrete amounts: the log-probabilities of each part by itself."""
        acting: Any = getattr(self.acting, "base_dist", self.acting)
        options = torch.arange(acting.logits.shape[-1], device=self.rest.device)
        logit = self.logit.reshape(-1, *[1] * (acting.logits.ndim - 1))
        acts = nn.functional.logsigmoid(logit) + acting.logits
        either = torch.logaddexp(acts, nn.functional.logsigmoid(-logit))
        return torch.where(options == self.rest[..., None], either, acts)

    @property
    def probs(self) -> Tensor:
        """The same as probabilities."""
        return self.logits.exp()

    def sample(self, sample_shape: Any = ()) -> Tensor:
        """Toss for the switch, and draw the amounts."""
        uniform = torch.rand_like(self.logit.expand(*sample_shape, -1))
        return self.tossed(uniform, self.acting.sample(sample_shape))

    def tossed(self, uniform: Tensor, amounts: Tensor) -> Tensor:
        """The draw that follows from a number in [0, 1) for the switch, and from the amounts'."""
        acts = uniform < self.logit.sigmoid()
        return torch.where(acts[..., None] if self.event_shape else acts, amounts, self.rest)

    def rests(self, value: Tensor) -> Tensor:
        """Which draws do nothing."""
        return (value == self.rest).all(-1) if self.event_shape else value == self.rest

    def log_prob(self, value: Tensor) -> Tensor:
        """Discrete amounts can come to nothing by themselves, which adds to the chance of it."""
        acts = nn.functional.logsigmoid(self.logit)
        rests, acts = acts - self.logit, acts + self.acting.log_prob(value)
        if not self.rest.is_floating_point():
            rests = torch.logaddexp(rests, acts)
        return torch.where(self.rests(value), rests, acts)

    def entropy(self) -> Tensor:
        """The switch's and the amounts', as if both were always drawn."""
        acts, rests = map(nn.functional.logsigmoid, (self.logit, -self.logit))
        return self.acting.entropy() - acts.exp() * acts - rests.exp() * rests


def categorical(log_probabilities: Tensor) -> Distribution:
    """One choice for `[n, actions]`; independent ones for `[n, parts, options]`."""
    choices = _Normalised(log_probabilities)
    return choices if log_probabilities.ndim == 2 else Independent(choices, 1, validate_args=False)


def barrier(distribution: Distribution) -> Tensor | None:
    """`[n]`: the mean log-probability of the allowed actions, or a `HeldNormal`'s own term."""
    if isinstance(distribution, Switched):
        return barrier(distribution.acting)
    if isinstance(distribution, Joint):
        halves = barrier(distribution.choices), barrier(distribution.dials)
        return torch.stack([half for half in halves if half is not None]).sum(0)
    base = distribution.base_dist if isinstance(distribution, Independent) else distribution
    if not isinstance(base, Categorical):
        return base.barrier if isinstance(base, HeldNormal) else None
    allowed = base.logits.detach() > NEVER / 2
    logarithms: Tensor = base.logits * (allowed / allowed.sum(-1, keepdim=True))
    return logarithms.flatten(1).sum(1)
