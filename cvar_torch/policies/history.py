"""A summary of an episode's observations and actions, which has nothing to train."""

import torch
from torch import Tensor, nn

from cvar_torch.policies.spec import Spec

RECENT = 3
"""This many of the latest changes of the observation, and of the latest actions, are kept whole."""
SPANS = (2.5, 6.0, 16.0, 64.0)
"""The fading averages reach back about this many steps."""
OF_OBSERVATION, OF_ACTION = RECENT + len(SPANS) + 3, RECENT + len(SPANS)


def history_size(spec: Spec) -> int:
    """The width of `Inputs.history`."""
    return OF_OBSERVATION * spec.coarse_size + OF_ACTION * spec.actions


class History(nn.Module):
    """Updates rows of `size` numbers, which are 0 before an episode begins.

    A row holds the count of observations and the latest one, and then the summary: the recent
    changes, fading averages, the first, highest and lowest observation, the recent actions, and
    their fading averages. Changes stand for recent observations, since a speed is a small
    difference of two positions, which needs a scale of its own.
    """

    rates: Tensor

    def __init__(self, spec: Spec) -> None:
        super().__init__()
        self.observed, self.actions = spec.coarse_size, spec.actions
        self.summary = slice(1 + self.observed, 1 + self.observed + history_size(spec))
        self.size = self.summary.stop
        self.own = self.size - OF_ACTION * self.actions
        """Where the actions begin."""
        self.register_buffer("rates", 1 / torch.tensor(SPANS)[:, None], persistent=False)

    def seen(self, rows: Tensor, observation: Tensor) -> Tensor:
        """After `[n, observed]` raw numbers. Any columns beyond `size` are passed on."""
        count, now = rows[:, :1] + 1, observation.to(rows.dtype)[:, None]
        held = rows[:, 1 : self.own].reshape(-1, 1 + OF_OBSERVATION, self.observed)
        filled = held + (count[:, None] == 1) * now
        latest, _, averages, first, high, low = filled.split([1, RECENT, len(SPANS), 1, 1, 1], 1)
        # While an episode is shorter than a span, the average is the plain mean.
        averages = averages + self.rates.to(rows.dtype).maximum(1 / count[:, None]) * (
            now - averages
        )
        parts = now, now - latest, held[:, 1:RECENT], averages, first, high.maximum(now)
        held = torch.cat([*parts, low.minimum(now)], dim=1)
        return torch.cat([count, held.flatten(1), rows[:, self.own :]], dim=1)

    def acted(self, rows: Tensor, action: Tensor) -> Tensor:
        """`[n, size]` after `[n, actions]` numbers, one-hot where they are choices."""
        now = action.to(rows.dtype)[:, None]
        held = rows[:, self.own : self.size].reshape(-1, OF_ACTION, self.actions)
        averages = held[:, RECENT:] + self.rates.to(rows.dtype) * (now - held[:, RECENT:])
        held = torch.cat([now, held[:, : RECENT - 1], averages], dim=1)
        return torch.cat([rows[:, : self.own], held.flatten(1)], dim=1)
