"""Policies that are a simple rule plus a few named kinds of dependence on what they see."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from cvar_torch.policies import Inputs, Spec
from cvar_torch.policies.actions import HeldNormal

LOGIT_GAIN = 3.0
"""Logits need a wider range than a bounded action does."""
FIRST_STD, SPREAD_RATE, LEAST_LOG_STD = 0.2, 2.0, -7.0

Link = Sequence[tuple[int, int, float]]
"""Entries (input, output, weight) of a matrix that one coefficient multiplies."""


class Form(NamedTuple):
    """What a policy may depend on. Inputs are the observation, then `spent`, then the step.

    Any further sums of `spent` come last, and a hidden layer that sees the first sees them too.
    """

    name: str
    words: str
    links: Sequence[Link] = ()
    """Linear terms. Every form of a problem begins with those of its simple rule."""
    inputs: Sequence[int] = ()
    """What a hidden layer sees."""
    width: int = 0


class Response(nn.Module):
    """`members` separate sets of one form's parameters, so that folds are fitted side by side."""

    term: Tensor
    scale: Tensor
    seen: Tensor

    def __init__(
        self, form: Form, inputs: int, outputs: int, members: int = 1, sums: int = 1
    ) -> None:
        super().__init__()
        term, scale = torch.zeros(inputs, outputs, dtype=torch.long), torch.zeros(inputs, outputs)
        for index, link in enumerate(form.links):
            for source, target, weight in link:
                term[source, target], scale[source, target] = index, weight
        seen = torch.zeros(inputs, 1)
        shown = list(form.inputs)
        shown += range(inputs - sums + 1, inputs) if inputs - sums - 1 in shown else ()
        seen[shown] = max(len(shown), 1) ** -0.5
        for name, value in {"term": term, "scale": scale, "seen": seen}.items():
            self.register_buffer(name, value, persistent=False)
        self.form = form
        self.bias = nn.Parameter(torch.zeros(members, 1, outputs))
        self.coefficients = (
            nn.Parameter(torch.zeros(members, len(form.links))) if form.links else None
        )
        if form.width:
            self.first = nn.Parameter(torch.randn(members, inputs, form.width))
            self.knots = nn.Parameter(torch.randn(members, 1, form.width) / 2)
            self.head = nn.Parameter(torch.zeros(members, form.width, outputs))

    def forward(self, x: Tensor) -> Tensor:
        """`[members, n, outputs]` from `[members, n, inputs]`."""
        output = self.bias.expand(-1, x.shape[1], -1)
        if self.coefficients is not None:
            output = torch.baddbmm(output, x, self.coefficients[:, self.term] * self.scale)
        if self.form.width:
            hidden = torch.baddbmm(self.knots, x, self.first * self.seen).relu_()
            output = torch.baddbmm(output, hidden, self.head * self.form.width**-0.5)
        return output

    @torch.no_grad()
    def start_from(self, bias: Tensor, coefficients: Tensor | None) -> None:
        """Take a simple rule's parameters. The other terms are zero until they are trained."""
        self.bias.copy_(bias)
        if coefficients is not None and self.coefficients is not None:
            self.coefficients[:, : coefficients.shape[-1]] = coefficients


def features(observation: Tensor, spent: Tensor, share: Tensor) -> Tensor:
    """A form's inputs, from the standardised observation and sums, and the share of time gone."""
    return torch.cat([observation, spent[:, :1], 3.4 * share[:, None] - 1.7, spent[:, 1:]], dim=1)


class RuleNetwork(nn.Module):
    """One form as a policy's network, which starts as the simple rule.

    `spent` is the centre and the spread of each sum. `data` identifies the history that chose the
    form. Every argument is plain data, so a saved policy needs no history to act.
    """

    step_scale = 2.0
    centre: Tensor
    gain: Tensor

    def __init__(
        self,
        spec: Spec,
        form: Sequence[Any],
        bias: Sequence[float],
        coefficients: Sequence[float],
        spent: Sequence[float],
        data: str,
    ) -> None:
        super().__init__()
        self.form, self.data, self.horizon = Form(*form), data, spec.horizon or 1
        centre, spread = torch.tensor(spent, dtype=torch.float64).view(-1, 2).T.contiguous()
        self.register_buffer("centre", centre.clone(), persistent=False)
        self.register_buffer("gain", bool(spec.ramps) / spread, persistent=False)
        inputs = spec.observation_size + len(centre) + 1
        self.response = Response(self.form, inputs, spec.actions, sums=len(centre))
        self.response.start_from(torch.tensor(bias), torch.tensor(coefficients))
        self.spread = nn.Parameter(torch.full((spec.actions,), -1e-6)) if spec.continuous else None

    def forward(self, inputs: Inputs) -> HeldNormal | Tensor:
        """A Normal in units where the bounds are -1 and 1, or logits."""
        spent = inputs.spent[:, None] if inputs.spent.ndim == 1 else inputs.spent
        spent = ((spent[:, : self.centre.shape[0]] - self.centre) * self.gain).to(inputs.dtype)
        x = features(inputs.observation, spent, inputs.step.to(inputs.dtype) / self.horizon)
        output: Tensor = self.response(x[None])[0]
        if self.spread is None:
            return LOGIT_GAIN * output
        std = FIRST_STD * (-SPREAD_RATE * self.spread.abs()).clamp(min=LEAST_LOG_STD).exp()
        normal = HeldNormal(output, std, validate_args=False)
        if torch.is_grad_enabled():
            normal.barrier = -(output.abs() - 1 - FIRST_STD).relu().sum(1)
        return normal
