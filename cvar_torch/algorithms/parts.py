"""The exchangeable parts of an algorithm."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

from torch import nn
from torch.optim import Optimizer

from cvar_torch.algorithms.remedies import Remedies
from cvar_torch.baselines import Baseline
from cvar_torch.risk.estimators import CVaREstimator, VaREstimator
from cvar_torch.risk.multipliers import Multiplier
from cvar_torch.schedules import ScheduleFactory


@dataclass(frozen=True)
class Parts:
    """A part left as None is the one that suits the algorithm and the environment.

    Each limit gets its own copy of `var`, `cvar` and `multiplier`.
    """

    var: VaREstimator | None = None
    cvar: CVaREstimator | None = None
    multiplier: Multiplier | None = None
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
