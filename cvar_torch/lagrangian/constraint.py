"""One limit as training holds it: its estimators, its multiplier and its units."""

import math
from typing import NamedTuple

from cvar_torch.limits import Limit, Payoff
from cvar_torch.risk.estimators import CVaREstimator, VaREstimator
from cvar_torch.risk.multipliers import Multiplier
from cvar_torch.risk.outcomes import Outcomes
from cvar_torch.risk.scales import RiskScales
from cvar_torch.risk.state import Scalar, Stateful

RELUCTANCE = 0.1
"""lambda's unit follows at this share of its rate what may be lambda's own doing."""
LAG = 14
"""`Constraint.earlier` is about this many ticks behind."""


class Modules(NamedTuple):
    """The three modules of a limit."""

    var: VaREstimator
    cvar: CVaREstimator
    multiplier: Multiplier
    pooled: bool = False
    """Whether the estimators are shown small batches together with those before them."""


class Target(NamedTuple):
    """Where to take one limit."""

    aim: float
    """The value that lambda steers the statistic to: the limit, or a little inside it."""
    low: float = -math.inf
    high: float = math.inf
    """xi is projected onto `[low, high]`."""
    unsearched: bool = False
    """Whether one run has to find the tail by itself, with no search over xi to fall back on."""


class Constraint(Stateful):
    """xi, psi and lambda for one limit."""

    aim = Scalar()
    """See `Target.aim`."""
    unit = Scalar()
    """lambda's."""
    balanced = Scalar()
    """Whether an algorithm keeps the unit up."""
    cost_noise = Scalar()
    """The size of G's advantages, by which it does so."""
    earlier = Scalar()
    """psi, some iterations ago."""
    unsearched = False
    """See `Target.unsearched`."""
    gain = 1.0
    """How many plain episodes one is worth, under importance sampling."""
    estimate = (0.0, 0.0)
    """The latest batch's statistic at xi, and its variance over episodes."""
    error = 0.0
    """The standard error of the episodes that psi last moved by."""

    def __init__(self, limit: Limit, modules: Modules, pilot: Outcomes, cost_spread: float) -> None:
        """`pilot` is a sample of the initial policy, whose G has `cost_spread`."""
        super().__init__()
        self.limit = limit
        self.var, self.cvar, self.multiplier = modules[:3]
        self.scales = RiskScales()
        self.scales.start(limit.moments(pilot)[0], limit.unit(pilot))
        self.unit = ratio = cost_spread / self.scales.first_spread
        self.multiplier.start(ratio)
        if limit.price is not None:
            self.multiplier.value = limit.price * ratio
        self.var.xi = pilot.column(limit.column).var(limit.level)
        self.cvar.psi = self.earlier = limit.measure(pilot)
        self.aim = limit.bound

    @property
    def payoff(self) -> Payoff:
        """The limit's payoff at the present xi."""
        return self.limit.payoff(self.var.xi)

    @property
    def violation(self) -> float:
        """How far the estimate is over the aim."""
        return self.cvar.psi - self.aim

    @property
    def rarity(self) -> float:
        """`limit.rarity`, less what importance sampling gains on it."""
        return self.limit.rarity / self.gain

    def balance(self, cost: float, risk: float, rate: float) -> None:
        """Move lambda's unit, and lambda with it, towards the ratio of two sizes of advantages.

        Too high a price makes G noisier, and empties the tail. Either would raise the unit and so
        the price, until nothing else were learned. So the unit is slow to follow them.
        """
        self.balanced, self.cost_noise = True, self.cost_noise or cost
        if self.limit.price is not None:
            return
        risk_noise = self.cost_noise / self.unit
        noisier, emptier = cost > self.cost_noise, risk < risk_noise and self.violation < 0
        self.cost_noise *= (cost / self.cost_noise) ** (rate * RELUCTANCE**noisier)
        risk_noise *= (risk / risk_noise) ** (rate * RELUCTANCE**emptier)
        self.unit = self.cost_noise / risk_noise
        self.multiplier.rescale(self.unit)

    def follow(self, target: Target) -> None:
        """Take the loop's target."""
        self.aim, self.var.low, self.var.high, self.unsearched = target

    def step_var(self, outcomes: Outcomes, level: float, step_size: float) -> None:
        """Move xi towards the cost's quantile at `level`."""
        own = outcomes.column(self.limit.column)
        self.var.step(own, level, step_size, self.scales.first_spread)

    def step_cvar(self, batch: Outcomes, outcomes: Outcomes, step_size: float) -> None:
        """Move psi towards the statistic at xi of `outcomes`, which end with `batch`."""
        self.estimate = v, variance = self.limit.at(batch, self.var.xi)
        if outcomes is not batch:
            v, variance = self.limit.at(outcomes, self.var.xi)
        self.cvar.step(v, step_size)
        self.error = math.sqrt(variance / outcomes.count)

    def step_earlier(self, ticks: int) -> None:
        """Move `earlier` after psi."""
        self.earlier += (self.cvar.psi - self.earlier) * ticks / LAG

    def step_scales(self, outcomes: Outcomes, rate: float, small_batches: bool) -> None:
        """Follow the size of the cost, and of a violation."""
        limit, scales = self.limit, self.scales
        mean, spread = limit.moments(outcomes)
        size = limit.large_violation(self.cvar.psi, self.var.xi, self.aim, scales.first_spread)
        # With xi at the limit that is next to nothing, and mere noise would count as large.
        size = max(size, 2 * self.error, spread * (small_batches and limit.has_threshold))
        scales.update(mean, spread if outcomes.count > 1 else None, size, rate)

    def step_lambda(self, step_size: float) -> None:
        """Move lambda up if psi is over the aim, and down if it is under."""
        if self.limit.price is None:
            self.multiplier.step(self.violation, step_size, self.scales.violation, 1.0)
