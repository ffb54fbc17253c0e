"""The exchangeable parts of an algorithm."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

from torch import nn
from torch.optim import Optimizer

from cvar_torch.baselines import Baseline
from cvar_torch.lagrangian import Remedies
from cvar_torch.lagrangian.constraint import Modules
from cvar_torch.risk.estimators import CVaREstimator, VaREstimator
from cvar_torch.risk.multipliers import DampedMultiplier, Multiplier
from cvar_torch.schedules import ScheduleFactory

_KEYS = {"floor": "training.floor", "normalise": "training.normalise"}


@dataclass(frozen=True)
class Parts:
    """A part left as None is the one that suits the algorithm and the environment.

    Each limit gets its own copy of `var`, `cvar` and `multiplier`.
    """

    var: VaREstimator | None = None
    cvar: CVaREstimator | None = None
    multiplier: Multiplier | Mapping[str, float] | None = None
    """A rule, or some settings of `DampedMultiplier`. The others are then the algorithm's own."""
    baseline: Baseline | None = None
    optimizer: Callable[[Iterable[nn.Parameter]], Optimizer] | None = None
    zeta1: ScheduleFactory | None = None
    """The step size of xi."""
    zeta2: ScheduleFactory | None = None
    """The step size of psi."""
    gamma: ScheduleFactory | None = None
    """The step size of theta."""
    beta: ScheduleFactory | None = None
    """The step size of lambda."""
    entropy: ScheduleFactory | None = None
    """The temperature of the entropy bonus, relative to the spread of a step's cost."""
    floor: float = 1.0
    """The weight of the log-barrier on action probabilities, relative to the entropy bonus."""
    normalise: bool = True
    """Whether the loss is divided by the spread of G."""
    remedies: Remedies = field(default_factory=Remedies)

    def modules(
        self, var: type[VaREstimator], cvar: type[CVaREstimator], multiplier: Multiplier
    ) -> Modules:
        """A limit's modules, given an algorithm's own. Only its own estimators are pooled for."""
        pooled = not (self.var or self.cvar or var.uses_step_size or cvar.uses_step_size)
        if not isinstance(self.multiplier, Mapping):
            multiplier = self.multiplier or multiplier
        elif self.multiplier:
            own = multiplier.settings if isinstance(multiplier, DampedMultiplier) else {}
            multiplier = DampedMultiplier(**{**own, **self.multiplier})
        return Modules(self.var or var(), self.cvar or cvar(), multiplier, pooled)

    def given(self) -> list[str]:
        """The config's keys of the parts that are not as they are by default."""
        usual, names = Parts(), [each.name for each in fields(Parts) if each.name != "remedies"]
        keys = [_KEYS.get(n, n) for n in names if getattr(self, n) != getattr(usual, n)]
        remedies = vars(self.remedies).items()
        return keys + [f"remedies.{n}" for n, x in remedies if x != getattr(usual.remedies, n)]

    def without(self, keys: Collection[str]) -> "Parts":
        """These parts, with the remedies among `keys` switched off."""
        off: dict[str, Any] = {n: None for n in vars(self.remedies) if f"remedies.{n}" in keys}
        return replace(self, remedies=replace(self.remedies, **off))
