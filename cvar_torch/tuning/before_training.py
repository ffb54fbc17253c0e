"""Tuning as the first stage of training, where the two share one budget."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from cvar_torch.rules.parameters import Family
from cvar_torch.training.budget import Budget
from cvar_torch.tuning.tuner import Shares

SHARE = 0.4
"""Tuning's part of the budget."""
SHARES = Shares(search=0.62, measuring=0.17, choice=0.08, comparison=0.03)
"""Its verdict can be small, since the comparison with the trained policy adds to it."""
TOTALS = ("episodes", "steps", "seconds")


def searches(family: Family, parameters: Any) -> bool:
    """Whether `parameters` asks for more than fixed values."""
    if not isinstance(parameters, Mapping):
        return True
    return any(family.is_range(name, value) for name, value in parameters.items())


def tuning_budget(budget: Budget) -> Budget:
    """Iterations are training's own."""
    return replace(budget.times(SHARE), iterations=None)


def training_budget(budget: Budget, tuned: Mapping[str, Any]) -> Budget:
    """What is left after a tuning with this record."""
    given = {name: most for name in TOTALS if (most := getattr(budget, name)) is not None}
    return replace(budget, **{name: max(most - tuned[name], 1) for name, most in given.items()})


def with_tuning(record: dict[str, Any], tuned: Mapping[str, Any]) -> dict[str, Any]:
    """A training run's record, with the work and the findings of its tuning."""
    work = {name: record[name] + tuned[name] for name in TOTALS}
    return record | work | {"parameters": tuned["parameters"], "tuned": dict(tuned)}
