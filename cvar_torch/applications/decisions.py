"""What the applications' decisions share: the position, the latest data and the answer."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from cvar_torch import checks
from cvar_torch.data.histories import History
from cvar_torch.data.periods import days_a_row
from cvar_torch.envs.totals import DRAWDOWN, PEAK, PRESENT, SUM, Totals
from cvar_torch.errors import InputError
from cvar_torch.policies import Policy

SPACING_RATIO = 1.5
"""Two files' rows are equally far apart if their usual gaps differ by less than this factor."""
TOTALS = {"peak": PEAK, "drawdown": PRESENT, "deepest": DRAWDOWN}
"""The total that each keyword of a decision gives."""


class Position(NamedTuple):
    """Where an episode stands."""

    step: int
    """The steps that have been taken."""
    loss: float
    """The risk cost so far."""
    seed: int
    totals: Mapping[str, float] = {}
    """The peak and the drawdowns so far, by their kinds; 0 where one is left out."""

    def with_totals(self, kept: Totals, **given: float | None) -> "Position":
        """With those that a policy keeps. The user must give them after the first step."""
        needed = [name for name, total in TOTALS.items() if total in (x.total for x in kept.series)]
        for name in (name for name in given if given[name] is not None and name not in needed):
            raise InputError(f"The run has no limit on a {TOTALS[name]}, so leave {name} out.")
        if self.step > 0 and None in map(given.get, needed):
            example = " ".join(f"{name}={place + 2}" for place, name in enumerate(needed))
            kinds = " and the ".join(
                f"deepest {TOTALS[x]}" if x == "deepest" else TOTALS[x] for x in needed
            )
            raise InputError(f"After the first step, give the {kinds} so far, as in {example}.")
        totals = {TOTALS[name]: checks.number(name, given[name] or 0.0) for name in needed}
        if DRAWDOWN in totals and not 0 <= totals[PRESENT] <= totals[DRAWDOWN]:
            raise InputError("drawdown, the present one, must be from 0 to deepest.")
        return self._replace(totals=totals)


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
def distribution_at(policy: Policy, observation: Tensor, position: Position) -> Distribution:
    """The policy's distribution at one point, `[1, ...]`."""
    totals = {SUM: position.loss, **position.totals}
    sums = [totals.get(series.total, 0.0) for series in policy.spec.totals.series]
    spent, step = torch.tensor([sums], dtype=torch.float64).squeeze(1), position.step
    at, policy = (observation, spent, torch.tensor([step])), policy.copy().cpu()
    # A memory is known only at the first step, where it is empty.
    return policy.distribution(policy.inputs(*at) if step else policy.next_inputs(*at, None))


def central_action(policy: Policy, observation: Tensor, position: Position) -> Tensor:
    """A `Box` action, `[1, size]`, without what is left of training's exploration."""
    mean = distribution_at(policy, observation, position).mean.detach()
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
