"""What the applications' decisions share: the position, the latest data and the answer."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from cvar_torch.data.histories import History
from cvar_torch.data.periods import days_a_row
from cvar_torch.errors import InputError
from cvar_torch.policies import Policy

SPACING_RATIO = 1.5
"""Two files' rows are equally far apart if their usual gaps differ by less than this factor."""


class Position(NamedTuple):
    """Where an episode stands."""

    step: int
    """The steps that have been taken."""
    loss: float
    """The risk cost so far."""
    seed: int


@dataclass(frozen=True)
class Decision:
    """What to do next. Each entry of `values` is an attribute too, as in `decision.weights`."""

    values: dict[str, Any]
    lines: list[str] = field(repr=False)
    as_of: str | None = None
    """The date of the latest data."""
    warnings: list[str] = field(default_factory=list)
    """What to know before acting on it, including what the run was warned of."""

    def __getattr__(self, name: str) -> Any:
        values = vars(self).get("values", {})
        if name not in values:
            raise AttributeError(f"This decision has no {name!r}, only {', '.join(values)}.")
        return values[name]

    def __str__(self) -> str:
        return "\n".join([*self.lines, *(f"Warning: {line}" for line in self.warnings)])


@torch.no_grad()
def distribution_at(policy: Policy, observation: Tensor, spent: float, step: int) -> Distribution:
    """The policy's distribution at one point, `[1, ...]`."""
    at = (observation, torch.tensor([spent], dtype=torch.float64), torch.tensor([step]))
    policy = policy.copy().cpu()
    # A memory is known only at the first step, where it is empty.
    return policy.distribution(policy.inputs(*at) if step else policy.next_inputs(*at, None))


def central_action(policy: Policy, observation: Tensor, position: Position) -> Tensor:
    """A `Box` action, `[1, size]`, without what is left of training's exploration."""
    mean = distribution_at(policy, observation, position.loss, position.step).mean.detach()
    return policy.copy().cpu().actions.decode(mean).double()


def in_order(latest: History, names: list[str]) -> list[int]:
    """Where each of the run's columns is in the latest data, which must have no others."""
    missing = [repr(name) for name in names if name not in latest.names]
    extra = [repr(name) for name in latest.names if name not in names]
    if missing or extra:
        faults = [f"lacks {', '.join(missing)}"] * bool(missing)
        faults += [f"has {', '.join(extra)}, which the run had not"] * bool(extra)
        raise InputError(
            f"The latest data's columns differ from the run's: it {' and '.join(faults)}. "
            f"The run's are {', '.join(map(repr, names))}."
        )
    return [latest.names.index(name) for name in names]


def check_spacing(latest: History, trained: History | None) -> None:
    """Refuse rows that are closer or further apart than the run's, as a step counts rows."""
    gaps = []
    for dates in (latest.earlier_dates, None if trained is None else trained.earlier_dates):
        if dates is None or len(dates) < 2:
            return
        gaps.append(days_a_row(dates))
    # A few trading days may hold no weekend, or little else.
    slack = SPACING_RATIO if min(gaps) > 3 else 2 * SPACING_RATIO
    if max(gaps) > slack * min(gaps):
        raise InputError(
            f"The latest data's rows are {gaps[0]:.3g} days apart, and the run's were "
            f"{gaps[1]:.3g}. Give data of the same frequency."
        )


def last_date(latest: History | None, unit: Any = "D") -> str | None:
    """That of the newest sample."""
    if latest is None or latest.earlier_dates is None:
        return None
    return str(np.datetime_as_string(latest.earlier_dates[-1], unit))
